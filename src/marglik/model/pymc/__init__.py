"""Models to and from PyMC. Only `stack` may be imported before PyMC is needed."""
