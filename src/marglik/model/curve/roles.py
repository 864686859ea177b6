"""What each parameter of a curve describes: a line, all lines, the noise or the background."""

from collections.abc import Iterable
from dataclasses import dataclass

from marglik.model.curve.curves import Curves
from marglik.model.curve.features import find_features, pieces_of

#: The names of one line's own parameters.
Line = tuple[str, ...]


@dataclass(frozen=True)
class Roles:
    """The names of a curve's parameters, each under one role."""

    lines: tuple[Line, ...] = ()
    #: Those that shape several lines, and the sizes of terms that only they shape.
    shared: tuple[str, ...] = ()
    noise: tuple[str, ...] = ()
    #: The coefficients of terms whose shape no parameter changes.
    background: tuple[str, ...] = ()
    #: For each repeat, the places among `lines` of its copies.
    repeats: tuple[tuple[int, ...], ...] = ()


def roles_of(curves: Curves) -> Roles:
    """Return the roles, from the curve's repeats and from what each parameter is seen to change."""
    labels, lines, repeats = curves.parameters.labels, list[list[int]](), []
    for group in _outermost_repeats(curves):
        repeats.append(tuple(range(len(lines), len(lines) + len(group))))
        lines += group
    lines += _other_lines(curves, lines)
    in_curve, in_lines = {*curves.curve_columns.tolist()}, {at for line in lines for at in line}
    pieces = pieces_of(curves)
    shaped = {at for piece in pieces if piece.columns for at in (piece.amplitude, *piece.columns)}

    def names(columns: Iterable[int]) -> tuple[str, ...]:
        return tuple(labels[at] for at in sorted(columns))

    return Roles(
        tuple(map(names, lines)),
        shared=names(at for at in in_curve - in_lines if at in shaped),
        noise=names({*range(len(labels))} - in_curve),
        background=names(at for at in in_curve - in_lines if at not in shaped),
        repeats=tuple(repeats),
    )


def _outermost_repeats(curves: Curves) -> list[list[list[int]]]:
    """The columns of each line of each repeat that no other holds, in the parameters' order."""
    found: list[list[list[int]]] = []
    taken: set[int] = set()
    for group in reversed(curves.names.lines):  # an inner repeat comes before its outer one
        lines = [curves.parameters.indices(line).tolist() for line in group]
        if (columns := {at for line in lines for at in line}) and not columns & taken:
            found.append(lines)
            taken |= columns
    return sorted(found)


def _other_lines(curves: Curves, declared: list[list[int]]) -> list[list[int]]:
    """The columns of each feature outside the repeats that holds no other feature."""
    features, taken = find_features(curves), {at for line in declared for at in line}
    return [
        columns
        for each in features
        if not taken & {*(columns := each.amplitudes + each.columns)}
        and not any({*other.pieces} < {*each.pieces} for other in features)
    ]
