"""Muon spin relaxation. With time in µs, rates are in 1/µs and frequencies in MHz."""

from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.curves.elementary import cosine, falling_exp
from marglik.model.declarations.curve import Curve

__all__ = ["damped_oscillation", "f_mu_f", "gaussian_oscillation", "kubo_toyabe"]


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
    return amplitude * np.exp(-rate * x) * cosine(frequency, x, phase)


def gaussian_oscillation(amplitude: Any, frequency: Any, rate: Any, phase: Any = 0.0) -> Curve:
    """y = amplitude exp(−(rate t)²) cos(2π frequency t + phase), as in a Gaussian spread of fields.

    Parameters
    ----------
    amplitude, frequency, rate, phase
        As for `damped_oscillation`. The σ of exp(−σ²t²/2) is √2 times the rate.

    Examples
    --------
    >>> curve = ml.curves.muon.gaussian_oscillation(0.2, ml.Uniform(0, 10), ml.Uniform(0, 1))
    >>> list(curve.priors)
    ['frequency', 'rate']
    """
    priors = {"amplitude": amplitude, "frequency": frequency, "rate": rate, "phase": phase}
    return Curve(_gaussian_oscillation, **priors)


def _gaussian_oscillation(x: Array, amplitude: Any, frequency: Any, rate: Any, phase: Any) -> Any:
    return amplitude * falling_exp(-(rate**2) * x**2) * cosine(frequency, x, phase)


def f_mu_f(amplitude: Any, frequency: Any, rate: Any = 0.0) -> Curve:
    """A muon midway between two fluorine nuclei, in a powder (Brewer and others 1986).

    y = (amplitude / 6) exp(−rate t) (3 + cos(√3 ωt) + Σ± (1 ± 1/√3) cos((3 ± √3) ωt / 2)).

    Parameters
    ----------
    amplitude
        The asymmetry at t = 0.
    frequency
        The dipolar coupling ω / 2π of the muon and one nucleus: about 0.22 MHz at 1.17 Å.
    rate
        The damping, in 1 / time.

    Examples
    --------
    >>> curve = ml.curves.muon.f_mu_f(ml.Uniform(0, 1), ml.Uniform(0.1, 0.4))
    >>> list(curve.priors)
    ['amplitude', 'frequency']
    """
    return Curve(_f_mu_f, amplitude=amplitude, frequency=frequency, rate=rate)


def _f_mu_f(x: Array, amplitude: Any, frequency: Any, rate: Any) -> Any:
    root = np.sqrt(3)
    pair = sum((1 + sign / root) * cosine((3 + sign * root) / 2 * frequency, x) for sign in (1, -1))
    return amplitude / 6 * np.exp(-rate * x) * (3 + cosine(root * frequency, x) + pair)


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
    return amplitude / 3 * (1 + 2 * (1 - square) * falling_exp(-square / 2))
