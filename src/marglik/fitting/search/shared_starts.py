"""Places for the shared parameters of a joint model, as starts in its working coordinates."""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array, even_probits, thinned
from marglik.common.remarks import Reason
from marglik.fitting.joint_objective import JointObjective
from marglik.fitting.modes import Mode
from marglik.fitting.search.result import Search
from marglik.fitting.search.template_bank import TemplateBank
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Feature, find_features
from marglik.model.targets.parts import Part
from marglik.model.targets.target import Target


@dataclass(frozen=True)
class _Tuning:
    #: Speed: the most places that are taken from the parts' own modes, and from pairs of parts.
    most_modes: int = 96
    most_pairs: int = 16
    #: Speed: the most places at which a shared line is tried.
    most_nodes: int = 6000
    #: Correctness: the further values that are tried of its own parameters, such as a phase.
    own_values: int = 4
    #: Correctness: shapes whose cosine exceeds this are the same place.
    same_place: float = 0.7
    #: Correctness: a place is followed if it has this share of what the line gains where it is,
    rival_share: float = 0.6
    #: less this margin in ln posterior. So many of those are looked at, and followed (speed).
    rival_margin: float = 6.0
    short_list: int = 200
    most_rivals: int = 4
    #: Correctness: a line is faint if another place is this near in ln posterior.
    faint_gain: float = 15.0


_TUNING = _Tuning()


