"""Backgrounds, decays and peaks."""

from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy.special import erfcx, voigt_profile

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.curves.elementary import falling_exp, odd_normal_integral
from marglik.model.curve.limits import limited
from marglik.model.declarations.curve import Curve

# Correctness: in widths, a tail that changes no digit of a Gaussian, and which stands in for 0.
_NO_TAIL = 1e-100
_FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
#: The height of a Gaussian of unit area and FWHM.
_GAUSSIAN_HEIGHT = _FWHM_PER_SIGMA / float(np.sqrt(2 * np.pi))


def constant(level: Any) -> Curve:
    """y = level.

    Parameters
    ----------
    level
        In the units of y.

    Examples
    --------
    >>> curve = ml.curves.constant(ml.Uniform(0, 1))
    >>> list(curve.priors)
    ['level']
    """
    return Curve(_constant, level=level)


def _constant(x: Array, level: Any) -> Any:
    return level


def polynomial(**coefficients: Any) -> Curve:
    """y = c0 + c1 x + c2 x² + ..., with only the terms given.

    Parameters
    ----------
    **coefficients
        ``c0``, ``c1`` and so on; ``ck`` is in units of y / xᵏ.

    Examples
    --------
    >>> curve = ml.curves.polynomial(c0=ml.Uniform(0, 1), c1=ml.Normal(0, 1))
    >>> list(curve.priors)
    ['c0', 'c1']
    """
    wrong = [name for name in coefficients if not (name[0] == "c" and name[1:].isdecimal())]
    if wrong or not coefficients:
        raise MarglikError(f"polynomial takes coefficients named c0, c1, ..., not {wrong}.")
    return reduce(add, (Curve(_monomial, **{name: each}) for name, each in coefficients.items()))


def _monomial(x: Array, **coefficient: Any) -> Any:
    ((name, value),) = coefficient.items()
    return value * x ** int(name[1:])


def exponential(amplitude: Any, rate: Any, origin: Any = 0.0) -> Curve:
    """y = amplitude exp(−rate (x − origin)).

    Parameters
    ----------
    amplitude
        y at the origin.
    rate
        In 1 / x.
    origin
        In the units of x.

    Examples
    --------
    >>> curve = ml.curves.exponential(ml.Uniform(0, 1), ml.Uniform(0, 5))
    >>> list(curve.priors)
    ['amplitude', 'rate']
    """
    return Curve(_exponential, amplitude=amplitude, rate=rate, origin=origin)


def _exponential(x: Array, amplitude: Any, rate: Any, origin: Any) -> Any:
    return amplitude * np.exp(rate * (origin - x))


def stretched_exponential(amplitude: Any, rate: Any, stretch: Any) -> Curve:
    """y = amplitude exp(−(rate x)^stretch), for x ≥ 0.

    Parameters
    ----------
    amplitude
        y at x = 0.
    rate
        In 1 / x.
    stretch
        The exponent β: 1 is a plain exponential and 2 a Gaussian.

    Examples
    --------
    >>> curve = ml.curves.stretched_exponential(1.0, ml.Uniform(0, 5), ml.Uniform(0.3, 1))
    >>> list(curve.priors)
    ['rate', 'stretch']
    """
    return Curve(_stretched_exponential, amplitude=amplitude, rate=rate, stretch=stretch)


def _stretched_exponential(x: Array, amplitude: Any, rate: Any, stretch: Any) -> Any:
    return amplitude * np.exp(-((rate * x) ** stretch))


def gaussian(area: Any, centre: Any, fwhm: Any, step: Any = None) -> Curve:
    """y = area exp(−(x − centre)² / 2σ²) / (σ √(2π)), with σ = fwhm / √(8 ln 2).

    Parameters
    ----------
    area
        In units of x times y.
    centre, fwhm
        Position and full width at half maximum, in the units of x.
    step : optional
        Adds a step that follows the peak's integral, as Shirley's background does: its height is
        step × area, it rises with x if that is positive, and it is 0 halfway.

    Examples
    --------
    >>> curve = ml.curves.gaussian(ml.Uniform(0, 1), ml.Uniform(-5, 5), 0.3)
    >>> list(curve.priors)
    ['area', 'centre']
    """
    return _peak(_gaussian, _gaussian_on_step, step, area=area, centre=centre, fwhm=fwhm)


