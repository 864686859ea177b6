"""Data, priors, noise, curves and models. Knows no method and no sampler."""
