"""Proposal distributions, for importance sampling and for independence Metropolis steps."""
