"""Kept for the imports that the first release documented. The code is in `marglik.sampling`."""
