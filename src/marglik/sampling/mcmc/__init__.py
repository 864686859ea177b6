"""PyMC's NUTS, and bridge sampling of its draws or a user's."""
