"""Quasi-elastic neutron scattering: lines convolved with a measured resolution.

The resolution is `Data` on any energy grid, taken as linear between its points, zero outside them
and of unit area. Widths and centres are in its units of energy, and areas in those times y's.
Give the lines one centre with ``(elastic(...) + lorentzian(...).repeat(2)).share("centre")``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from scipy.special import exprel

from marglik.common.arrays import Array
from marglik.curves.resolution import Resolution
from marglik.model.data import Data, require_data
from marglik.model.declarations.curve import Curve

__all__ = ["detailed_balance", "eisf", "elastic", "lorentzian", "stretched"]

# Curves made from the same Data share its table of convolutions.
_RESOLUTIONS: WeakKeyDictionary[Data, Resolution] = WeakKeyDictionary()


@dataclass(frozen=True)
class _Shapes:
    resolution: Resolution

    def elastic(self, x: Array, elastic_area: Any, centre: Any) -> Any:
        return elastic_area * self.resolution.at(x - centre)

    def lorentzian(self, x: Array, area: Any, fwhm: Any, centre: Any) -> Any:
        return area * self.resolution.convolved(x, centre, fwhm)

    def stretched(self, x: Array, area: Any, fwhm: Any, stretch: Any, centre: Any) -> Any:
        return area * self.resolution.convolved(x, centre, fwhm, stretch)


def _shapes(resolution: Data) -> _Shapes:
    if require_data(resolution) not in _RESOLUTIONS:
        _RESOLUTIONS[resolution] = Resolution.of(resolution)
    return _Shapes(_RESOLUTIONS[resolution])


def elastic(resolution: Data, elastic_area: Any, centre: Any = 0.0) -> Curve:
    """The elastic line: elastic_area R(x − centre).

    Parameters
    ----------
    resolution : Data
    elastic_area, centre

    Examples
    --------
    >>> x = np.linspace(-1, 1, 101)
    >>> resolution = ml.Data(x, np.exp(-0.5 * (x / 0.05) ** 2))
    >>> curve = ml.curves.qens.elastic(resolution, ml.Uniform(0, 1))
    >>> list(curve.priors)
    ['elastic_area']
    """
    return Curve(_shapes(resolution).elastic, elastic_area=elastic_area, centre=centre)


def lorentzian(resolution: Data, area: Any, fwhm: Any, centre: Any = 0.0) -> Curve:
    """(area / π) γ / ((x − centre)² + γ²) with γ = fwhm / 2, convolved with the resolution.

    Parameters
    ----------
    resolution : Data
    area, fwhm, centre

    Examples
    --------
    >>> x = np.linspace(-1, 1, 101)
    >>> resolution = ml.Data(x, np.exp(-0.5 * (x / 0.05) ** 2))
    >>> curve = ml.curves.qens.lorentzian(resolution, ml.Uniform(0, 1), ml.Uniform(0.01, 1))
    >>> list(curve.priors)
    ['area', 'fwhm']
    """
    return Curve(_shapes(resolution).lorentzian, area=area, fwhm=fwhm, centre=centre)


def stretched(resolution: Data, area: Any, fwhm: Any, stretch: Any, centre: Any = 0.0) -> Curve:
    """The Fourier transform of exp(−(t/τ)^stretch), convolved with the resolution.

    Parameters
    ----------
    resolution : Data
    area, centre
    fwhm
        2ħ/τ, which is the line's FWHM when the stretch is 1.
    stretch
        β, from 0.1 to 1.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 101)
    >>> resolution = ml.Data(x, np.exp(-0.5 * (x / 0.05) ** 2))
    >>> curve = ml.curves.qens.stretched(resolution, ml.Uniform(0, 1), 0.2, ml.Uniform(0.3, 1))
    >>> list(curve.priors)
    ['area', 'stretch']
    """
    shape = _shapes(resolution).stretched
    return Curve(shape, area=area, fwhm=fwhm, stretch=stretch, centre=centre)


def detailed_balance(thermal_energy: Any) -> Curve:
    """The factor (x / kT) / (1 − exp(−x / kT)) on the lines, where x is the sample's gain.

    It multiplies the convolved lines, which holds if the resolution is much narrower than kT.

    Parameters
    ----------
    thermal_energy
        kT in the unit of x: 0.08617 meV for each kelvin.

    Examples
    --------
    >>> float(ml.curves.qens.detailed_balance(0.8617)(np.zeros(1))[0])
    1.0
    """
    return Curve(_detailed_balance, thermal_energy=thermal_energy)


def _detailed_balance(x: Array, thermal_energy: Any) -> Any:
    return 1 / exprel(-x / thermal_energy)


def eisf(parameters: Mapping[str, float]) -> float:
    """The elastic incoherent structure factor: the elastic share of the total area.

    Parameters
    ----------
    parameters : dict
        A fit's values. ``fit.derive(eisf)`` gives the EISF with its error.

    Examples
    --------
    >>> ml.curves.qens.eisf({"elastic_area": 3.0, "area": 1.0})
    0.75
    """
    lines = sum(value for name, value in parameters.items() if name.split("_")[0] == "area")
    area = parameters.get("elastic_area", 0.0)
    return area / (area + lines) if area + lines else float("nan")