def _peak(alone: Any, on_step: Any, step: Any, **priors: Any) -> Curve:
    return Curve(alone, **priors) if step is None else Curve(on_step, **priors, step=step)


def _gaussian(x: Array, area: Any, centre: Any, fwhm: Any) -> Any:
    exponent = (x - centre) ** 2 * (-0.5 * (_FWHM_PER_SIGMA / fwhm) ** 2)
    return area * _GAUSSIAN_HEIGHT / fwhm * falling_exp(exponent)


def _gaussian_on_step(x: Array, area: Any, centre: Any, fwhm: Any, step: Any) -> Any:
    place = (x - centre) * (_FWHM_PER_SIGMA / fwhm)
    peak = area * _GAUSSIAN_HEIGHT / fwhm * falling_exp(-0.5 * place**2)
    return peak + area * step * odd_normal_integral(place)


def lorentzian(area: Any, centre: Any, fwhm: Any, step: Any = None) -> Curve:
    """y = (area / π) γ / ((x − centre)² + γ²), with γ = fwhm / 2.

    Parameters
    ----------
    area
        In units of x times y.
    centre, fwhm
        Position and full width at half maximum, in the units of x.
    step : optional
        As for `gaussian`.

    Examples
    --------
    >>> curve = ml.curves.lorentzian(ml.Uniform(0, 1), 0.0, ml.Uniform(0.1, 2))
    >>> list(curve.priors)
    ['area', 'fwhm']
    """
    return _peak(_lorentzian, _lorentzian_on_step, step, area=area, centre=centre, fwhm=fwhm)


def _lorentzian(x: Array, area: Any, centre: Any, fwhm: Any) -> Any:
    return area * fwhm / (2 * np.pi) / ((x - centre) ** 2 + fwhm**2 / 4)


def _lorentzian_on_step(x: Array, area: Any, centre: Any, fwhm: Any, step: Any) -> Any:
    place = (x - centre) * (2 / fwhm)
    return 2 * area / (np.pi * fwhm) / (1 + place**2) + area * step / np.pi * np.arctan(place)


def voigt(area: Any, centre: Any, gaussian_fwhm: Any, lorentzian_fwhm: Any) -> Curve:
    """A Gaussian convolved with a Lorentzian.

    Parameters
    ----------
    area
        In units of x times y.
    centre, gaussian_fwhm, lorentzian_fwhm
        Position, and the full width at half maximum of each part, in the units of x.

    Examples
    --------
    >>> curve = ml.curves.voigt(ml.Uniform(0, 1), 0.0, 0.3, ml.Uniform(0.01, 1))
    >>> list(curve.priors)
    ['area', 'lorentzian_fwhm']
    """
    widths = {"gaussian_fwhm": gaussian_fwhm, "lorentzian_fwhm": lorentzian_fwhm}
    return Curve(_voigt, area=area, centre=centre, **widths)


def _voigt(x: Array, area: Any, centre: Any, gaussian_fwhm: Any, lorentzian_fwhm: Any) -> Any:
    return area * voigt_profile(x - centre, gaussian_fwhm / _FWHM_PER_SIGMA, lorentzian_fwhm / 2)


def pseudo_voigt(area: Any, centre: Any, fwhm: Any, fraction: Any, step: Any = None) -> Curve:
    """A Gaussian and a Lorentzian of one centre and width, added.

    Parameters
    ----------
    area
        In units of x times y.
    centre, fwhm
        Position and full width at half maximum, in the units of x.
    fraction
        The Lorentzian's share of the area, from 0 to 1.
    step : optional
        As for `gaussian`.

    Examples
    --------
    >>> curve = ml.curves.pseudo_voigt(ml.Uniform(0, 1), 0.0, 0.3, ml.Uniform(0, 1))
    >>> list(curve.priors)
    ['area', 'fraction']
    """
    priors = {"area": area, "centre": centre, "fwhm": fwhm, "fraction": fraction}
    return _peak(_pseudo_voigt, _pseudo_voigt_on_step, step, **priors)


