"""Figures for print and for colour-blind readers. Each returns a matplotlib Figure."""

from marglik.report.plot.curves import fits
from marglik.report.plot.evidences import errors, evidence, explanation, occam, probabilities
from marglik.report.plot.maps import sweep
from marglik.report.plot.posteriors import posterior
from marglik.report.plot.sweeps import across, evidence_map, sensitivity, simulation
from marglik.report.plot.trials import calibration, validation

__all__ = [
    "across",
    "calibration",
    "errors",
    "evidence",
    "evidence_map",
    "explanation",
    "fits",
    "occam",
    "posterior",
    "probabilities",
    "sensitivity",
    "simulation",
    "sweep",
    "validation",
]
