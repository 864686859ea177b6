"""Figures for print and for colour-blind readers. Each returns a matplotlib Figure."""

from marglik.report.plot.curves import fits, posterior
from marglik.report.plot.evidences import errors, evidence, occam, probabilities
from marglik.report.plot.sweeps import across, evidence_map, sensitivity, simulation

__all__ = [
    "across",
    "errors",
    "evidence",
    "evidence_map",
    "fits",
    "occam",
    "posterior",
    "probabilities",
    "sensitivity",
    "simulation",
]
