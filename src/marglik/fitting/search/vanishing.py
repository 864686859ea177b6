"""The places at which a line vanishes, or hides in the other terms of its curve.

Its amplitude is free there, and so costs no Occam factor. In a joint model that gain is had once
for every data set, so such a place can hold most of the evidence, though it is narrow and no mode.
Places are in the probits of the line's templates.
"""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array, even_probits, in_batches, thinned
from marglik.fitting.search.template_bank import TemplateBank
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Feature, pieces_of


@dataclass(frozen=True)
class _Tuning:
    #: Speed: the templates that are looked at, and the places that are narrowed down.
    most_nodes: int = 6000
    most_places: int = 24
    #: Correctness: the rounds of that, the trials in each, and the factor by which they close in.
    rounds: int = 9
    trials: int = 8
    closing: float = 0.55
    #: Speed: in probits, the greatest reach. Draws from the prior meet whatever is wider.
    widest: float = 0.5


_TUNING = _Tuning()


@dataclass(frozen=True)
class Vanishing:
    """Such a place: the probits of some columns, and how far each moves the line."""

    columns: Array
    probits: Array
    spacing: Array


def vanishing_places(
    curves: Curves, feature: Feature, bank: TemplateBank, held: Array
) -> tuple[Array, Array]:
    """Return the places as rows, and the spacing at each, with the other terms as `held`."""
    others = [p for p in pieces_of(curves) if p.amplitude is not None and p not in feature.pieces]
    span = np.zeros((len(others), len(curves.y)))
    for row, piece in zip(span, others, strict=True):
        row[piece.split.term.rows] = np.nan_to_num(piece.shape(held[None])[0])
    basis = np.linalg.qr(curves.whiten(span).T)[0]

    def norms(probits: Array) -> tuple[Array, Array]:
        """The size of what the other terms cannot take up, and that of the whole line."""
        shapes = bank.shapes(probits)
        rest = shapes - shapes @ basis @ basis.T
        return np.linalg.norm(rest, axis=(1, 2)), np.linalg.norm(shapes, axis=(1, 2))

    nodes = bank.grid.probits[thinned(bank.nodes, _TUNING.most_nodes)]
    rest, whole = in_batches(norms, nodes, len(curves.y))
    # In turn the node that is most like the other terms, and the one that is smallest.
    ranked = np.column_stack([np.argsort(rest / (whole + 1e-300)), np.argsort(rest)]).ravel()
    places, spacing = _separate(bank, nodes, ranked)
    offsets = even_probits(_TUNING.trials // 2, nodes.shape[1])
    offsets = np.vstack([0 * offsets[:1], offsets, -offsets])
    for round_ in range(_TUNING.rounds):
        trials = places[:, None] + _TUNING.closing**round_ * spacing[:, None] * offsets
        found = norms(trials.reshape(-1, nodes.shape[1]))[0].reshape(len(places), -1)
        places = trials[np.arange(len(places)), found.argmin(axis=1)]
    return places, spacing


def _separate(bank: TemplateBank, nodes: Array, ranked: Array) -> tuple[Array, Array]:
    """The first of the ranked nodes that are no neighbours, and the spacing at each."""
    places, spacings = list[Array](), list[Array]()
    while len(ranked) and len(places) < _TUNING.most_places:
        places.append(place := nodes[ranked[0]])
        spacings.append(spacing := _spacing(bank, place))
        ranked = ranked[(np.abs(nodes[ranked] - place) > 1.5 * spacing).any(axis=1)]
    return np.array(places), np.array(spacings)


def _spacing(bank: TemplateBank, place: Array, step: float = 1e-5) -> Array:
    """The move in each coordinate that changes the shape by about its own size."""
    here, *moved = bank.shapes(place + step * np.eye(len(place) + 1, len(place), -1))
    changes = np.linalg.norm(moved - here, axis=(1, 2)) + 1e-300
    return np.clip(step * np.linalg.norm(here) / changes, step, _TUNING.widest)
