"""Parts that the sampled methods share: proposals, moves, tempering and diagnostics."""