@limited(fraction=(0, 1))
def _pseudo_voigt(x: Array, area: Any, centre: Any, fwhm: Any, fraction: Any) -> Any:
    gaussian_part = _gaussian(x, area * (1 - fraction), centre, fwhm)
    return gaussian_part + _lorentzian(x, area * fraction, centre, fwhm)


@limited(fraction=(0, 1))
def _pseudo_voigt_on_step(
    x: Array, area: Any, centre: Any, fwhm: Any, fraction: Any, step: Any
) -> Any:
    gaussian_part = _gaussian_on_step(x, area * (1 - fraction), centre, fwhm, step)
    return gaussian_part + _lorentzian_on_step(x, area * fraction, centre, fwhm, step)


def tailed_gaussian(
    area: Any, centre: Any, fwhm: Any, tail: Any, step: Any = None, side: float = 1
) -> Curve:
    """A Gaussian convolved with an exponential, as in chromatography.

    Parameters
    ----------
    area
        In units of x times y.
    centre, fwhm
        Of the Gaussian, in the units of x. The peak's mean is at centre + side × tail.
    tail
        The exponential's length, in the units of x. Not 0.
    step : optional
        As for `gaussian`.
    side : {1, -1}
        Whether a positive tail is towards higher or lower x.

    Examples
    --------
    >>> curve = ml.curves.tailed_gaussian(ml.Uniform(0, 1), 0.0, 0.3, ml.LogUniform(0.01, 1))
    >>> list(curve.priors)
    ['area', 'tail']
    """
    if side not in (1, -1):
        raise MarglikError(f"side must be 1 or -1, not {side!r}.")
    priors = {"area": area, "centre": centre, "fwhm": fwhm, "tail": tail, "side": side}
    return _peak(_tailed_gaussian, _tailed_on_step, step, **priors)


def skewed_gaussian(area: Any, centre: Any, fwhm: Any, asymmetry: Any, step: Any = None) -> Curve:
    """A `tailed_gaussian` whose tail is in proportion to its width, so peaks can share a shape.

    Parameters
    ----------
    area, centre, fwhm
        As for `tailed_gaussian`.
    asymmetry
        The tail's length over `fwhm`, towards higher x if it is positive.
    step : optional
        As for `gaussian`.

    Examples
    --------
    >>> curve = ml.curves.skewed_gaussian(ml.Uniform(0, 1), 0.0, 0.3, ml.Uniform(-2, 2))
    >>> list(curve.priors)
    ['area', 'asymmetry']
    """
    priors = {"area": area, "centre": centre, "fwhm": fwhm, "asymmetry": asymmetry}
    return _peak(_skewed_gaussian, _skewed_on_step, step, **priors)


def _skewed_gaussian(x: Array, area: Any, centre: Any, fwhm: Any, asymmetry: Any) -> Any:
    return _tailed_gaussian(x, area, centre, fwhm, fwhm * (asymmetry + _NO_TAIL), 1)


def _skewed_on_step(x: Array, area: Any, centre: Any, fwhm: Any, asymmetry: Any, step: Any) -> Any:
    return _tailed_on_step(x, area, centre, fwhm, fwhm * (asymmetry + _NO_TAIL), 1, step)


def _tailed_on_step(
    x: Array, area: Any, centre: Any, fwhm: Any, tail: Any, side: float, step: Any
) -> Any:
    peak = _tailed_gaussian(x, 1.0, centre, fwhm, tail, side)
    integral = odd_normal_integral((x - centre) * (_FWHM_PER_SIGMA / fwhm))
    return area * (1 - step * side * tail) * peak + area * step * integral


def _tailed_gaussian(x: Array, area: Any, centre: Any, fwhm: Any, tail: Any, side: float) -> Any:
    sigma = fwhm / _FWHM_PER_SIGMA
    ratio, place = sigma / np.abs(tail), (x - centre) * (side * np.sign(tail) / sigma)
    # The plain formula is a huge exponential times a tiny erfc before the peak, and erfcx overflows
    # after it, so each side has its own form.
    ahead = ratio - place
    scaled = falling_exp(-0.5 * place**2) * erfcx(np.abs(ahead) * np.sqrt(0.5))
    after = 2 * falling_exp(np.minimum(ratio * (ratio / 2 - place), 0.0)) - scaled
    return area / (2 * np.abs(tail)) * np.where(ahead > 0, scaled, after)
