"""What a comparison keeps of a model besides its evidence, so that it outlives the model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from marglik.common.arrays import Array
from marglik.comparison.joint import Joint
from marglik.fitting.fit import Fit
from marglik.model.curve.roles import Roles


@dataclass(frozen=True)
class Summary:
    priors: Mapping[str, str]
    #: SHA-256 of the data, where the model knows its data.
    fingerprint: str | None = None
    fit: Fit | None = None
    #: At the maximum likelihood: log_likelihood, chi_squared, parameters, curve_parameters, points.
    maximum: Mapping[str, float] = field(default_factory=dict)
    #: Functions of the parameters, each with its error.
    derived: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: elpd, error, effective_parameters and unreliable_points of PSIS-LOO.
    loo: Mapping[str, float] = field(default_factory=dict)
    #: For model averages, in a result that was loaded. See `averaging.moments`.
    moments: Mapping[str, Any] = field(default_factory=dict)
    #: Of those parameters and derived values that have a known one.
    units: Mapping[str, str] = field(default_factory=dict)
    #: Of the parameters and derived values, where a sampler is ok: median, 2.5% and 97.5%.
    intervals: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    #: x and the separate lines of the fit, a row for each.
    components: Array | None = None
    #: The highest ln L, which bounds ln Z: of a model far behind, whose search is not in doubt.
    ceiling: float | None = None
    #: What each parameter of a curve describes. A saved file need not say.
    roles: Roles | None = None
    #: The data sets and laws of a joint model that has a fit. A saved file need not say.
    joint: Joint | None = None
