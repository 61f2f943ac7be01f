"""Tables of runs as they really come: read and checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._kernels.arrays import AnyArray
from ..._models.display import abbreviated
from .checks import is_traced, numeric_array, on_host, real_if_possible

# Points that fill the box this thinly in some direction lie on a plane, but for rounding or jitter.
_FLAT = 1e-3
# A variable with a smaller share in every flat direction is not named as dependent.
_LEAST_SHARE = 0.01


def as_dict(table: Any) -> Any:
    """A data frame or a structured array as a dict of its columns; anything else as it is."""
    fields = getattr(getattr(table, "dtype", None), "names", None)
    keys = getattr(table, "columns", fields)
    return table if keys is None else {key: table[key] for key in keys}


def read_points(points: Any) -> dict[Any, AnyArray]:
    """One column per variable, each in its own dtype. Those of a matrix are keyed by position."""
    points = as_dict(points)
    if not isinstance(points, Mapping):
        matrix = on_host(numeric_array(points, "`points`"))
        if matrix.ndim not in (1, 2):
            raise ValueError(
                "`points` must have one row per sample and one column per variable, got shape "
                f"{matrix.shape}. For samples on a grid, pass its axes as `grid`."
            )
        points = dict(enumerate(matrix.T if matrix.ndim == 2 else [matrix]))
    if not points:
        raise ValueError("`points` has no column.")
    columns = {}
    for key, given in points.items():
        label = f"Column {key!r} of `points`"
        column = on_host(numeric_array(given, label))
        if column.ndim != 1:
            raise ValueError(f"{label} must be 1-D, got shape {column.shape}.")
        columns[key] = column if is_traced(column) else real_if_possible(column)
    return columns


def check_rows(shape: tuple[int, ...], columns: Mapping[Any, AnyArray]) -> None:
    """`values`, of this shape, must have a row for each point."""
    if not shape or 0 in shape:
        raise ValueError(f"`values` must have one entry per row of `points`, got shape {shape}.")
    for key, column in columns.items():
        if len(column) != shape[0]:
            advice = ""
            if len(columns) == shape[0]:
                advice = " `points` looks transposed: it takes one row per sample."
            elif len(column) in shape[1:]:
                advice = " Its rows must be along its first axis."
            raise ValueError(
                f"The lengths differ: column {key!r} of `points` has {len(column):,} rows, but "
                f"`values` has shape {shape}.{advice}"
            )


def flatness_notice(columns: Sequence[np.ndarray], names: Sequence[str]) -> str | None:
    """What to tell the user if the points lie on a line or plane across the box."""
    free = [at for at, column in enumerate(columns) if (column != column[0]).any()]
    if len(free) < 2:
        return None
    matrix = np.column_stack([columns[at] - columns[at].mean() for at in free])
    matrix /= np.abs(matrix).max(axis=0)
    triangle = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0), mode="r")
    _, singular, right = np.linalg.svd(triangle)
    rank = int(np.count_nonzero(singular > _FLAT))
    if rank == len(free):
        return None
    shares = np.abs(right[rank:]).max(axis=0)
    tied = np.array(names)[free][shares > _LEAST_SHARE]
    return (
        f"The points lie on a {'line' if rank == 1 else 'plane'}: {abbreviated(tied)} are linearly "
        "dependent, so the samples say nothing about the model off it. Drop a dependent column, "
        "or vary it on its own."
    )
