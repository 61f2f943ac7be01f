"""Tables of runs as they really come: read and checked."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Inexact

from .._models.display import abbreviated
from .._models.variables import checked_names
from .black_box import BlackBox
from .checks import is_traced, numeric_array

Columns = Sequence[Inexact[np.ndarray, " m"]]

# Points that fill the box this thinly in some direction lie on a plane, but for rounding or jitter.
_FLAT = 1e-3


def read_table(
    values: Any, points: Any, names: Iterable[str] | None
) -> tuple[np.ndarray, list[np.ndarray], tuple[str, ...]]:
    """The values, one column per variable in its own dtype, and the variables' names."""
    if callable(values) or isinstance(values, BlackBox):
        raise TypeError(
            "With `points`, `values` holds the results there. A function takes `bounds`."
        )
    if is_traced(values := numeric_array(values, "`values`")):
        raise TypeError("`jl.fit` chooses shapes, so `values` cannot be traced.")
    return np.asarray(values), *_read_points(points, values.shape, names)


def _read_points(
    points: Any, shape: tuple[int, ...], names: Iterable[str] | None
) -> tuple[list[np.ndarray], tuple[str, ...]]:
    if not shape or 0 in shape:
        raise ValueError(
            f"`values` must have one entry for each row of `points`, got shape {shape}."
        )
    fields = getattr(getattr(points, "dtype", None), "names", None)
    keys = list(points) if isinstance(points, Mapping) else getattr(points, "columns", fields)
    if keys is None:
        columns = list(_as_matrix(points, shape).T)
        return _checked_columns(columns, checked_names(names, len(columns)), shape)
    keys = list(keys)
    if not keys:
        raise ValueError("`points` has no column.")
    columns = [numeric_array(points[key], f"Column {key!r} of `points`") for key in keys]
    own = tuple(keys) if all(isinstance(key, str) for key in keys) else None
    names = checked_names(own if names is None else names, len(keys))
    if own and names != own and set(names) & set(own):
        raise ValueError(f"`names` is {names}, but `points` names the variables {own}.")
    return _checked_columns(columns, names, shape)


def _as_matrix(points: Any, shape: tuple[int, ...]) -> Any:
    matrix = numeric_array(points, "`points`")
    matrix = matrix if is_traced(matrix) else np.asarray(matrix)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise ValueError(
            f"`points` must have one row per sample and one column per variable, got shape "
            f"{matrix.shape}. For samples on a grid, pass its axes as `grid`."
        )
    if len(matrix) != shape[0] == matrix.shape[1]:
        raise ValueError(
            f"`points` has shape {matrix.shape}, but `values` has {shape[0]} rows: `points` looks "
            "transposed. It takes one row per sample, as `np.column_stack` makes."
        )
    return matrix


def _checked_columns(
    columns: list[Any], names: tuple[str, ...], shape: tuple[int, ...]
) -> tuple[list[np.ndarray], tuple[str, ...]]:
    for name, column in zip(names, columns, strict=True):
        if is_traced(column):
            raise TypeError("`jl.fit` chooses shapes, so `points` cannot be traced.")
        if column.ndim != 1:
            raise ValueError(f"Column {name!r} of `points` must be 1-D, got shape {column.shape}.")
        if len(column) != shape[0]:
            advice = " Its rows must be along its first axis." * (len(column) in shape[1:])
            raise ValueError(
                f"The lengths differ: column {name!r} of `points` has {len(column):,} rows, but "
                f"`values` has shape {shape}.{advice}"
            )
    columns = [np.asarray(column) for column in columns]
    # One complex variable makes a whole array complex.
    return [c if np.any(np.imag(c[np.isfinite(c)])) else np.real(c) for c in columns], names


def flatness_notice(columns: Columns, names: Sequence[str]) -> str | None:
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
    tied = [
        names[at] for at, part in zip(free, np.abs(right[rank:]).max(0), strict=True) if part > 0.01
    ]
    return (
        f"The points lie on a {'line' if rank == 1 else 'plane'}: {abbreviated(tied)} are linearly "
        "dependent, so the samples say nothing about the model off it. Drop a dependent column, "
        "or vary it on its own."
    )
