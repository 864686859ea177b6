"""Latent Gaussian effects, and the model that is left when they are integrated out."""
