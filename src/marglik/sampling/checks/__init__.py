"""Checks on a result that do not belong to any one sampler."""
