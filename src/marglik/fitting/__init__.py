"""Finding the modes of a posterior, and the fit that the closed forms share."""
