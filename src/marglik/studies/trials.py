"""The fit of one candidate, with a rough evidence and the signs that its count is unsafe."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise

import numpy as np

from marglik.common.arrays import Array
from marglik.comparison import fit_checks
from marglik.fitting.best_fit import rough_fit
from marglik.fitting.fit import Fit
from marglik.fitting.modes import log_total_mass
from marglik.fitting.search.result import Search
from marglik.model.curve.curves import Curves
from marglik.studies.candidates import NOISE, Candidate, Family
from marglik.studies.spread import log_likelihood_with_spread

# Correctness: two lines are resolved if the sum dips between them by this share of the lower one.
# It is Rayleigh's criterion.
_DIP = 0.19
# Correctness: the spectrum of an oscillation is taken at this many times as many frequencies as
# there are points, so that a dip cannot fall between two.
_PADDING = 8
# Speed: the chance under which a test of the residuals makes causes worth trying.
_SUSPICIOUS = 0.02
# Correctness: in errors, residuals that are below the prior of any scale on them.
_NOISELESS = 0.1

# Correctness: in ln Z, the least that a line costs. Laplace's approximation makes a spare line
# look free, since the fit leaves it wherever its amplitude is least determined.
_LEAST_OCCAM = 3.0

# Correctness: in ln L, what a further parameter must gain to be believed: a chance of 1 in 200.
_AS_WELL = 4.0

# Correctness: a peak may be a bump in the background if it is this many times as wide as the
# narrowest, and spans this share of the data.
# It must also be under this share of the tallest in height.
_BROAD, _BROAD_SHARE, _LOW = 2.5, 0.08, 0.25

# The median size of the difference of two standard normals.
_MEDIAN_STEP = 0.954

Values = dict[str, float]


@dataclass(eq=False)
class Trial:
    candidate: Candidate
    #: None if the likelihood is zero wherever it was tried.
    found: Search | None
    family: Family
    #: All the trials of its family so far.
    others: Mapping[Candidate, "Trial"]

    @property
    def count(self) -> int:
        return self.candidate.count

    @property
    def simpler(self) -> "Trial | None":
        """The same candidate with one line fewer, if that has been fitted."""
        return self.others.get(replace(self.candidate, count=self.count - 1))

    @cached_property
    def value(self) -> float:
        """ln of the prior odds times Z, by Laplace's approximation about each mode.

        A further line or another shape is credited with no more than it gains in ln L. Faint lines
        would otherwise take the shape that leaves their areas least determined.
        """
        limits, weight = [self._by_laplace], self.family.weight
        if self.simpler and self.simpler.found:
            limits.append(self._beside(self.simpler) - _LEAST_OCCAM)
        for cause in (each for each in self.candidate.causes if each.factor != NOISE):
            if (
                plainer := self.others.get(self.candidate.changed(cause.factor, None))
            ) and plainer.found:
                odds = weight(self.candidate) / weight(plainer.candidate)
                limits.append(self._beside(plainer) + np.log(odds))
        return min(limits)

    def _beside(self, other: "Trial") -> float:
        return other.value + max(self.log_likelihood - other.log_likelihood, 0.0)

    def forget_value(self) -> None:
        """Call this when the other trials have changed."""
        vars(self).pop("value", None)

    @cached_property
    def _by_laplace(self) -> float:
        if not self.found:
            return -np.inf
        # A lower mode that seems the heavier is a spare line's, whose volume is overstated.
        modes = self.found.modes
        log_z = min(log_total_mass(modes), modes[0].log_mass + np.log(len(modes)))
        log_z += self.found.log_copies
        return float(np.nan_to_num(log_z, nan=-np.inf) + np.log(self.family.weight(self.candidate)))

    @cached_property
    def log_likelihood(self) -> float:
        """At the highest mode."""
        if not self.found:
            return -np.inf
        return float(self.found.target.log_likelihood(self.found.values[:1])[0])

    @cached_property
    def fit(self) -> Fit:
        assert self.found
        return rough_fit(self.found)

    @property
    def _curves(self) -> Curves:
        assert self.found and self.found.target.curves
        return self.found.target.curves

    @cached_property
    def values(self) -> Values:
        """The parameters at the highest mode, by name."""
        if not self.found:
            return {}
        return dict(zip(self._curves.parameters.labels, self.found.values[0].tolist(), strict=True))

    @property
    def noise_values(self) -> Values:
        return {name: value for name, value in self.values.items() if name.startswith("noise_")}

    def starts_for(self, curves: Curves) -> list[Values]:
        """Return its values under the names of a like model: less each line, if that has fewer."""
        lines, rest = _by_stem(self._curves)
        new_lines, new_rest = _by_stem(curves)
        less_one = [lines[:at] + lines[at + 1 :] for at in range(len(lines))]
        return [
            {
                name: self.values[old[stem]]
                for new, old in [*zip(new_lines, kept, strict=False), (new_rest, rest)]
                for stem, name in new.items()
                if stem in old
            }
            for kept in (less_one if len(new_lines) < len(lines) else [lines])
        ]

    @cached_property
    def on_bounds(self) -> list[str]:
        """The widths, rates and positions of its lines that stopped at an end of their prior."""
        own = [
            line.get(stem) for line in _by_stem(self._curves)[0] for stem in self.family.lines.stems
        ]
        return [name for name in self.fit.on_bounds if name in own]

    def _of_lines(self, stem: str) -> Values:
        names = (line[stem] for line in _by_stem(self._curves)[0] if stem in line)
        return {name: self.values[name] for name in names}

    @property
    def too_fine(self) -> list[str]:
        """The widths or lifetimes that are within the instrument's response."""
        lines = self.family.lines
        return [k for k, value in self._of_lines(lines.stems[0]).items() if value < lines.finest]

    @property
    def too_broad(self) -> list[str]:
        """The widths of peaks that are like the background, or rates of waves like a relaxation."""
        if self.family.lines.resolved_in == "frequency":  # they die within a cycle
            pairs = zip(
                self._of_lines("rate").items(), self._of_lines("frequency").values(), strict=False
            )
            return [name for (name, rate), frequency in pairs if rate > frequency]
        if not (self.family.lines.resolved_in and (named := self._of_lines("fwhm"))):
            return []
        widths, span = np.array([*named.values()]), np.ptp(self._curves.series[0].data.x)
        heights = np.abs([*self._of_lines("area").values()]) / widths
        is_broad = widths > max(_BROAD * widths.min(), _BROAD_SHARE * span)
        return [*compress(named, is_broad & (heights < _LOW * heights.max()))]

    @property
    def has_spike(self) -> bool:
        """Whether a peak is as narrow as its prior allows."""
        narrowest = {name: self._curves.names.priors[name].support[0] for name in self.on_bounds}
        widths = self._of_lines("fwhm") if self.family.lines.resolved_in else {}
        return any(widths[k] < 2 * least for k, least in narrowest.items() if k in widths)

    @cached_property
    def scatter(self) -> float:
        """The size of the noise in errors, from the steps between residuals; at least 1."""
        assert self.fit.residuals is not None and self.fit.x is not None
        steps = np.diff(self.fit.residuals[np.argsort(self.fit.x, kind="stable")])
        return max(float(np.median(np.abs(steps))) / _MEDIAN_STEP, 1.0)

    @cached_property
    def unresolved(self) -> list[tuple[float, float]]:
        """The positions of each two neighbouring lines that add up to one."""
        lines = _by_stem(self._curves)[0]
        if len(lines) < 2:
            return []
        places = [
            self.values.get(line.get(self.family.lines.stems[0], ""), np.nan) for line in lines
        ]
        shapes = np.abs(self._profiles(np.array([self._alone(line) for line in lines])))
        tops, total = shapes.argmax(axis=1), shapes.sum(axis=0)
        found = []
        for a, b in pairwise(np.argsort(tops, kind="stable").tolist()):
            between = total[tops[a] : tops[b] + 1]
            dip = min(between[0], between[-1]) - between.min()
            if dip <= _DIP * min(shapes[a].max(), shapes[b].max()):
                found.append((places[a], places[b]))
        return found

    def _alone(self, line: Mapping[str, str]) -> Array:
        """What a line adds to the curve, without any step under it."""
        size = next(name for stem, name in line.items() if stem in ("area", "amplitude"))
        whole = self.values | ({"step": 0.0} if "step" in self.values else {})
        rows = np.array([[*whole.values()], [*(whole | {size: 0.0}).values()]])
        return np.subtract(*self._curves.predict(rows))

    def _profiles(self, lines: Array) -> Array:
        """The lines along the axis on which they may stand apart."""
        order = np.argsort(x := self._curves.series[0].data.x, kind="stable")
        if self.family.lines.resolved_in != "frequency":
            return lines[:, order]
        even = np.linspace(x.min(), x.max(), len(x))
        return np.fft.rfft([np.interp(even, x[order], e[order]) for e in lines], _PADDING * len(x))

    @cached_property
    def may_be_a_spread(self) -> bool:
        """Whether one line fewer fits about as well, if each has a spread of its rate or width."""
        if self.family.lines.resolved_in or not (self.simpler and self.simpler.count):
            return False
        if not self.simpler.found:
            return False
        curves = self.simpler._curves
        start = np.array([*(self.simpler.values | self.noise_values).values()])
        names = [*self.simpler._of_lines(self.family.lines.stems[0])]
        return log_likelihood_with_spread(curves, start, names) > self.log_likelihood - _AS_WELL

    @property
    def resolved(self) -> int:
        """How many of its lines stand apart, and within their priors."""
        return self.count - len(self.unresolved) - len(self.on_bounds) if self.found else 0

    @property
    def is_noiseless(self) -> bool:
        """Whether it fits so much better than the errors allow that no noise could explain it."""
        return self.fit.residuals is not None and bool(self.fit.residuals.std() < _NOISELESS)

    def against_the_noise(self) -> list[str]:
        """Return a phrase for each sign, however slight, that another noise may do better."""
        return fit_checks.overstated_findings(self.fit, _SUSPICIOUS) + self.misfits(_SUSPICIOUS)

    def misfits(self, significance: float = fit_checks.SIGNIFICANCE) -> list[str]:
        """Return a phrase for each test that its residuals fail."""
        is_robust = bool(self.candidate.noise) or not self._curves.series[0].noise.has_light_tails
        found = fit_checks.findings(self.fit, significance)
        return found + ([] if is_robust else fit_checks.outlier_findings(self.fit, significance))


def _by_stem(curves: Curves) -> tuple[list[dict[str, str]], dict[str, str]]:
    """From stems to names: for each repeated line, and then for the other parameters."""
    stems, lines = curves.names.stems, curves.names.lines[0] if curves.names.lines else ()
    rest = {stem: name for name, stem in stems.items() if not any(name in e for e in lines)}
    return [{stems[name]: name for name in line} for line in lines], rest
