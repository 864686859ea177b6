"""Arrays, errors, files and remarks, which every layer uses."""
