"""Nested sampling (Skilling 2006), with dynesty keeping the books."""
