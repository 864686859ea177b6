"""The global search for the modes of a posterior."""
