"""From a study file, or a one-line study, to named models."""
