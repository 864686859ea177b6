"""Designs, and the algebra of linear regression."""
