"""Fingerprints, resuming and saved results."""
