"""Rows of samples to values on a grid."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Inexact, Int

from .._kernels.warnings import FitWarning

_LEAST_FILLED = 0.5
# A table that fills this much of its grid as it stands has no jitter to merge.
_COMPLETE = 0.9
# Coordinates are one level when they are this close, against the way to the next level and
# against their own size.
_JITTER = 0.02
_JITTER_OF_A_CONSTANT = 1e-7
_BLANKS = ("", "None", "<NA>")


def from_table(
    table: Any, inputs: Sequence[str] | str, outputs: Sequence[str] | str
) -> tuple[Inexact[np.ndarray, "..."], list[np.ndarray]]:
    """Arrange rows, in any order, as `(values, grid)` for `fit`.

    Coordinates that differ only by jitter are merged at their median, with a warning. Grid points
    without a row become NaN, which `fit` leaves out. Messages count rows from 0, by position.

    Args:
        table: a pandas or Polars frame, a dict of columns, or a structured array.
        inputs: the columns of the variables, in the grid's order.
        outputs: one column for scalar values, or a list of them for a last axis of outputs.

    Example:
        >>> import jloewner as jl
        >>> rows = {"x": [1, 0, 1, 0], "y": [5, 5, 7, 7], "f": [6, 5, 8, 7]}
        >>> values, grid = jl.from_table(rows, ["x", "y"], "f")
        >>> values.tolist(), [axis.tolist() for axis in grid]
        ([[5.0, 7.0], [6.0, 8.0]], [[0.0, 1.0], [5.0, 7.0]])
    """
    is_scalar = not isinstance(outputs, list | tuple)
    inputs = [inputs] if isinstance(inputs, str) else list(inputs)
    outputs = [outputs] if is_scalar else list(outputs)  # pyright: ignore[reportAssignmentType]
    if not inputs or not outputs or len({*inputs, *outputs}) < len(inputs) + len(outputs):
        raise ValueError("`inputs` and `outputs` must each name a column, and no column twice.")
    columns = {name: _column(table, name) for name in (*inputs, *outputs)}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        raise ValueError(f"The columns must be equally long and not empty, got {lengths}.")
    for name in inputs:
        if len(blank := np.flatnonzero(~np.isfinite(columns[name]))):
            raise ValueError(f"Column {name!r} has no finite coordinate in row {blank[0]}.")
    grid, places = _grid({name: columns[name] for name in inputs})
    values = _scatter({name: columns[name] for name in outputs}, places, tuple(map(len, grid)))
    for name, axis, place in zip(inputs, grid, places, strict=True):
        if shift := np.abs(columns[name] - axis[place]).max():
            message = (
                f"Column {name!r}: merged jitter of up to {shift:.2g} into {len(axis)} levels."
            )
            warnings.warn(message, FitWarning, stacklevel=2)
    return values[..., 0] if is_scalar else values, grid


def _column(table: Any, name: str) -> Inexact[np.ndarray, " rows"]:
    if hasattr(table, "columns"):
        known = list(table.columns)
    else:
        known = list(
            getattr(getattr(table, "dtype", None), "names", None) or getattr(table, "keys", list)()
        )
    if not known:
        raise TypeError("`table` must be a data frame, a dict of columns or a structured array.")
    if name not in known:
        raise ValueError(f"`table` has no column {name!r}; it has {known}.")
    given = table[name]
    column = np.asarray(given.tolist() if np.ma.is_masked(given) else given)
    if column.ndim != 1:
        raise ValueError(f"Column {name!r} must be 1-D, got shape {column.shape}.")
    if column.dtype.kind in "fc":
        return column
    if column.dtype.kind in "iub":
        return column.astype(float)
    parsed = np.array([_number(entry, name, row) for row, entry in enumerate(column)], complex)
    return parsed if np.imag(parsed).any() else np.real(parsed)


def _number(entry: Any, name: str, row: int) -> complex:
    text = (entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry)).strip()
    try:
        return math.nan if text in _BLANKS else complex(text)
    except ValueError:
        raise ValueError(f"Column {name!r} has {text!r} in row {row}, not a number.") from None


def _grid(
    columns: dict[str, np.ndarray],
) -> tuple[list[np.ndarray], list[Int[np.ndarray, " rows"]]]:
    """Each input's levels, and each row's place among them."""
    levels = [np.unique(column, return_inverse=True) for column in columns.values()]
    distinct_rows = len(np.unique([place for _, place in levels], axis=1).T)
    if distinct_rows < _COMPLETE * math.prod(len(axis) for axis, _ in levels):
        levels = [_merged(column) for column in columns.values()]
    grid, places = [axis for axis, _ in levels], [place for _, place in levels]
    if distinct_rows < _LEAST_FILLED * math.prod(map(len, grid)):
        name, (axis, place) = max(zip(columns, levels, strict=True), key=lambda e: len(e[1][0]))
        row = int(np.bincount(place)[place].argmin())
        raise ValueError(
            f"The rows are scattered, not on a grid: {len(place):,} rows give column {name!r} "
            f"{len(axis):,} levels, such as {columns[name][row]} in row {row}, and fill under half "
            "of the grid. Sample on a tensor grid, or round the coordinates to their levels."
        )
    return grid, places


def _merged(column: np.ndarray) -> tuple[np.ndarray, Int[np.ndarray, " rows"]]:
    # Around zero there is no size to go by. But the low end of a logarithmic axis has the rows of
    # several levels, and jitter only those of one, which a first pass tells.
    place = _levels(column, 1.5 * np.bincount(_levels(column, 0)).max())
    order, counts = np.lexsort((column, place)), np.bincount(place)
    return column[order[np.cumsum(counts) - (counts + 1) // 2]], place


def _levels(column: np.ndarray, most_rows_at_zero: float) -> Int[np.ndarray, " rows"]:
    """Split the sorted coordinates at their widest gaps, until each run is jitter or one value."""
    distinct, place, counts = np.unique(column, return_inverse=True, return_counts=True)
    gaps = np.concatenate([[np.inf], np.abs(np.diff(distinct)), [np.inf]])
    starts, pending = [], [(0, len(distinct))]
    while pending:
        start, end = pending.pop()
        width, size = abs(distinct[end - 1] - distinct[start]), np.abs(distinct[start:end]).min()
        room = min(gaps[start], gaps[end])
        if room == np.inf:
            room = _JITTER_OF_A_CONSTANT * size
        elif counts[start:end].sum() > most_rows_at_zero:
            room = min(room, size)
        if width <= _JITTER * room:
            starts.append(start)
        else:
            cut = start + 1 + int(gaps[start + 1 : end].argmax())
            pending += [(start, cut), (cut, end)]
    return np.searchsorted(np.sort(starts), place, side="right") - 1


def _scatter(
    columns: dict[str, np.ndarray], places: Sequence[np.ndarray], shape: tuple[int, ...]
) -> Inexact[np.ndarray, "*grid outputs"]:
    flat = np.ravel_multi_index(tuple(places), shape)
    values = np.full((math.prod(shape), len(columns)), np.nan, np.result_type(*columns.values()))
    for output, (name, column) in enumerate(columns.items()):
        rows = np.flatnonzero(np.isfinite(column))
        _, first, inverse = np.unique(flat[rows], return_index=True, return_inverse=True)
        twins = rows[first[inverse]]
        slack = 64 * np.finfo(column.dtype).eps * np.abs(column[rows]).max(initial=0)
        if len(clashes := np.flatnonzero(np.abs(column[rows] - column[twins]) > slack)):
            row, twin = rows[clashes[0]], twins[clashes[0]]
            raise ValueError(
                f"Row {row} repeats the point of row {twin}, but column {name!r} conflicts: "
                f"{column[row]} against {column[twin]}. Drop or average the duplicates, or add "
                "the input that tells them apart."
            )
        values[flat[rows], output] = column[twins]
    return values.reshape(*shape, len(columns))
