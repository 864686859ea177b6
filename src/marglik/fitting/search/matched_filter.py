"""Finding narrow lines where there are too many places to try: by local excess in the residuals.

Starts for the search from matched filters: adding lines one at a time, and moving each in turn.

A good χ² proves nothing, since its own scatter hides a line of 12σ among 1,000 points. So every
feature is tried at every place that the data can resolve.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from marglik.common.arrays import Array, in_batches
from marglik.common.errors import MarglikError
from marglik.fitting.curve_objectives import LeastSquares
from marglik.fitting.optimise import levenberg_marquardt, profiled
from marglik.fitting.search.template_bank import TemplateBank
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Feature, find_features

# Speed: stretches of the data that are followed up, and the nodes tried on each.
_STRETCHES, _NODES_EACH = 12, 24
# Correctness: each length of stretch is this many times the last. The nearest then has about 80%
# of a peak's χ².
_LENGTH_RATIO = 1.6
# Places, in lengths of a stretch from its middle, at which a shape must rise and fall with it.
_OFFSETS = np.array([-4, -1.5, -0.5, 0, 0.5, 1.5, 4])
_BUMP = np.exp(-2.0 * _OFFSETS**2)
# Correctness: a feature is local if its shapes typically take up less than this share of the data.
_LOCAL_SHARE = 0.02


def is_local(curves: Curves, templates: TemplateBank) -> bool:
    """Whether the feature is narrow along a single predictor, so that it shows as an excess."""
    if not (templates.grid and templates.grid.is_full):
        return False
    if len(curves.series) > 1 or curves.whiteners or curves.series[0].data.x.ndim > 1:
        return False
    power = (templates.shapes(templates.grid.probits[:: templates.count // 15 + 1]) ** 2).sum(
        axis=1
    )
    taken = power.sum(axis=1) / (power.max(axis=1) + 1e-300)
    return bool(np.median(taken) < _LOCAL_SHARE * len(curves.y))


def nodes_on_excess(
    curves: Curves, feature: Feature, templates: TemplateBank, residuals: Array
) -> Array:
    """The nodes whose shapes sit on the stretches where the residuals add up to the most."""
    assert templates.grid
    order = np.argsort(curves.series[0].data.x, kind="stable")
    middles, lengths = _stretches(residuals[order])
    ranks = np.rint(middles[:, None] + lengths[:, None] * _OFFSETS).astype(int)
    x = curves.series[0].data.x[order[ranks.clip(0, len(order) - 1)]]

    def likeness(probits: Array) -> Array:
        # At a few x a shape costs next to nothing, however long the data are.
        rows, flat = templates.rows(probits), x.ravel()
        rows[:, feature.amplitudes] = 1.0
        without = rows[:1].copy()
        without[:, feature.amplitudes] = 0.0
        shapes = curves.predict_at(flat, rows) - curves.predict_at(flat, without)
        shapes = shapes.reshape(len(rows), *x.shape)
        size = np.linalg.norm(shapes, axis=2)
        # The faint flank of a distant line may have any form, so the size counts too.
        return np.abs(shapes @ _BUMP) / (size + 1e-3 * np.abs(shapes).max() + 1e-300)

    try:
        found = np.nan_to_num(in_batches(likeness, templates.grid.probits, x.size))
    except MarglikError:  # the function works on its own x alone
        return np.empty(0, dtype=int)
    return np.unique(np.argsort(-found, axis=0)[:_NODES_EACH])


def _stretches(residuals: Array) -> tuple[Array, Array]:
    """The middles and lengths of the most significant stretches, apart from their own echoes."""
    totals, found = np.append(0.0, np.cumsum(residuals)), []
    count = int(np.log(len(residuals) / 4) / np.log(_LENGTH_RATIO))
    for length in np.unique(np.ceil(_LENGTH_RATIO ** np.arange(count)).astype(int)):
        excess = np.abs(totals[length:] - totals[:-length]) / np.sqrt(length)
        for _ in range(_STRETCHES):
            start = int(excess.argmax())
            found.append((excess[start], start + (length - 1) / 2, length))
            excess[max(0, start - 2 * length) : start + 2 * length] = 0.0
    kept: list[tuple[float, int]] = []
    for _, middle, length in sorted(found, reverse=True):
        if len(kept) < _STRETCHES and all(
            abs(middle - at) > max(length, size) for at, size in kept
        ):
            kept.append((middle, length))
    middles, lengths = np.transpose(kept)
    return middles, lengths


# Speed: with no more distinct shapes than this, the search's even scan of the prior meets them all.
_SMOOTH = 12
# Speed: a fit that still lacks lines is only a stepping stone.
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 0.1, 12
# Correctness: a place is tried if it promises this share of what the feature gains where it is,
# less a margin in ln L. The share allows for falling between nodes in three coordinates.
_PROMISE, _MARGIN = 0.6, 6.0
# Correctness: shapes that overlap by more than this are the same place.
_SAME_PLACE = 0.7
# Speed: nodes looked at, and places tried, for one feature.
_SHORT_LIST, _MOST_PLACES = 200, 16
# Correctness: places at which each line is tried as the first, for aliases of a shared frequency.
_OPENINGS = 3
# Correctness: unless a feature gains this much more than ln of its number of places, "anywhere,
# and next to nothing" can hold over a thousandth of the posterior.
_FAINT = 11.0


@dataclass(frozen=True)
class _Places:
    """What a feature would gain in ln L at some nodes, with everything else refitted."""

    probits: Array
    amplitudes: Array
    gains: Array
    #: The gain with the node's share of the prior and the amplitudes' Occam factor.
    log_masses: Array
    #: Its overlap with the feature where that is now, and what the feature gains there.
    overlaps: Array
    own_gain: float


class MatchedFilter:
    """`guide` is the least-squares cost, or for other noise a stand-in with the same parameters."""

    def __init__(self, guide: LeastSquares) -> None:
        self._guide, self._curves = guide, guide.curves
        self._templates: list[TemplateBank] = []
        self._served: dict[tuple, TemplateBank] = {}
        self._middle = guide.coordinates.from_probits(np.full((1, guide.dimension), 0.1))[0]
        self.features = find_features(guide.curves)

    def _templates_of(self, feature: Feature, point: Array, shared: list[int]) -> TemplateBank:
        # Only the shared columns that are held can make its shapes others.
        key = (
            feature,
            tuple(shared),
            point[[at for at in feature.shared if at not in shared]].tobytes(),
        )
        if key not in self._served:
            wanted = feature, feature.columns + shared, self._guide.coordinates.to_values(point)
            known = next((each for each in self._templates if each.serve(*wanted)), None)
            if known is None:
                self._templates.append(known := TemplateBank(self._curves, *wanted))
            self._served[key] = known
        return self._served[key]

    def _each_templates(self, point: Array | None) -> list[TemplateBank]:
        point = self._middle if point is None else point
        return [self._templates_of(feature, point, []) for feature in self.features]

    def is_rough(self, point: Array | None = None) -> bool:
        """Whether some feature has more places than an even scan of the prior would meet."""
        return any(each.count > _SMOOTH for each in self._each_templates(point))

    def covers(self, point: Array) -> bool:
        """Whether every feature can be tried everywhere."""
        every = self._each_templates(point)
        return all(each.complete or is_local(self._curves, each) for each in every)

    def build_up(self) -> Array:
        """Fits with every line, each added where the fit with one fewer needs it most."""
        absent = [each for each in self.features if each.amplitudes]
        point = self._refit(self._middle, absent)
        for feature in (each for each in self.features if not each.amplitudes and not each.shared):
            if offer := self._best_offer(feature, point, absent):
                point = self._refit(offer[1], absent)
        starts = [(point, absent), *self._openings(point, absent)]
        return np.array([self._completed(*each) for each in starts])

    def _openings(self, point: Array, absent: list[Feature]) -> list[tuple[Array, list[Feature]]]:
        """Other first lines, where the first settles a frequency or position for them all.

        The strongest signal may belong to any of them, as with a fundamental and its harmonics.
        """
        pairs = zip(self.features, self._each_templates(point), strict=True)
        rough = {at for f, each in pairs if each.count > _SMOOTH for at in f.columns}
        sharing = [each for each in absent if rough & {*each.shared}]
        found = []
        for first in {self._templates_for(f, point, absent): f for f in sharing}.values():
            rest = [each for each in absent if each is not first]
            offers = self._offers(first, point, absent, _OPENINGS)
            found += [(self._refit(moved, rest), rest) for _, moved in offers]
        return found

    def _completed(self, point: Array, absent: list[Feature]) -> Array:
        while absent:
            # Lines that are alike make the same offer, so one of them stands for all.
            kinds = {id(self._templates_for(each, point, absent)): each for each in absent[::-1]}
            offers = [(self._best_offer(each, point, absent), each) for each in kinds.values()]
            offer, added = max(offers, key=lambda pair: pair[0][0] if pair[0] else -np.inf)
            absent = [each for each in absent if each is not added]
            point = self._refit(offer[1] if offer else point, absent)
        return point

    def _templates_for(self, feature: Feature, point: Array, absent: list[Feature]) -> TemplateBank:
        """The first line to be added also settles what it shares with those still absent."""
        present = [each for each in self.features if each.amplitudes and each not in absent]
        is_first = not any({*feature.shared} & {*each.shared} for each in present)
        both = self._templates_of(feature, point, feature.shared if is_first else [])
        return both if both.complete else self._templates_of(feature, point, [])

    def _best_offer(
        self, feature: Feature, point: Array, absent: list[Feature]
    ) -> tuple[float, Array] | None:
        return next(iter(self._offers(feature, point, absent, 1)), None)

    def _offers(
        self, feature: Feature, point: Array, absent: list[Feature], most: int
    ) -> list[tuple[float, Array]]:
        """The gain and the point for each of a feature's best places, the very best first."""
        templates = self._templates_for(feature, point, absent)
        if not templates.grid:
            return []
        (places,) = self._places(self._without(absent), [feature], templates, point)
        nodes = np.array([places.gains.argmax()])
        if most > 1:
            nodes = self._apart(templates, places, np.arange(len(places.gains)))[:most]
        moved = self._moved(
            feature, templates, places.probits[nodes], places.amplitudes[nodes], point
        )
        return list(zip(places.gains[nodes], moved, strict=True))

    def _without(self, absent: list[Feature]) -> LeastSquares:
        amplitudes = [at for each in absent for at in each.amplitudes]
        return self._guide.without(amplitudes, [at for each in absent for at in each.columns])

    def _refit(self, point: Array, absent: list[Feature]) -> Array:
        partial = self._without(absent)
        start = profiled(partial, point[None])
        return levenberg_marquardt(partial, start, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS).points[0]

    def alternatives(self, point: Array) -> tuple[Array, bool]:
        """The fit with one feature moved to each place that may rival it; and if any is faint."""
        found, faint = [np.empty((0, len(point)))], False
        every = self._each_templates(point)
        for templates in dict.fromkeys(each for each in every if each.grid):
            features = [
                f for f, each in zip(self.features, every, strict=True) if each is templates
            ]
            scans = self._places(self._guide, features, templates, point)
            for feature, places in zip(features, scans, strict=True):
                rivals = self._rivals(templates, places)
                found.append(
                    self._moved(
                        feature, templates, places.probits[rivals], places.amplitudes[rivals], point
                    )
                )
                faint |= places.own_gain < np.log(templates.count) + _FAINT
        return np.vstack(found), bool(faint)

    @cached_property
    def distinguishable(self) -> list[tuple[int, int]]:
        """Pairs of features for which changing places makes another mode."""
        groups = self._guide.target.groups
        lines = [
            index for index, each in enumerate(self.features) if each.amplitudes or not each.shared
        ]
        homes = [[each.columns[0] in group for group in groups] for each in self.features]
        return [
            (a, b) for a, b in combinations(lines, 2) if homes[a] != homes[b] or not any(homes[a])
        ]

    def swaps(self, point: Array) -> Array:
        """The fit with two features in each other's place, wherever their priors allow that."""
        values, every = self._guide.values(point[None])[0], self._each_templates(point)
        pairs = [(a, b) for a, b in self.distinguishable if every[a].grid and every[b].grid]
        own = self._curves.whiten(np.array([each.contribution(values) for each in self.features]))
        wanted = dict.fromkeys(every[at] for pair in pairs for at in pair)
        nearest = {templates: templates.nearest(own) for templates in wanted}
        found = [np.empty((0, len(point)))]
        for pair in pairs:
            moved = point[None]
            for mover, place in (pair, pair[::-1]):
                probits, amplitudes, overlap = (each[[place]] for each in nearest[every[mover]])
                if overlap[0] < _SAME_PLACE:
                    break
                moved = self._moved(
                    self.features[mover], every[mover], probits, amplitudes, moved[0]
                )
            else:
                found.append(moved)
        return np.vstack(found)

    def _rivals(self, templates: TemplateBank, places: _Places) -> Array:
        hopeful = places.gains > _PROMISE * places.own_gain - _MARGIN
        nodes = np.flatnonzero(hopeful & (places.overlaps < _SAME_PLACE))
        return self._apart(templates, places, nodes) if len(nodes) else nodes

    def _apart(self, templates: TemplateBank, places: _Places, nodes: Array) -> Array:
        """The best of these nodes, and then the heaviest that are other places."""
        heaviest = nodes[np.argsort(-places.log_masses[nodes])[:_SHORT_LIST]]
        nodes = np.append(nodes[places.gains[nodes].argmax()], heaviest)
        shapes = templates.shapes(places.probits[nodes])
        shapes = (places.amplitudes[nodes][:, None] @ shapes)[:, 0]
        shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
        kept, free = list[np.intp](), np.ones(len(nodes), dtype=bool)
        while free.any() and len(kept) < _MOST_PLACES:
            kept.append(first := free.argmax())
            free &= shapes @ shapes[first] < _SAME_PLACE / 2
            free[first] = False
        return nodes[kept]

    def _moved(
        self,
        feature: Feature,
        templates: TemplateBank,
        probits: Array,
        amplitudes: Array,
        point: Array,
    ) -> Array:
        frame = self._guide.coordinates
        columns = (feature.columns + feature.shared)[: probits.shape[1]]
        values = np.tile(frame.to_values(point), (len(probits), 1))
        values[:, columns] = templates.values(probits)
        if feature.amplitudes:
            values[:, feature.amplitudes] = amplitudes
        moved = frame.clip(frame.from_values(values))
        return np.where(np.isfinite(moved), moved, point)

    def _places(
        self, cost: LeastSquares, features: list[Feature], templates: TemplateBank, point: Array
    ) -> list[_Places]:
        """One pass over the templates, for all the features that they serve."""
        assert templates.grid
        residuals, jacobian, weights = cost.linearised(point)
        values = cost.values(point[None])[0]
        own = weights * self._curves.whiten(np.array([f.contribution(values) for f in features]))
        more = np.empty(0, dtype=int)
        if not templates.complete and is_local(self._curves, templates):
            more = nodes_on_excess(self._curves, features[0], templates, residuals)
        vectors = np.nan_to_num(np.vstack([jacobian, residuals, own]))
        products, squares = templates.correlate(vectors, weights, more)
        nodes, gram, size = np.append(templates.nodes, more), vectors @ vectors.T, len(point)
        found = []
        for index, feature in enumerate(features, size + 1):
            others = np.setdiff1d(np.arange(size), feature.amplitudes + feature.columns)
            refit = _refitting(gram[np.ix_(others, others)], cost.coordinates.width[others])
            # The data less the other features, and each shape, with the refit projected out.
            wanted, shapes = (
                refit @ (gram[others, size] + gram[others, index]),
                products[..., others] @ refit.T,
            )
            pulls = products[..., size] + products[..., index] - shapes @ wanted
            norms = np.maximum(squares - np.vecdot(shapes, shapes), 1e-9 * squares + 1e-300)
            amplitudes = np.clip(pulls / norms, *self._amplitude_range(feature))
            gains = (amplitudes * pulls - amplitudes**2 * norms / 2).sum(axis=1)
            itself = refit @ gram[others, index]
            own_gain = gram[index, size] + gram[index, index] / 2 - itself @ (wanted - itself / 2)
            lengths = np.sqrt((amplitudes**2 * squares).sum(axis=1) * gram[index, index])
            overlaps = np.vecdot(amplitudes, products[..., index]) / (lengths + 1e-300)
            widths = cost.coordinates.width[feature.amplitudes] if feature.amplitudes else 0.0
            occam = np.log1p(norms * widths**2).sum(axis=1) / 2
            masses = gains + templates.grid.log_shares[nodes] - occam
            probits = templates.grid.probits[nodes]
            found.append(_Places(probits, amplitudes, gains, masses, overlaps, own_gain))
        return found

    def _amplitude_range(self, feature: Feature) -> Array:
        """A feature without amplitudes may still grow or shrink by its other parameters."""
        scalars = self._curves.parameters.scalars
        return np.transpose([scalars[at].support for at in feature.amplitudes] or [(0, np.inf)])


def _refitting(gram: Array, widths: Array) -> Array:
    """From products with the Jacobian to those with its orthonormal basis, within the priors."""
    gram = gram + np.diag(1 / widths**2)
    scale = 1 / np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    return vectors.T * scale / np.sqrt(np.maximum(values, 1e-10))[:, None]
