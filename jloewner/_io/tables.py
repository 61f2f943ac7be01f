"""Rows of samples to values on a grid."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Int

from .._kernels.warnings import FitWarning
from .columns import read_columns

# Rows that fill less of their grid are scattered samples.
_LEAST_FILLED = 0.5
# A table that fills this much of its grid as it stands has no jitter to merge.
_COMPLETE = 0.9
# Coordinates are one level when they are this close, against the way to the next level and
# against their own size.
_JITTER = 0.02
_JITTER_OF_A_CONSTANT = 1e-7

# One integer for each row of the table: its number, or its place on the grid.
RowIntegers = Int[np.ndarray, " rows"]


def from_table(
    table: Any, inputs: Iterable[str] | str, outputs: Iterable[str] | str, *, named: bool = False
) -> tuple[Any, Any]:
    """Arrange rows, in any order, as `(values, grid)` for `fit`.

    Coordinates that differ only by jitter are merged at their median, with a warning. Grid points
    without a row become NaN, which `fit` leaves out. Blank rows are skipped. Messages count rows
    from 0, by position.

    Args:
        table: a pandas or Polars frame, a dict of columns, or a structured array.
        inputs: the columns of the variables, in the grid's order.
        outputs: one column for scalar values, or a list of them for a last axis of outputs.
        named: return the grid, and a list of outputs, as dicts by column. The model then takes
            its arguments by these names, and returns a dict.

    Example:
        >>> import jloewner as jl
        >>> rows = {"x": [1, 0, 1, 0], "y": [5, 5, 7, 7], "f": [6, 5, 8, 7]}
        >>> values, grid = jl.from_table(rows, ["x", "y"], "f")
        >>> values.tolist(), [axis.tolist() for axis in grid]
        ([[5.0, 7.0], [6.0, 8.0]], [[0.0, 1.0], [5.0, 7.0]])
    """
    is_scalar = _is_one_name(outputs)
    inputs = _listed(inputs)
    outputs = _listed(outputs)
    if not inputs or not outputs:
        raise ValueError("`inputs` and `outputs` must each name a column.")
    columns = read_columns(table, [*inputs, *outputs])
    is_blank = np.isnan(list(columns.values())).all(axis=0)
    rows = np.flatnonzero(~is_blank)
    columns = {name: column[rows] for name, column in columns.items()}
    _check_filled(columns, inputs, rows)
    grid, places = _grid({name: columns[name] for name in inputs}, rows)
    shape = tuple(map(len, grid))
    flat = np.ravel_multi_index(tuple(places), shape)
    values = {name: _scatter(name, columns[name], flat, shape, rows) for name in outputs}
    for name, axis, place in zip(inputs, grid, places, strict=True):
        shift = np.abs(columns[name] - axis[place]).max()
        if shift:
            merged = f"merged jitter of up to {shift:.2g} into {len(axis)} levels"
            warnings.warn(f"Column {name!r}: {merged}.", FitWarning, stacklevel=2)
    if named:
        grid = {str(name): axis for name, axis in zip(inputs, grid, strict=True)}
    if is_scalar:
        return values[outputs[0]], grid
    return values if named else np.stack(list(values.values()), axis=-1), grid


def _check_filled(
    columns: dict[str, np.ndarray], inputs: list[Any], row_numbers: RowIntegers
) -> None:
    """Each column must hold some number, and those of `inputs` one in every row."""
    for name, column in columns.items():
        if np.isnan(column).all():
            raise ValueError(f"Column {name!r} is empty: it holds no number.")
        if name in inputs:
            blank = row_numbers[~np.isfinite(column)]
            if len(blank):
                raise ValueError(f"Column {name!r} has no finite coordinate in row {blank[0]}.")


def _listed(names: Any) -> list[Any]:
    return [names] if _is_one_name(names) else list(names)


def _is_one_name(names: Any) -> bool:
    return isinstance(names, str) or not isinstance(names, Iterable)


def _grid(
    columns: dict[str, np.ndarray], row_numbers: RowIntegers
) -> tuple[list[np.ndarray], list[RowIntegers]]:
    """Each input's levels, and each row's place among them."""
    levels = [np.unique(column, return_inverse=True) for column in columns.values()]
    distinct_rows = len(np.unique([place for _, place in levels], axis=1).T)
    if distinct_rows < _COMPLETE * math.prod(len(axis) for axis, _ in levels):
        levels = [_merged(column) for column in columns.values()]
    grid = [axis for axis, _ in levels]
    places = [place for _, place in levels]
    if distinct_rows < _LEAST_FILLED * math.prod(map(len, grid)):
        # The example is the rarest level of the column that has the most.
        longest = int(np.argmax([len(axis) for axis in grid]))
        name = list(columns)[longest]
        axis, place = levels[longest]
        row = int(np.bincount(place)[place].argmin())
        raise ValueError(
            f"The rows are scattered, not on a grid: {len(place):,} rows give column {name!r} "
            f"{len(axis):,} levels, such as {columns[name][row]} in row {row_numbers[row]}, and "
            "fill under half of the grid. Fit them as they are: `jl.fit(values, points=rows)`, "
            "with the output columns as `values` and the input columns as `rows`."
        )
    return grid, places


def _merged(column: np.ndarray) -> tuple[np.ndarray, RowIntegers]:
    # Around zero there is no size to go by. But the low end of a logarithmic axis has the rows of
    # several levels, and jitter only those of one, which a first pass tells.
    rows_per_level = np.bincount(_levels(column, most_rows_at_zero=0)).max()
    place = _levels(column, most_rows_at_zero=1.5 * rows_per_level)
    order = np.lexsort((column, place))
    counts = np.bincount(place)
    medians = order[np.cumsum(counts) - (counts + 1) // 2]
    return column[medians], place


def _levels(column: np.ndarray, most_rows_at_zero: float) -> RowIntegers:
    """Split the sorted coordinates at their widest gaps, until each run is jitter or one value."""
    distinct, place, counts = np.unique(column, return_inverse=True, return_counts=True)
    gaps = np.concatenate([[np.inf], np.abs(np.diff(distinct)), [np.inf]])
    starts = []
    pending = [(0, len(distinct))]
    while pending:
        start, end = pending.pop()
        width = abs(distinct[end - 1] - distinct[start])
        size = np.abs(distinct[start:end]).min()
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
    name: str, column: np.ndarray, flat: RowIntegers, shape: tuple, row_numbers: RowIntegers
) -> Any:
    """One output on the grid, from each row's `flat` place in it."""
    values = np.full(shape, np.nan, column.dtype)
    rows = np.flatnonzero(np.isfinite(column))
    _, first, inverse = np.unique(flat[rows], return_index=True, return_inverse=True)
    twins = rows[first[inverse]]
    slack = 64 * np.finfo(column.dtype).eps * np.abs(column[rows]).max(initial=0)
    clashes = np.flatnonzero(np.abs(column[rows] - column[twins]) > slack)
    if len(clashes):
        row = rows[clashes[0]]
        twin = twins[clashes[0]]
        raise ValueError(
            f"Row {row_numbers[row]} repeats the point of row {row_numbers[twin]}, but column "
            f"{name!r} conflicts: {column[row]} against {column[twin]}. Drop or average the "
            "duplicates, or add the input that tells them apart."
        )
    values.flat[flat[rows]] = column[twins]
    return values
