"""The released place of `log_mean`."""

from marglik.sampling.weights import log_mean

__all__ = ["log_mean"]
