"""Running methods over models, data sets, grids and simulations, on workers."""
