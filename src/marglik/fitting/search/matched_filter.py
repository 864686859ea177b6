"""Starts for the search from matched filters: adding lines one at a time, and moving each in turn.

A good χ² proves nothing, since its own scatter hides a line of 12σ among 1,000 points. So the
residuals are correlated with a template for every place that the data can resolve (Owen 1996).
Where those are too many, narrow lines are sought where the residuals show a local excess. Templates
are in probit coordinates, and starts in working coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from marglik.common.arrays import Array, eigen, in_batches
from marglik.common.errors import MarglikError
from marglik.fitting.curve_objectives import LeastSquares
from marglik.fitting.modes import MOST_MODES
from marglik.fitting.optimise import levenberg_marquardt, profiled
from marglik.fitting.search.template_bank import TemplateBank
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Feature, find_features


@dataclass(frozen=True)
class _Tuning:
    """Which places are tried for a feature. Gains are in ln L."""

    #: Speed: a fit that still lacks lines is only a start, so it stops at this decrease in cost,
    rough_tolerance: float = 0.1
    #: or after so many iterations (speed).
    rough_iterations: int = 12
    #: Correctness: a place is tried if its predicted gain is this share of the feature's present
    #: one, which allows for falling between nodes in three coordinates,
    rival_share: float = 0.6
    #: less this margin (correctness).
    rival_margin: float = 6.0
    #: Correctness: shapes whose cosine exceeds this are the same place.
    same_place: float = 0.7
    #: Speed: the nodes looked at for one feature,
    short_list: int = 200
    #: and the places tried (speed).
    most_places: int = 16
    #: Correctness: places at which each line is tried as the first, for aliases of a frequency.
    first_places: int = 3
    #: Correctness: unless a feature gains this much more than ln of its number of places,
    #: "anywhere, and next to nothing" can hold over a thousandth of the posterior.
    faint_gain: float = 11.0
    #: Correctness: a feature is local if its shapes typically take up under this share of the data.
    local_share: float = 0.02
    #: Speed: the windows of excess residuals that are followed up, each with twice as many nodes.
    windows: int = 12
    #: Correctness: the ratio of successive lengths of window. The nearest has 80% of a peak's χ².
    length_ratio: float = 1.6


_TUNING = _Tuning()


def _is_local(curves: Curves, bank: TemplateBank) -> bool:
    """Whether a feature is narrow along a single predictor, so that it shows as a local excess."""
    is_one_axis = len(curves.series) == 1 and curves.series[0].data.x.ndim == 1
    if not (bank.grid.is_full and is_one_axis) or curves.whiteners:
        return False
    power = (bank.shapes(bank.grid.probits[:: bank.count // 15 + 1]) ** 2).sum(axis=1)
    taken = power.sum(axis=1) / (power.max(axis=1) + 1e-300)
    return bool(np.median(taken) < _TUNING.local_share * len(curves.y))


def _nodes_on_excess(curves: Curves, feature: Feature, bank: TemplateBank, misfit: Array) -> Array:
    """The nodes whose shapes sit on the windows where the whitened residuals add up to the most."""
    order = np.argsort(curves.series[0].data.x, kind="stable")
    middles, lengths = _excess_windows(misfit[order]).T
    # A shape is compared with a bump at these offsets from a window's middle, in its lengths.
    offsets = np.array([-4, -1.5, -0.5, 0, 0.5, 1.5, 4])
    ranks = np.rint(middles[:, None] + lengths[:, None] * offsets).astype(int)
    x = curves.series[0].data.x[order[ranks.clip(0, len(order) - 1)]]

    def likeness(probits: Array) -> Array:
        # At a few x a shape costs next to nothing, however long the data are.
        rows = bank.rows(probits)
        without = rows[:1].copy()
        rows[:, feature.amplitudes], without[:, feature.amplitudes] = 1.0, 0.0
        shapes = curves.predict_at(x.ravel(), rows) - curves.predict_at(x.ravel(), without)
        shapes = shapes.reshape(len(rows), *x.shape)
        # The faint flank of a distant line may have any form, so the size counts too.
        size = np.linalg.norm(shapes, axis=2) + 1e-3 * np.abs(shapes).max() + 1e-300
        return np.abs(shapes @ np.exp(-2.0 * offsets**2)) / size

    try:
        found = np.nan_to_num(in_batches(likeness, bank.grid.probits, x.size))
    except MarglikError:  # the function works on its own x alone
        return np.empty(0, dtype=int)
    return np.unique(np.argsort(-found, axis=0)[: 2 * _TUNING.windows])


def _excess_windows(misfit: Array) -> Array:
    """Rows of the middle and length of the separate windows with the largest |sum| / √length."""
    totals, found = np.append(0.0, np.cumsum(misfit)), []
    count = int(np.log(len(misfit) / 4) / np.log(_TUNING.length_ratio))
    for length in np.unique(np.ceil(_TUNING.length_ratio ** np.arange(count)).astype(int)):
        excess = np.abs(totals[length:] - totals[:-length]) / np.sqrt(length)
        for _ in range(_TUNING.windows):
            start = int(excess.argmax())
            found.append((excess[start], start + (length - 1) / 2, length))
            excess[max(0, start - 2 * length) : start + 2 * length] = 0.0
    kept: list[tuple[float, int]] = []
    for _, middle, length in sorted(found, reverse=True):
        if all(abs(middle - at) > max(length, size) for at, size in kept):
            kept.append((middle, length))
    return np.array(kept[: _TUNING.windows])


@dataclass(frozen=True)
class _Places:
    """What a feature would gain in ln L at each node of a bank, with everything else refitted."""

    probits: Array
    amplitudes: Array
    gains: Array
    #: The gain with the node's share of the prior and the amplitudes' Occam factor.
    log_masses: Array
    #: The cosine with the feature as it is now, and what the feature gains now.
    overlaps: Array
    own_gain: float


class MatchedFilter:
    """The proposer of starts that put each feature of a curve where the residuals need it.

    `guide` is the least-squares objective, or for other noise that of `least_squares_for`.
    A `point` is in its working coordinates, and starts are returned as rows of such points.
    """

    def __init__(self, guide: LeastSquares, scanned_shapes: float) -> None:
        #: A scan of the prior meets every shape of a feature that has no more than this many.
        self._scanned_shapes = scanned_shapes
        self._guide, self._curves = guide, guide.curves
        self._banks: dict[tuple, TemplateBank] = {}
        self._middle = guide.coordinates.from_probits(np.full((1, guide.dimension), 0.1))[0]
        self.features = find_features(guide.curves)

    def _bank(self, feature: Feature, point: Array, shared: Sequence[int] = ()) -> TemplateBank:
        """The bank over a feature's own columns and these `shared` ones, made once and reused."""
        # Only the shared columns that are held can change its shapes.
        key = feature, *shared, point[[at for at in feature.shared if at not in shared]].tobytes()
        if key not in self._banks:
            wanted = feature, [*feature.columns, *shared], self._guide.coordinates.to_values(point)
            known = (bank for bank in dict.fromkeys(self._banks.values()) if bank.serves(*wanted))
            self._banks[key] = next(known, None) or TemplateBank(self._curves, *wanted)
        return self._banks[key]

    def _banks_at(self, point: Array) -> dict[Feature, TemplateBank]:
        """The bank of each feature, with all the shared columns held as in this point."""
        return {feature: self._bank(feature, point) for feature in self.features}

    def _bank_to_add(self, feature: Feature, point: Array, absent: list[Feature]) -> TemplateBank:
        """The bank for adding a feature. The first line also settles what it shares with others."""
        present = [each for each in self.features if each.amplitudes and each not in absent]
        is_first = not any({*feature.shared} & {*each.shared} for each in present)
        both = self._bank(feature, point, feature.shared if is_first else ())
        return both if both.complete else self._bank(feature, point)

    def is_rough(self, point: Array | None = None) -> bool:
        """Whether some feature has more places than an even scan of the prior would meet."""
        banks = self._banks_at(self._middle if point is None else point)
        return any(bank.count > self._scanned_shapes for bank in banks.values())

    def covers(self, point: Array) -> bool:
        """Whether every feature can be tried everywhere, with the rest as in this point."""
        banks = self._banks_at(point).values()
        return all(bank.complete or _is_local(self._curves, bank) for bank in banks)

    def build_up(self) -> Array:
        """Fits with every line, each added where the fit with one fewer needs it most."""
        absent = [each for each in self.features if each.amplitudes]
        point = self._refit(self._middle, absent)
        for feature in (each for each in self.features if not each.amplitudes and not each.shared):
            for _, moved in self._best_places(feature, point, absent):
                point = self._refit(moved, absent)
        # Where the first line settles a frequency or position for them all, each is tried as the
        # first: the strongest signal may be any of them, as with a fundamental and its harmonics.
        banks = self._banks_at(point)
        rough = {
            at for each in banks if banks[each].count > self._scanned_shapes for at in each.columns
        }
        sharing = [each for each in absent if rough & {*each.shared}]
        starts = [(point, absent)]
        for first in {self._bank_to_add(each, point, absent): each for each in sharing}.values():
            rest = [each for each in absent if each is not first]
            places = self._best_places(first, point, absent, _TUNING.first_places)
            starts += [(self._refit(moved, rest), rest) for _, moved in places]
        return np.array([self._completed(*each) for each in starts])

    def with_line_added(self, point: Array, is_open: Array) -> Array:
        """Starts with a narrow line, whose columns are `is_open`, at each of its best places."""
        absent = [each for each in self.features if each.amplitudes and is_open[each.columns].all()]
        if not absent or self._bank_to_add(absent[0], point, absent).count <= self._scanned_shapes:
            return np.empty((0, len(point)))
        places = self._best_places(absent[0], point, absent, _TUNING.first_places)
        return np.array([self._refit(moved, absent[1:]) for _, moved in places])

    def _completed(self, point: Array, absent: list[Feature]) -> Array:
        """The fit with the absent lines added one at a time, the one that gains most first."""
        while absent:
            # Lines with one bank have the same best place, so one of them stands for all.
            kinds = {self._bank_to_add(each, point, absent): each for each in absent[::-1]}
            candidates = [
                (*place, each)
                for each in kinds.values()
                for place in self._best_places(each, point, absent) or [(-np.inf, point)]
            ]
            _, moved, added = max(candidates, key=lambda each: each[0])
            absent = [each for each in absent if each is not added]
            point = self._refit(moved, absent)
        return point

    def _best_places(
        self, feature: Feature, point: Array, absent: list[Feature], most: int = 1
    ) -> list[tuple[float, Array]]:
        """The gain in ln L and the point for each of a feature's best places, the best first."""
        bank = self._bank_to_add(feature, point, absent)
        if not bank.count:
            return []
        (places,) = self._places(self._without(absent), [feature], bank, point)
        nodes = np.array([places.gains.argmax()])
        if most > 1:
            nodes = _separate(bank, places, np.arange(len(places.gains)))[:most]
        moved = self._moved(feature, bank, places.probits[nodes], places.amplitudes[nodes], point)
        return list(zip(places.gains[nodes], moved, strict=True))

    def _without(self, absent: list[Feature]) -> LeastSquares:
        """The least-squares objective that leaves these features out."""
        amplitudes = [at for each in absent for at in each.amplitudes]
        return self._guide.without(amplitudes, [at for each in absent for at in each.columns])

    def _refit(self, point: Array, absent: list[Feature]) -> Array:
        """A rough optimum near this point, with the absent features left out."""
        partial = self._without(absent)
        start = profiled(partial, point[None])
        end = levenberg_marquardt(partial, start, _TUNING.rough_tolerance, _TUNING.rough_iterations)
        return end.points[0]

    def alternatives(self, point: Array) -> tuple[Array, bool]:
        """Starts with one feature moved to each rival place, and whether any feature is faint."""
        found, faint, banks = [np.empty((0, len(point)))], False, self._banks_at(point)
        for bank in dict.fromkeys(each for each in banks.values() if each.count):
            features = [each for each in banks if banks[each] is bank]
            scans = self._places(self._guide, features, bank, point)
            for feature, places in zip(features, scans, strict=True):
                hopeful = (
                    places.gains > _TUNING.rival_share * places.own_gain - _TUNING.rival_margin
                )
                is_alike = places.overlaps >= _TUNING.same_place
                nodes = _separate(bank, places, np.flatnonzero(hopeful & ~is_alike))
                here = bank.probits_of(self._guide.values(point[None]))
                nodes = np.append(nodes, _aliases(bank, places, hopeful & is_alike, here))
                probits, amplitudes = places.probits[nodes], places.amplitudes[nodes]
                found.append(self._moved(feature, bank, probits, amplitudes, point))
                faint |= places.own_gain < np.log(bank.count) + _TUNING.faint_gain
        return np.vstack(found), bool(faint)

    @cached_property
    def distinguishable(self) -> list[tuple[Feature, Feature]]:
        """The pairs of features for which changing places makes another mode."""
        lines = [each for each in self.features if each.amplitudes or not each.shared]
        homes = {f: [_is_line_of(f, group) for group in self._guide.target.groups] for f in lines}
        pairs = combinations(lines, 2)
        return [(a, b) for a, b in pairs if homes[a] != homes[b] or not any(homes[a])]

    def swaps(self, point: Array) -> Array:
        """Starts with two features in each other's place, wherever their priors allow that."""
        values, banks = self._guide.values(point[None])[0], self._banks_at(point)
        pairs = [(a, b) for a, b in self.distinguishable if banks[a].count and banks[b].count]
        own = self._curves.whiten(np.array([each.contribution(values) for each in self.features]))
        wanted = dict.fromkeys(banks[each] for pair in pairs for each in pair)
        nearest = {bank: bank.nearest(own) for bank in wanted}
        found = [np.empty((0, len(point)))]
        for pair in pairs:
            moved = point[None]
            for mover, other in (pair, pair[::-1]):
                place = [self.features.index(other)]
                probits, amplitudes, overlap = (each[place] for each in nearest[banks[mover]])
                if overlap[0] < _TUNING.same_place:
                    break
                moved = self._moved(mover, banks[mover], probits, amplitudes, moved[0])
            else:
                found.append(moved)
        return np.vstack(found)

    def _moved(
        self, feature: Feature, bank: TemplateBank, probits: Array, amplitudes: Array, point: Array
    ) -> Array:
        """Copies of the point, with the feature at each row of these probits and amplitudes."""
        coordinates = self._guide.coordinates
        values = np.tile(coordinates.to_values(point), (len(probits), 1))
        values[:, (feature.columns + feature.shared)[: probits.shape[1]]] = bank.values(probits)
        if feature.amplitudes:
            values[:, feature.amplitudes] = amplitudes
        moved = coordinates.clip(coordinates.from_values(values))
        return np.where(np.isfinite(moved), moved, point)

    def _places(
        self, cost: LeastSquares, features: list[Feature], bank: TemplateBank, point: Array
    ) -> list[_Places]:
        """The `_Places` of each of these features, from one pass over the bank that they share.

        A template gains a g - a² n / 2 at amplitude a. Here g is its product with the data less the
        other features and n its squared norm, after projecting out the other parameters' Jacobian.
        """
        residuals, jacobian, weights = cost.linearised(point)
        values = cost.values(point[None])[0]
        own = weights * self._curves.whiten(np.array([f.contribution(values) for f in features]))
        more = np.empty(0, dtype=int)
        if not bank.complete and _is_local(self._curves, bank):
            more = _nodes_on_excess(self._curves, features[0], bank, residuals)
        vectors = np.nan_to_num(np.vstack([jacobian, residuals, own]))
        products, squares = bank.correlate(vectors, weights, more)
        nodes, gram, size = np.append(bank.nodes, more), vectors @ vectors.T, len(point)
        found = []
        for index, feature in enumerate(features, size + 1):
            others = np.setdiff1d(np.arange(size), feature.amplitudes + feature.columns)
            refit = _orthonormaliser(gram[np.ix_(others, others)], cost.coordinates.width[others])
            # The data less the other features, and each shape, with the refit projected out.
            wanted = refit @ (gram[others, size] + gram[others, index])
            shapes = products[..., others] @ refit.T
            gradients = products[..., size] + products[..., index] - shapes @ wanted
            norms = np.maximum(squares - np.vecdot(shapes, shapes), 1e-9 * squares + 1e-300)
            # A feature without amplitudes may still grow or shrink by its other parameters.
            supports = [self._curves.parameters.scalars[at].support for at in feature.amplitudes]
            amplitudes = np.clip(gradients / norms, *np.transpose(supports or [(0, np.inf)]))
            gains = (amplitudes * gradients - amplitudes**2 * norms / 2).sum(axis=1)
            itself = refit @ gram[others, index]
            own_gain = gram[index, size] + gram[index, index] / 2 - itself @ (wanted - itself / 2)
            lengths = np.sqrt((amplitudes**2 * squares).sum(axis=1) * gram[index, index])
            overlaps = np.vecdot(amplitudes, products[..., index]) / (lengths + 1e-300)
            widths = cost.coordinates.width[feature.amplitudes] if feature.amplitudes else 0.0
            occam = np.log1p(norms * widths**2).sum(axis=1) / 2
            masses = gains + bank.grid.log_shares[nodes] - occam
            probits = bank.grid.probits[nodes]
            found.append(_Places(probits, amplitudes, gains, masses, overlaps, own_gain))
        return found


