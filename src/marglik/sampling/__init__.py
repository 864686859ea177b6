"""The samplers, their proposals and their checks. docs/architecture.md has a map."""
