"""The coordinates in which samplers work, and their shortcuts."""
