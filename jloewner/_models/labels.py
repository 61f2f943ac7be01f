"""Evaluating a model on xarray objects. xarray is imported only when it is asked for."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._kernels.arrays import native
from .layout import Entry, leaves_of


def numeric_coordinate(values: Any) -> np.ndarray | None:
    """A coordinate as an array of numbers, also from an object or nullable dtype; else None."""
    array = native(values)
    if array.dtype.kind in "iufc":
        return array
    if array.dtype.kind != "O" or any(isinstance(x, str | bytes | bool) for x in array.flat):
        return None
    try:
        numbers = [np.nan if str(x) in ("None", "<NA>") else complex(x) for x in array.flat]
    except (TypeError, ValueError):
        return None
    array = np.array(numbers, complex).reshape(array.shape)
    return array if np.imag(array).any() else np.real(array)


def evaluate_labelled(model: Any, arguments: Sequence[Any]) -> Any:
    """The model at one DataArray, scalar or 1-D array per variable, broadcast by name."""
    try:
        import xarray as xr
    except ImportError as error:
        raise ImportError("`on_labels` needs xarray: `pip install xarray`.") from error

    arrays = [_as_labelled(xr, *pair) for pair in zip(model.names, arguments, strict=True)]
    try:
        arrays = xr.broadcast(*xr.align(*arrays, join="exact"))
    except ValueError as error:
        raise ValueError(
            "The arguments share a dimension, but differ in its length or labels. Rename it in "
            f"one of them to cross them, or use `xarray.align` to pair them. ({error})"
        ) from None
    dims = arrays[0].dims
    tables = [array.coords.to_dataset() for array in arrays]
    coordinates = xr.merge(tables, compat="minimal", join="exact").coords

    def labelled(entry: Entry, values: jax.Array, prefix: str) -> Any:
        axes = entry.axes or [(f"{prefix}_{at}", None) for at in range(len(entry.shape))]
        clash = {name for name, _ in axes} & set(dims)
        if clash:
            raise ValueError(f"The dimension {clash.pop()} is an axis of the output. Rename it.")
        array = xr.DataArray(np.array(values), dims=[*dims, *(name for name, _ in axes)])
        own = {name: list(labels) for name, labels in axes if labels is not None}
        return array.assign_coords(coordinates).assign_coords(own)

    values = model(*(array.values for array in arrays))
    layout = model._layout
    if layout is None or not layout.is_dict:
        entry = layout.entries[0] if layout else Entry((), model.output_shape, False)
        return labelled(entry, values, "output")
    leaves = dict(leaves_of(values, "The output"))
    pieces = [labelled(entry, leaves[entry.path], entry.label) for entry in layout.entries]
    return _as_datasets(xr, layout.nested(pieces))


def _as_labelled(xr: Any, name: str, value: Any) -> Any:
    numbers = numeric_coordinate(value)
    if numbers is None:
        raise TypeError(f"The argument {name} must hold numbers, got {np.asarray(value).dtype}.")
    if isinstance(value, xr.DataArray):
        return value.copy(data=numbers)
    if numbers.ndim > 1:
        raise ValueError(
            f"The argument {name} has shape {numbers.shape} and no names for its axes. Pass an "
            "`xarray.DataArray`."
        )
    return xr.DataArray(numbers, {name: numbers}, [name] * numbers.ndim)


def _as_datasets(xr: Any, part: dict[Any, Any]) -> Any:
    """A dict of arrays as a Dataset. A dict that holds dicts stays one."""
    if not any(isinstance(item, dict) for item in part.values()):
        return xr.Dataset(part)
    return {key: _as_datasets(xr, x) if isinstance(x, dict) else x for key, x in part.items()}
