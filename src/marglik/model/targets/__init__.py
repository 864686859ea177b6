"""The insides of models: batched densities over one flat vector of parameters."""
