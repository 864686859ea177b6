"""Curves on the nodes of a reduced basis, which give the likelihood of all the points.

The data are projected once. A call then costs the same for a hundred points as for a million.
"""

from dataclasses import replace
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array, even_probits
from marglik.common.errors import MarglikError
from marglik.model.curve.basis import Basis, Family, find_basis
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Piece, pieces_of
from marglik.model.curve.linearity import Term
from marglik.model.data import Data, whiten

# Speed: a series needs this many points, and this many for each node, for a basis to pay.
_FEWEST_POINTS, _POINTS_PER_NODE = 160, 4
# Speed: nodes are chosen among this many even points, and as many again that crowd at the ends.
_SAMPLED = 512
# Speed: the bases that are kept, and the failures.
_KEPT = 4
# Correctness: in ln L, far inside the error of any method.
_SAME_LIKELIHOOD = 1e-3

_BASES: dict[Any, Basis | None] = {}


def compacted(curves: Curves) -> Curves | None:
    """None unless the noise is Gaussian, and every function is smooth and works at any x."""
    is_long = all(len(each.data) >= _FEWEST_POINTS for each in curves.series)
    is_white = curves.gaussian and not curves.is_correlated
    if not (is_white and is_long and all(t.evaluate.broadcasts for t in curves.terms)):
        return None
    try:
        with np.errstate(all="ignore"):
            bases = _bases(curves)
            found = _on_nodes(curves, bases) if bases else None
            probes = curves.parameters.from_probits(even_probits(2, len(curves.parameters)))
            return found if found and _agree(found, curves, probes) else None
    except (MarglikError, np.linalg.LinAlgError):  # as from a function that needs its own x
        return None


def forget() -> None:
    """Drop the bases that are kept."""
    _BASES.clear()


def _agree(compact: Curves, curves: Curves, values: Array) -> bool:
    """This only screens a basis, far from the data. It is judged at the posterior."""
    quick, plain = compact.log_likelihood(values), curves.log_likelihood(values)
    # Far from the data, χ² is large and its last digits do not matter.
    return bool(np.allclose(quick, plain, 1e-7, _SAME_LIKELIHOOD))


def _bases(curves: Curves) -> list[Basis]:
    samples = [_sample_of(each.data.x) for each in curves.series]
    sampled = curves if sum(map(len, samples)) == len(curves.y) else _at(curves, samples)
    whole = {id(ours): term for ours, term in zip(sampled.terms, curves.terms, strict=True)}
    found = []
    for each, rows, sample in zip(curves.series, sampled.rows, samples, strict=True):
        pieces = [piece for piece in pieces_of(sampled) if piece.split.term.rows == rows]
        families = dict(_family(curves, one, whole[id(one.split.term)]) for one in pieces)
        key = blake2b(each.data.x.tobytes()).digest(), *families
        # Under a budget a run must cost the same whatever was run before it.
        if key not in _BASES or tally.budget():
            basis = find_basis([*families.values()], sample, len(each.data) // _POINTS_PER_NODE)
            if len(_BASES) >= _KEPT:
                _BASES.pop(next(iter(_BASES)), None)
            _BASES[key] = basis
        if (basis := _BASES.get(key)) is None:
            return []
        found.append(basis)
    return found


def _at(curves: Curves, places: list[Array]) -> Curves:
    return curves.at([each.data.x[at] for each, at in zip(curves.series, places, strict=True)])


def _sample_of(x: Array) -> Array:
    if len(x) <= 2 * _SAMPLED:
        return np.arange(len(x))
    near = np.geomspace(1, len(x), _SAMPLED // 2).astype(int) - 1
    ranks = np.concatenate([np.linspace(0, len(x) - 1, _SAMPLED).astype(int), near, -1 - near])
    return np.unique(np.lexsort(x.reshape(len(x), -1).T)[ranks])


def _family(curves: Curves, piece: Piece, whole: Term) -> tuple[Any, Family]:
    """With a key that goes by its priors and its values, since a function may be made afresh."""
    columns = sorted(piece.columns)
    priors = tuple(curves.parameters.scalars[at] for at in columns)

    def shapes(piece: Piece, probits: Array) -> Array:
        rows = np.tile(curves.parameters.middle, (len(probits), 1))
        for column, prior, own in zip(columns, priors, probits.T, strict=True):
            rows[:, column] = prior.from_score(own)
        return piece.shape(rows)

    everywhere = replace(piece, split=replace(piece.split, term=whole))
    family = Family(len(columns), partial(shapes, piece), partial(shapes, everywhere))
    return (priors, family.sampled(even_probits(3, len(columns))).tobytes()), family


def _on_nodes(curves: Curves, bases: list[Basis]) -> Curves:
    """The first node stands twice, to carry the part of the data that no shape can reach."""
    found = _at(curves, [np.append(each.nodes, each.nodes[0]) for each in bases])
    pairs = [_projected(s.data, basis) for s, basis in zip(curves.series, bases, strict=True)]
    found.stand_for(np.concatenate([y for y, _ in pairs]), [whitener for _, whitener in pairs])
    return found


def _projected(data: Data, basis: Basis) -> tuple[Array, Array]:
    """Values at the nodes and their whitening matrix, with which any curve has the data's χ²."""
    cardinal, y = whiten(data, basis.cardinal), whiten(data, data.y)
    gram = cardinal @ cardinal.T
    fitted = np.zeros(len(gram))
    for _ in range(2):  # the second pass wins back the digits that the normal equations lose
        fitted += np.linalg.solve(gram, cardinal @ (y - fitted @ cardinal))
    whitener = np.zeros((len(gram) + 1,) * 2)
    whitener[:-1, :-1] = np.linalg.cholesky(gram)
    # Every curve is equal at the twin nodes. The data differ there by the rest of their χ².
    gap = np.abs(data.y).max() or 1.0
    whitener[[0, -1], -1] = np.array([-1, 1]) * np.linalg.norm(y - fitted @ cardinal) / gap
    return np.append(fitted, fitted[0] + gap), whitener
