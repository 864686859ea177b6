"""Reading a curve as features, such as lines, that can be moved or left out one at a time."""

from dataclasses import dataclass, replace

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.model.batched import probe_values, same_values
from marglik.model.curve.curves import Curves
from marglik.model.curve.linearity import SplitTerm, find_linear


@dataclass(frozen=True, eq=False)
class Piece:
    """What one amplitude multiplies in one term; without an amplitude, the rest of that term."""

    split: SplitTerm
    amplitude: int | None
    #: The non-linear columns that change it.
    columns: frozenset[int]

    def shape(self, values: Array) -> Array:
        """The piece at unit amplitude, over the points of its term."""
        split, values = self.split, values.copy()
        values[:, split.linear] = 0.0
        if self.amplitude is None:
            return split.term.evaluate(values)
        offset = split.term.evaluate(values) if split.has_offset else 0.0
        values[:, self.amplitude] = unit = split.units[split.linear.index(self.amplitude)]
        found = split.term.evaluate(values)
        return (found - offset) / unit if split.has_offset or unit != 1 else found


@dataclass(frozen=True, eq=False)
class Feature:
    """Pieces that move together, and the non-linear columns that move them and nothing else."""

    pieces: tuple[Piece, ...]
    columns: list[int]
    #: An amplitude for each piece, if at 0 they take this feature away and no other; else empty.
    amplitudes: list[int]
    points: int

    @property
    def shared(self) -> list[int]:
        """Columns that move it together with other features."""
        return sorted({at for piece in self.pieces for at in piece.columns} - {*self.columns})

    def shapes(self, values: Array) -> Array:
        """As (rows, shapes, points): one for each amplitude, or else the feature as it stands."""
        rows = self.pieces[0].split.term.rows
        if len(self.pieces) == len(self.amplitudes) == 1 and rows.stop - rows.start == self.points:
            return self.pieces[0].shape(values)[:, None]
        found = np.zeros((len(values), max(1, len(self.amplitudes)), self.points))
        for index, piece in enumerate(self.pieces):
            shape = piece.shape(values)
            if piece.amplitude is not None and not self.amplitudes:
                shape = shape * values[:, [piece.amplitude]]
            found[:, index if self.amplitudes else 0, piece.split.term.rows] += shape
        return found

    def contribution(self, values: Array) -> Array:
        """What it adds to the curve at one row of values."""
        shapes = self.shapes(values[None])[0]
        return values[self.amplitudes] @ shapes if self.amplitudes else shapes[0]


def find_features(curves: Curves) -> list[Feature]:
    """Non-linear columns that change the same pieces belong to one feature."""
    pieces = pieces_of(curves)
    columns_of: dict[frozenset[int], list[int]] = {}
    for column in sorted({at for piece in pieces for at in piece.columns}):
        moved = frozenset(index for index, piece in enumerate(pieces) if column in piece.columns)
        columns_of.setdefault(moved, []).append(column)
    every = [piece.amplitude for piece in pieces]
    features = []
    for moved, columns in columns_of.items():
        own = tuple(pieces[index] for index in sorted(moved))
        amplitudes = [
            a for piece in own if (a := piece.amplitude) is not None and every.count(a) == 1
        ]
        alone = len(amplitudes) == len(own) and not any(other < moved for other in columns_of)
        features.append(Feature(own, columns, amplitudes if alone else [], len(curves.y)))
    return features


def pieces_of(curves: Curves) -> list[Piece]:
    if "pieces" not in curves.memo:
        with tally.counting() as calls:
            curves.memo["pieces"] = _pieces(curves), calls
    pieces, calls = curves.memo["pieces"]
    tally.include(calls)  # every run that uses them is charged alike
    return pieces


def _pieces(curves: Curves) -> list[Piece]:
    # Amplitudes under any prior count here. Those that are solved for go first, as in a product
    # only one factor's can be linear.
    scalars, linearity = curves.parameters.scalars, curves.linearity
    rest = [int(at) for at in curves.curve_columns if not (linearity and scalars[at].gaussian)]
    if rest:
        linearity = find_linear(curves.terms, curves.parameters, curves.y, rest, linearity)
    whole = [SplitTerm(term, [], np.ones(0), has_offset=True) for term in curves.terms]
    probes, pieces = probe_values(curves.parameters, 8), []
    for split in linearity.splits if linearity else whole:
        columns = frozenset(split.term.columns.tolist()) - {*split.linear}
        amplitudes = [*split.linear, None] if split.has_offset else split.linear
        found = [Piece(split, amplitude, columns) for amplitude in amplitudes]
        pieces += [_narrowed(piece, probes) for piece in found] if len(found) > 1 else found
    return pieces


def _narrowed(piece: Piece, probes: Array) -> Piece:
    """With only the columns that are seen to change it."""
    here, elsewhere = np.split(probes, 2)
    shapes, columns = piece.shape(here), set()
    error = piece.split.term.error if piece.amplitude is None else np.inf  # shapes have no unit
    for column in piece.columns:
        moved = here.copy()
        moved[:, column] = elsewhere[:, column]
        if not same_values(piece.shape(moved), shapes, 1e-6, error):
            columns.add(column)
    return replace(piece, columns=frozenset(columns))
