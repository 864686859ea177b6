"""Trying each shared line of a joint model at every place that the data resolve.

The gain there is that of all the parts together, so it shows a line that is too faint for any one.
Starts are in the whole's working coordinates, and places in the probits of the line's templates.
"""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array, even_probits, thinned
from marglik.common.remarks import Reason
from marglik.fitting.joint_objective import JointObjective
from marglik.fitting.modes import MOST_MODES, Mode
from marglik.fitting.search.result import Search, too_many_modes
from marglik.fitting.search.template_bank import TemplateBank
from marglik.fitting.search.vanishing import Vanishing, vanishing_places
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Feature, find_features
from marglik.model.targets.parts import Part
from marglik.model.targets.target import Target


@dataclass(frozen=True)
class _Tuning:
    #: Speed: the most places at which a shared line is tried.
    most_nodes: int = 6000
    #: Correctness: the further values that are tried of its own parameters, such as a phase.
    own_values: int = 4
    #: Correctness: shapes whose cosine exceeds this are the same place.
    same_place: float = 0.7
    #: Correctness: a place is followed if it has this share of what the line gains where it is,
    rival_share: float = 0.6
    #: less this margin in ln posterior.
    rival_margin: float = 6.0
    #: Speed: the nodes among which those places are sought.
    short_list: int = 400
    #: Speed: the most that are followed of a line that all the data together hardly show.
    weak_places: int = 24
    #: Correctness: a line is faint if another place is this near in ln posterior, beyond its
    #: Occam factors.
    faint_gain: float = 15.0


_TUNING = _Tuning()


@dataclass(frozen=True)
class _Line:
    """A feature of the curves that has shared parameters."""

    #: The whole model's columns of those, and of the non-linear ones that each part has itself.
    shared: Array
    own: list[Array]
    #: Those of all its own parameters, amplitudes too, which are free if it vanishes.
    sizes: Array
    #: The first and the last part that have it, with their curves and its feature there.
    samples: list[tuple[Part[Target], Curves, Feature]]
    #: Whether no part shows it clearly by itself.
    is_faint: bool


@dataclass(frozen=True)
class _Sample:
    """A line's templates in one part, whose other parameters have the values `held`."""

    curves: Curves
    feature: Feature
    bank: TemplateBank
    held: Array


def _finest(line: _Line, values: Array) -> _Sample:
    """The sample of the line that tells the most places apart, at these values of the whole."""
    found = []
    for part, curves, feature in line.samples:
        columns, held = np.searchsorted(part.columns, line.shared).tolist(), values[part.columns]
        found.append(_Sample(curves, feature, TemplateBank(curves, feature, columns, held), held))
    return max(found, key=lambda each: each.bank.count)