def suggested(objective: JointObjective, alone: tuple[Search, ...]) -> Array:
    """Return points whose shared parameters are where the parts, each by itself, have modes.

    One part may fix only a combination of them, as with a law across the data sets. So the
    Gaussians of the highest modes are multiplied too: all together, and in pairs.
    """
    parts, count = objective.parts.each, len(alone)
    pairs = thinned(np.arange(count), _TUNING.most_pairs)
    sets = [range(count), *([at, (at + count // 2) % count] for at in pairs)]
    products = [_product(objective, [(parts[at], alone[at]) for at in each]) for each in sets]
    # The highest mode of every part comes before the second of any.
    ranked = sorted(
        (rank, at) for at, found in enumerate(alone) for rank in range(len(found.modes))
    )
    rows = np.tile(products[0], (min(len(ranked), _TUNING.most_modes), 1))
    for row, (rank, at) in zip(rows, ranked, strict=False):
        mode = alone[at].modes[rank]
        row[parts[at].columns] = alone[at].objective.coordinates.to_values(mode.point)
    coordinates = objective.coordinates
    return coordinates.clip(np.nan_to_num(coordinates.from_values(np.vstack([products, rows]))))


def _product(objective: JointObjective, searched: list[tuple[Part[Target], Search]]) -> Array:
    """The values at the peak of the product of these parts' Gaussians in the shared parameters."""
    parameters, shared = objective.target.parameters, objective.parts.shared
    below, above = parameters.from_probits(np.outer([-1.0, 1.0], np.ones(len(parameters))))
    # A weak Gaussian at the middle of the prior stands in where no part says anything.
    values, scale = parameters.middle.copy(), (above - below)[shared]
    precision, shift = 1e-6 * np.eye(len(shared)), np.zeros(len(shared))
    for part, found in searched:
        at, mode = np.searchsorted(shared, part.columns[~part.is_own]), found.modes[0]
        coordinates = found.objective.coordinates
        stretch = coordinates.jacobian(mode.point)[~part.is_own] / scale[at]
        block = mode.gaussian.covariance[np.ix_(~part.is_own, ~part.is_own)]
        inverse = np.linalg.pinv(block * np.outer(stretch, stretch), 1e-14, hermitian=True)
        offset = coordinates.to_values(mode.point)[~part.is_own] - values[shared[at]]
        precision[np.ix_(at, at)] += inverse
        shift[at] += inverse @ (offset / scale[at])
    values[shared] += scale * np.linalg.lstsq(precision, shift)[0]
    low, high = parameters.from_probits(np.outer([-7.0, 7.0], np.ones(len(parameters))))
    return np.clip(values, low, high)


@dataclass(frozen=True)
class _Line:
    """A feature of the curves that has shared parameters."""

    #: The whole model's columns of those, and of the non-linear ones that each part has itself.
    shared: Array
    own: list[Array]
    #: The first and the last part that have it, with their curves and its feature there.
    samples: list[tuple[Part[Target], Curves, Feature]]
    #: Whether no part shows it clearly by itself.
    is_faint: bool


class SharedLines:
    """The proposer of starts that put each shared line at the other places where it may be."""

    def __init__(self, objective: JointObjective, alone: tuple[Search, ...]) -> None:
        self._objective, self._lines = objective, _lines_of(objective, alone)
        #: Whether, at the last mode looked from, some line may as well be elsewhere.
        self.is_faint = False
        self.reasons: list[Reason] = []

    def rivals(self, mode: Mode) -> Array:
        """Return the mode with one line moved to each place that may rival its own, as rows."""
        values, found = self._objective.coordinates.to_values(mode.point), []
        self.is_faint = False
        for line in self._lines:
            banks = [
                (TemplateBank(curves, feature, columns, values[part.columns]), values[part.columns])
                for part, curves, feature in line.samples
                for columns in [np.searchsorted(part.columns, line.shared).tolist()]
            ]
            bank, held = max(banks, key=lambda each: each[0].count)
            if line.is_faint and not (bank.complete and bank.count <= _TUNING.most_nodes):
                cause = "A shared line has too many places to try them all."
                self.reasons.append(Reason("modes", cause, "Narrow the prior of its position."))
            if bank.count:
                found.append(self._elsewhere(line, bank, bank.probits_of(held[None]), mode))
        return np.vstack([np.empty((0, len(values))), *found])

    def _elsewhere(self, line: _Line, bank: TemplateBank, here: Array, mode: Mode) -> Array:
        """The best separate places of one line, whose present probits are `here`."""
        probits = bank.grid.probits[thinned(bank.nodes, _TUNING.most_nodes)]
        points, costs = self._tried(line, bank.values(probits), mode)
        above = costs - mode.cost
        gain = np.nan_to_num(np.median(above), posinf=0.0)
        nodes = np.argsort(above)[: _TUNING.short_list]
        shapes = bank.shapes(np.vstack([here, probits[nodes]])).reshape(len(nodes) + 1, -1)
        shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
        shapes, is_free = shapes[1:], shapes[1:] @ shapes[0] < _TUNING.same_place
        self.is_faint |= bool((above[nodes[is_free]] < _TUNING.faint_gain).any())
        is_free &= above[nodes] < (1 - _TUNING.rival_share) * gain + _TUNING.rival_margin
        # A lower cost next door is no other place, but the way to a higher mode.
        kept = [nodes[0]] if above[nodes[0]] < 0 else []
        while is_free.any() and len(kept) < _TUNING.most_rivals:
            kept.append(nodes[first := is_free.argmax()])
            is_free &= shapes @ shapes[first] < _TUNING.same_place / 2
            is_free[first] = False
        return points[np.unique(np.array(kept, dtype=int))]

    def _tried(self, line: _Line, places: Array, mode: Mode) -> tuple[Array, Array]:
        """The profiled points and their costs, with the line's shared parameters at each place."""
        objective, coordinates = self._objective, self._objective.coordinates
        rows = np.tile(coordinates.to_values(mode.point), (len(places), 1))
        rows[:, line.shared] = places
        choices = []
        for part, own in zip(objective.parts.each, line.own, strict=True):
            count = _TUNING.own_values if len(own) and line.is_faint else 0
            probits = np.zeros((count, objective.dimension))
            probits[:, own] = even_probits(count, len(own)) if count else 0.0
            points = np.tile(mode.point, (count + 1, 1))
            if count:
                points[1:, own] = coordinates.from_probits(probits)[:, own]
            choices.append(points[:, part.own])
        return objective.profile_among(coordinates.clip(coordinates.from_values(rows)), choices)


def _lines_of(objective: JointObjective, alone: tuple[Search, ...]) -> list[_Line]:
    parts, members = objective.parts.each, dict[tuple[int, ...], dict[int, Feature]]()
    curves = [found.target.quick_curves for found in alone]
    for at, (part, each) in enumerate(zip(parts, curves, strict=True)):
        assert each
        for feature in find_features(each):
            columns = part.columns[feature.columns][~part.is_own[feature.columns]]
            if len(columns):
                members.setdefault(tuple(columns.tolist()), {})[at] = feature
    lines = []
    for shared, features in members.items():
        own = [
            np.setdiff1d(part.columns[features[at].columns if at in features else []], shared)
            for at, part in enumerate(parts)
        ]
        samples = [(parts[at], curves[at], features[at]) for at in {min(features), max(features)}]
        is_faint = all(alone[at].has_faint_line for at in features)
        lines.append(_Line(np.array(shared), own, samples, is_faint))  # type: ignore[arg-type]
    return lines
