"""Reading data files. The format comes from the content."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from os import PathLike
from typing import Any

from marglik.common.errors import MarglikError, suggestion
from marglik.common.remarks import Note
from marglik.model.data import Data
from marglik.readers.cleaning import reading_notes, to_data
from marglik.readers.formats import curves_in, matrix_in
from marglik.readers.raw import Layout, Raw

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read(
    path: str | PathLike[str],
    *,
    channel: int | str | None = None,
    columns: Sequence[str | int] | None = None,
    errors: str | float = "file",
    cov: str | PathLike[str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    by: str | int | None = None,
) -> Data:
    """Read a table, a workbook, an array, or an instrument's file.

    Points with a missing value or an error of 0 or less are dropped, with a warning that counts
    them. FCS lags come in seconds, with curves that decay to 0.

    Parameters
    ----------
    path : path
    channel : int or str, optional
        Which of several curves, spectra or sheets: its place from 0, or its name in `channels`.
        By default the first.
    columns : sequence of str or int, optional
        A table's x, y and perhaps sigma, by name or by place from 0.
    errors : {"file", "shrinkage", "scatter", "counts", "none"} or float
        The file's own errors, or the standard error of its repeated runs; a covariance from those
        runs; an estimate from the scatter of one curve; √N with the empty bins kept; no errors; or
        one standard error for all.
    cov : path, optional
        A file with the covariance, or with the correlation matrix of the errors in `path`.
    separator, decimal, encoding : str, optional
        For a text table that does not show them itself.
    by : str or int, optional
        The column whose values split a long table into channels.

    Returns
    -------
    Data

    Examples
    --------
    >>> np.savetxt("decay.txt", [[0, 1.0, 0.1], [1, 0.6, 0.1], [2, 0.4, 0.1]])
    >>> ml.read("decay.txt").y.tolist()
    [1.0, 0.6, 0.4]
    """
    layout = make_layout(columns, separator, decimal, encoding, by)
    raw = pick(curves_in(path, layout), channel, path)
    data = to_data(raw, errors, None if cov is None else matrix_in(cov, layout))
    dropped = [note for note in reading_notes(raw, errors) if note.kind == "dropped"]
    for text in (*dropped, *data.warnings):
        warnings.warn(f"{path}: {text}", stacklevel=2)
    return data


def channels(path: str | PathLike[str], *, by: str | int | None = None) -> list[str]:
    """The names of the curves, spectra or sheets in a file, for `read`'s `channel`.

    Parameters
    ----------
    path : path
    by : str or int, optional
        As for `read`.

    Returns
    -------
    list of str

    Examples
    --------
    >>> names = ml.channels("run.nxs")  # doctest: +SKIP
    >>> data = ml.read("run.nxs", channel=names[0])  # doctest: +SKIP
    """
    return [raw.label for raw in curves_in(path, make_layout(by=by))]


def make_layout(
    columns: Any = None,
    separator: Any = None,
    decimal: Any = None,
    encoding: Any = None,
    by: Any = None,
) -> Layout:
    if isinstance(columns, str):
        words = [word.strip() for word in columns.split(",")]
        columns = [int(word) if word.isdecimal() else word for word in words]
    if columns is not None and not (
        isinstance(columns, Sequence)
        and len(columns) in (2, 3)
        and all(isinstance(column, str | int) for column in columns)
    ):
        raise MarglikError(f"columns must name x, y and perhaps sigma, not {columns!r}.")
    separator = _SEPARATOR_NAMES.get(str(separator), separator)
    if separator is not None and not (isinstance(separator, str) and len(separator) == 1):
        raise MarglikError(f"separator must be one character, tab or space, not {separator!r}.")
    if decimal not in (None, ".", ","):
        raise MarglikError(f'decimal must be "." or ",", not {decimal!r}.')
    if not isinstance(by, str | int | None):
        raise MarglikError(f"by must name one column, not {by!r}.")
    return Layout(tuple(columns) if columns else None, separator, decimal, encoding, by)


def pick(curves: list[Raw], channel: Any, path: Any) -> Raw:
    raw = _chosen(curves, channel, path)
    if raw.failure:
        others = [each.label for each in curves if not each.failure][:10]
        advice = f" Or choose another sheet with channel= (--channel): {', '.join(others)}."
        raise MarglikError(f"Cannot read {path}, sheet {raw.label}: {raw.failure}{advice}")
    return raw


def _chosen(curves: list[Raw], channel: Any, path: Any) -> Raw:
    labels = [raw.label for raw in curves]
    if channel is None:
        return _first_of(curves, "The file", 0)
    if channel in labels:
        return curves[labels.index(channel)]
    for raw in (each for each in curves if channel in each.aliases):
        return raw
    if own := [raw for raw in curves if raw.part and raw.part == channel]:
        return _first_of(own, channel, labels.index(own[0].label))
    if isinstance(channel, Integral) and 0 <= int(channel) < len(curves):
        return curves[int(channel)]
    raise MarglikError(
        f"{path} has no channel {channel!r}: it has {len(curves)}, counted from 0. "
        + suggestion(channel, labels[:30])
    )


def _first_of(curves: list[Raw], holder: str, place: int) -> Raw:
    first = curves[0]
    text = f"{holder} holds {len(curves)} curves; this is channel {place}, {first.label}."
    return replace(first, notes=(Note("reading", text), *first.notes)) if curves[1:] else first