class SharedLines:
    """The proposer of starts that put each shared line at the other places where it may be."""

    def __init__(self, objective: JointObjective, alone: tuple[Search, ...]) -> None:
        self._objective, self._lines = objective, _lines_of(objective, alone)
        #: The lines that, at the last mode looked from, may as well be elsewhere,
        self._faint: list[tuple[_Line, _Sample]] = []
        #: and whether one may as well be anywhere.
        self.is_weak = False
        self.reasons: list[Reason] = []

    @property
    def is_faint(self) -> bool:
        """Whether some line gains too little to outweigh its Occam factors for certain."""
        return bool(self._faint)

    def rivals(self, mode: Mode) -> Array:
        """Return the mode with one line moved to each place that may rival its own, as rows."""
        values, found = self._objective.coordinates.to_values(mode.point), []
        self._faint, self.is_weak = [], False
        for line in self._lines:
            sample = _finest(line, values)
            bank, is_faint = sample.bank, True
            if line.is_faint and not (bank.complete and bank.count <= _TUNING.most_nodes):
                cause = "A shared line has too many places to try them all."
                self.reasons.append(Reason("modes", cause, "Narrow the prior of its position."))
            if bank.count:
                starts, is_faint = self._elsewhere(
                    line, bank, bank.probits_of(sample.held[None]), mode
                )
                found.append(starts)
            self._faint += [(line, sample)] * is_faint
        return np.vstack([np.empty((0, len(values))), *found])

    def vanishing(self) -> list[Vanishing]:
        """Return the places at which each faint line vanishes."""
        return [
            Vanishing(line.shared, *pair)
            for line, each in self._faint
            if each.bank.count
            for pair in zip(
                *vanishing_places(each.curves, each.feature, each.bank, each.held), strict=True
            )
        ]

    def _elsewhere(
        self, line: _Line, bank: TemplateBank, here: Array, mode: Mode
    ) -> tuple[Array, bool]:
        """The best separate places of a line that is at the probits `here`, and if it is faint."""
        probits = bank.grid.probits[thinned(bank.nodes, _TUNING.most_nodes)]
        points, costs = self._tried(line, bank.values(probits), mode)
        above = costs - mode.cost
        gain = np.nan_to_num(np.median(above), posinf=0.0)
        nodes = np.argsort(above)[: _TUNING.short_list]
        # A lower cost next door is no other place, but the way to a higher mode.
        kept = [nodes[0]] if above[nodes[0]] < 0 else []
        nodes = nodes[_likeness(bank, here, probits[nodes]) < _TUNING.same_place]
        relief = self._objective.coordinates.width[line.sizes] / mode.errors[line.sizes]
        is_faint = (above[nodes] < _TUNING.faint_gain + np.log1p(relief).sum()).any()
        nodes = nodes[above[nodes] < (1 - _TUNING.rival_share) * gain + _TUNING.rival_margin]
        is_weak = gain < _TUNING.faint_gain  # draws from the prior then meet its other places
        self.is_weak |= bool(is_weak)
        while len(nodes) and len(kept) < (_TUNING.weak_places if is_weak else MOST_MODES):
            kept.append(nodes[0])
            likeness = _likeness(bank, probits[nodes[:1]], probits[nodes])
            nodes = nodes[1:][likeness[1:] < _TUNING.same_place / 2]
        if len(nodes) and not is_weak:
            self.reasons.append(too_many_modes(MOST_MODES))
        return points[np.unique(np.array(kept, dtype=int))], bool(is_faint)

    def _tried(self, line: _Line, places: Array, mode: Mode) -> tuple[Array, Array]:
        """The profiled points and their costs, with the line's shared parameters at each place."""
        objective, coordinates = self._objective, self._objective.coordinates
        rows = np.tile(coordinates.to_values(mode.point), (len(places), 1))
        rows[:, line.shared] = places
        choices = []
        for part, own in zip(objective.parts.each, line.own, strict=True):
            count = _TUNING.own_values if len(own) else 0
            probits = np.zeros((count, objective.dimension))
            probits[:, own] = even_probits(count, len(own)) if count else 0.0
            points = np.tile(mode.point, (count + 1, 1))
            if count:
                points[1:, own] = coordinates.from_probits(probits)[:, own]
            choices.append(points[:, part.own])
        return objective.profile_among(coordinates.clip(coordinates.from_values(rows)), choices)


def _likeness(bank: TemplateBank, here: Array, others: Array) -> Array:
    """The cosine of the shape `here` with each other one, or with one on the way if that is less.

    So aliases, as past the Nyquist frequency, are not taken for one place. An irrational part of
    the way is taken, since a third alias may lie halfway.
    """
    probits = np.vstack([here, others, here + 0.382 * (others - here)])
    shapes = bank.shapes(probits).reshape(len(probits), -1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
    return (shapes[1:] @ shapes[0]).reshape(2, -1).min(axis=0)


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
        amplitudes = [
            parts[at].columns[piece.amplitude]
            for at, feature in features.items()
            for piece in feature.pieces
            if piece.amplitude is not None
        ]
        sizes = np.unique(np.concatenate([amplitudes, *own])).astype(int)
        lines.append(_Line(np.array(shared), own, sizes, samples, is_faint))  # type: ignore[arg-type]
    return lines
