"""The classes by which users declare models."""
