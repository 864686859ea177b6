"""Muon spin relaxation. With time in µs, rates are in 1/µs and frequencies in MHz."""

from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.model.declarations.curve import Curve

__all__ = ["damped_oscillation", "kubo_toyabe"]


def damped_oscillation(amplitude: Any, frequency: Any, rate: Any, phase: Any = 0.0) -> Curve:
    """y = amplitude exp(−rate t) cos(2π frequency t + phase).

    Parameters
    ----------
    amplitude
        The asymmetry at t = 0.
    frequency, rate
        Cycles, and damping, in each unit of time.
    phase
        In radians.

    Examples
    --------
    >>> curve = ml.curves.muon.damped_oscillation(0.2, ml.Uniform(0, 10), ml.Uniform(0, 1))
    >>> list(curve.priors)
    ['frequency', 'rate']
    """
    return Curve(_oscillation, amplitude=amplitude, frequency=frequency, rate=rate, phase=phase)


def _oscillation(x: Array, amplitude: Any, frequency: Any, rate: Any, phase: Any) -> Any:
    return amplitude * np.exp(-rate * x) * np.cos(2 * np.pi * frequency * x + phase)


def kubo_toyabe(amplitude: Any, delta: Any) -> Curve:
    """The static Gaussian Kubo-Toyabe function: amplitude (1/3 + (2/3)(1 − Δ²t²) exp(−Δ²t²/2)).

    Parameters
    ----------
    amplitude
        The asymmetry at t = 0.
    delta
        Δ, the width of the field distribution times the gyromagnetic ratio, in 1 / time.

    Examples
    --------
    >>> curve = ml.curves.muon.kubo_toyabe(ml.Uniform(0, 1), ml.Uniform(0, 2))
    >>> list(curve.priors)
    ['amplitude', 'delta']
    """
    return Curve(_kubo_toyabe, amplitude=amplitude, delta=delta)


def _kubo_toyabe(x: Array, amplitude: Any, delta: Any) -> Any:
    square = (delta * x) ** 2
    return amplitude / 3 * (1 + 2 * (1 - square) * np.exp(-square / 2))
