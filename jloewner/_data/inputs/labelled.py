"""xarray's DataArray and Dataset, read without importing xarray."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._models.labels import numeric_coordinate
from ..._models.layout import Entry, LabelledAxis, Layout, joined, leaves_of, subscripts

# Attributes of dates, times, durations and intervals.
_NO_NUMBERS = ("year", "hour", "total_seconds", "mid")


def is_labelled(source: Any) -> bool:
    """Whether it is a DataArray, a Dataset, or a dict of those."""
    if hasattr(source, "dims") and hasattr(source, "coords"):
        return True
    return isinstance(source, Mapping) and bool(source) and all(map(is_labelled, source.values()))


def labelled_samples(source: Any) -> tuple[np.ndarray, dict[str, np.ndarray], Layout | None]:
    """The values, the named grid, and the names and labels of the outputs if they have any.

    A dimension with a numeric coordinate is a variable. One with labels, or with no coordinate,
    is an axis of the output, and moves behind the variables. A Dataset is a dict of its arrays.
    """
    arrays = dict(leaves_of(source, "`values`"))
    grid = _shared_grid(arrays)
    arrays = {path: array.transpose(*grid, ...) for path, array in arrays.items()}
    output_axes = [
        tuple(_output_axis(array, dim) for dim in array.dims[len(grid) :])
        for array in arrays.values()
    ]
    numbers = {path: _numbers(array) for path, array in arrays.items()}
    named = {str(dim): points for dim, points in grid.items()}
    if not isinstance(source, Mapping):
        values = numbers[()]
        entry = Entry(path=(), shape=values.shape[len(grid) :], is_real=False, axes=output_axes[0])
        layout = Layout((entry,)) if entry.axes else None
        return values, named, layout
    values, layout = joined(numbers, len(grid), "`values`")
    pairs = zip(layout.entries, output_axes, strict=True)
    return values, named, Layout(tuple(entry._replace(axes=axes) for entry, axes in pairs))


def _shared_grid(arrays: Mapping[Any, Any]) -> dict[Any, np.ndarray]:
    """The grid of the first array, which the others must have too."""
    grids = {path: _grid(array, f"`values`{subscripts(path)}") for path, array in arrays.items()}
    first, grid = next(iter(grids.items()))
    for path, other in grids.items():
        is_same = set(other) == set(grid) and all(
            np.array_equal(other[dim], grid[dim], equal_nan=True) for dim in grid
        )
        if not is_same:
            raise ValueError(
                f"`values`{subscripts(path)} and {subscripts(first)} are not on one grid: their "
                "numeric coordinates differ. Fit them apart."
            )
    return grid


def _numbers(array: Any) -> np.ndarray:
    values = np.asarray(array)
    numbers = values if values.dtype.kind == "b" else numeric_coordinate(values)
    if numbers is None:
        raise TypeError(f"`values` must hold numbers, got dtype {values.dtype}.")
    return numbers


def _grid(array: Any, label: str) -> dict[Any, np.ndarray]:
    grid = {}
    for dim in array.dims:
        if dim not in array.coords:
            continue
        coordinate = np.asarray(array.coords[dim])
        if _holds_times_or_intervals(coordinate):
            raise TypeError(
                f"The coordinate {dim} of {label} holds intervals, times or periods. Convert it to "
                "numbers, such as midpoints, or days since the first."
            )
        numbers = numeric_coordinate(coordinate)
        if numbers is not None:
            grid[dim] = numbers
    if not grid:
        raise ValueError(f"No dimension of {label}, {array.dims}, has a numeric coordinate.")
    return grid


def _holds_times_or_intervals(coordinate: np.ndarray) -> bool:
    if coordinate.dtype.kind == "O":
        return any(hasattr(item, name) for item in coordinate.tolist() for name in _NO_NUMBERS)
    return coordinate.dtype.kind in "mM"


def _output_axis(array: Any, dim: Any) -> LabelledAxis:
    if dim not in array.coords:
        return str(dim), None
    labels = np.asarray(array.coords[dim]).tolist()
    return str(dim), tuple(label if isinstance(label, bool) else str(label) for label in labels)
