"""xarray's DataArray, read without importing xarray."""

from typing import Any

import numpy as np


def is_labelled(source: Any) -> bool:
    return hasattr(source, "dims") and hasattr(source, "coords")


def unlabelled(array: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The values and the named grid.

    A dimension with a numeric coordinate is a variable. One with labels, or with no coordinate,
    is an axis of the output, and moves behind the variables.
    """
    if hasattr(array, "data_vars"):
        raise TypeError("`values` is a Dataset. Pick one of its arrays, or use `.to_dataarray()`.")
    kinds = {dim: array.coords[dim].dtype.kind for dim in array.dims if dim in array.coords}
    for dim, kind in kinds.items():
        if kind in "mM":
            raise TypeError(f"The coordinate {dim} of `values` holds times. Convert it to numbers.")
    variables = [dim for dim, kind in kinds.items() if kind in "iufc"]
    if not variables:
        raise ValueError(f"No dimension of `values`, {array.dims}, has a numeric coordinate.")
    grid = {str(dim): np.asarray(array.coords[dim]) for dim in variables}
    return np.asarray(array.transpose(*variables, ...)), grid
