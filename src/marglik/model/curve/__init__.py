"""What a curve model is made of: expressions, names, noise and linear parameters."""