def _is_line_of(feature: Feature, group: Array) -> bool:
    """Whether it is a whole line of the group, and not its part in one data set, say."""
    own = {*feature.columns, *(piece.amplitude for piece in feature.pieces)}
    return any(own.issuperset(line) for line in group.tolist())


def _separate(bank: TemplateBank, places: _Places, nodes: Array) -> Array:
    """Of these nodes, the one that gains most, and then the heaviest that are other places."""
    if not len(nodes):
        return nodes
    heaviest = nodes[np.argsort(-places.log_masses[nodes])[: _TUNING.short_list]]
    nodes = np.append(nodes[places.gains[nodes].argmax()], heaviest)
    shapes = (places.amplitudes[nodes][:, None] @ bank.shapes(places.probits[nodes]))[:, 0]
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
    kept, free = list[np.intp](), np.ones(len(nodes), dtype=bool)
    while free.any() and len(kept) < _TUNING.most_places:
        kept.append(first := free.argmax())
        free &= shapes @ shapes[first] < _TUNING.same_place / 2
        free[first] = False
    return nodes[kept]


def _aliases(bank: TemplateBank, places: _Places, is_alike: Array, here: Array) -> Array:
    """The best node of each other place with the feature's present shape, as past Nyquist.

    Two nodes of like shape are one place only if the shape between them is alike too. An
    irrational part of the way is taken, since a third alias may lie halfway.
    """
    nodes = np.flatnonzero(is_alike)
    nodes, kept = nodes[np.argsort(-places.gains[nodes])][: 4 * _TUNING.short_list], list[int]()
    while len(nodes) and len(kept) < MOST_MODES:
        probits = np.vstack([here, here + 0.382 * (places.probits[nodes] - here)])
        shapes = places.amplitudes[nodes[0]] @ bank.shapes(probits)
        shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
        if len(nodes := nodes[shapes[1:] @ shapes[0] < _TUNING.same_place]):
            kept.append(nodes[0])
            here, nodes = places.probits[nodes[:1]], nodes[1:]
    return np.array(kept, dtype=int)


def _orthonormaliser(gram: Array, widths: Array) -> Array:
    """The matrix from products with a Jacobian to those with an orthonormal basis of it.

    `gram` is JᵀJ. The priors' `widths` add a ridge, so that a refit stays within them.
    """
    gram = gram + np.diag(1 / widths**2)
    scale = 1 / np.sqrt(np.diag(gram))
    values, vectors = eigen(gram * np.outer(scale, scale))
    return vectors.T * scale / np.sqrt(np.maximum(values, 1e-10))[:, None]
