"""Fluorescence correlation curves G(τ), which decay to 0. Times are in the units of the lag.

Several species are ``diffusion_3d(...).repeat(n)``, and a triplet term multiplies them.
"""

from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.model.curve.limits import limited
from marglik.model.declarations.curve import Curve

__all__ = ["anomalous", "diffusion_2d", "diffusion_3d", "flow", "triplet"]


def diffusion_2d(amplitude: Any, tau_d: Any) -> Curve:
    """G = amplitude / (1 + τ/τ_D).

    Parameters
    ----------
    amplitude
        G at zero lag: for one species, 1 / the mean number of molecules in the focus.
    tau_d
        The diffusion time.

    Examples
    --------
    >>> curve = ml.curves.fcs.diffusion_2d(ml.Uniform(0, 1), ml.LogUniform(1e-5, 0.1))
    >>> list(curve.priors)
    ['amplitude', 'tau_d']
    """
    return Curve(_diffusion_2d, amplitude=amplitude, tau_d=tau_d)


def _diffusion_2d(x: Array, amplitude: Any, tau_d: Any) -> Any:
    return amplitude / (1 + x / tau_d)


def diffusion_3d(amplitude: Any, tau_d: Any, aspect: Any = 6.0) -> Curve:
    """G = amplitude / ((1 + τ/τ_D) √(1 + τ/(aspect² τ_D))).

    Parameters
    ----------
    amplitude, tau_d
        As for `diffusion_2d`.
    aspect
        The focus's axial over its lateral radius.

    Examples
    --------
    >>> curve = ml.curves.fcs.diffusion_3d(ml.Uniform(0, 1), ml.LogUniform(1e-5, 0.1), aspect=5)
    >>> list(curve.priors)
    ['amplitude', 'tau_d']
    """
    return Curve(_diffusion_3d, amplitude=amplitude, tau_d=tau_d, aspect=aspect)


def _diffusion_3d(x: Array, amplitude: Any, tau_d: Any, aspect: Any) -> Any:
    return amplitude * _in_focus(x / tau_d, aspect)


def _in_focus(spread: Any, aspect: Any) -> Any:
    return 1 / ((1 + spread) * np.sqrt(1 + spread / aspect**2))


def anomalous(amplitude: Any, tau_d: Any, alpha: Any, aspect: Any = 6.0) -> Curve:
    """`diffusion_3d` with (τ/τ_D)^α in place of τ/τ_D.

    Parameters
    ----------
    amplitude, tau_d, aspect
        As for `diffusion_3d`. A very large aspect gives two dimensions.
    alpha
        The exponent of the mean squared displacement; below 1 is subdiffusion.

    Examples
    --------
    >>> curve = ml.curves.fcs.anomalous(ml.Uniform(0, 1), 1e-3, ml.Uniform(0.3, 1))
    >>> list(curve.priors)
    ['amplitude', 'alpha']
    """
    return Curve(_anomalous, amplitude=amplitude, tau_d=tau_d, alpha=alpha, aspect=aspect)


def _anomalous(x: Array, amplitude: Any, tau_d: Any, alpha: Any, aspect: Any) -> Any:
    return amplitude * _in_focus((x / tau_d) ** alpha, aspect)


def flow(amplitude: Any, tau_d: Any, tau_f: Any, aspect: Any = 6.0) -> Curve:
    """`diffusion_3d` times exp(−(τ/τ_F)² / (1 + τ/τ_D)), for flow across the beam.

    Parameters
    ----------
    amplitude, tau_d, aspect
        As for `diffusion_3d`.
    tau_f
        The lateral radius over the speed.

    Examples
    --------
    >>> curve = ml.curves.fcs.flow(1.0, ml.LogUniform(1e-5, 0.1), ml.LogUniform(1e-5, 0.1))
    >>> list(curve.priors)
    ['tau_d', 'tau_f']
    """
    return Curve(_flow, amplitude=amplitude, tau_d=tau_d, tau_f=tau_f, aspect=aspect)


def _flow(x: Array, amplitude: Any, tau_d: Any, tau_f: Any, aspect: Any) -> Any:
    return _diffusion_3d(x, amplitude, tau_d, aspect) * np.exp(
        -((x / tau_f) ** 2) / (1 + x / tau_d)
    )


def triplet(fraction: Any, tau_t: Any) -> Curve:
    """The factor 1 + T/(1 − T) exp(−τ/τ_T).

    Parameters
    ----------
    fraction
        T, the share of molecules that are dark; below 1.
    tau_t
        The triplet's relaxation time.

    Examples
    --------
    >>> curve = ml.curves.fcs.triplet(ml.Uniform(0, 0.5), ml.LogUniform(1e-7, 1e-5))
    >>> list(curve.priors)
    ['fraction', 'tau_t']
    """
    return Curve(_triplet, fraction=fraction, tau_t=tau_t)


@limited(fraction=(0, 1))
def _triplet(x: Array, fraction: Any, tau_t: Any) -> Any:
    return 1 + fraction / (1 - fraction) * np.exp(-x / tau_t)
