"""One output of a model beside the data or function that it stands for, ready to be drawn."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data.inputs.checks import check_leading_shape, flat_outputs
from .._data.inputs.labelled import is_labelled, labelled_samples
from .._data.inputs.table import as_dict, check_rows, read_points
from .._data.sources.black_box import BlackBox
from .._data.sources.sampler import CompiledFunction
from .._models.base import Model, require_model
from .._models.display import abbreviated
from .._models.layout import Layout, Output, find_output
from .._models.variables import axis_index, bind_grid
from .rulers import across_box, ruler_of


class Selected(NamedTuple):
    """One of a model's outputs: its place among all of them, and its name to start a label with."""

    model: Model
    place: int
    prefix: str

    def at(self, *point: Any) -> np.ndarray:
        # A picture shows the extrapolation in place of NaN, as an endless margin does.
        box = self.model._box
        if box is not None:
            box = np.array(box)
            box[:, 3:] = np.inf
        values = np.asarray(self.model._at([np.asarray(x) * 1.0 for x in point], box))
        return self.of(values, values.ndim - len(self.model.output_shape))

    def of(self, values: np.ndarray, leading: int, layout: Layout | None = None) -> np.ndarray:
        """This output among `values`, which may list a dict's entries in another order."""
        flat = values.reshape(*values.shape[:leading], -1)
        own = self.model._layout
        if own and own.is_dict and layout and layout.is_dict:
            if set(layout.places) != set(own.places):
                raise ValueError(f"`values` has the outputs {layout}, but the model has {own}.")
            return flat[..., layout.places.index(own.places[self.place])]
        if flat.shape[-1] != math.prod(self.model.output_shape):
            given = values.shape[leading:]
            wanted = self.model.output_shape
            raise ValueError(f"`values` has outputs of shape {given}, but the model has {wanted}.")
        return flat[..., self.place]


def selected(model: Model, output: Output) -> Selected:
    require_model(model)
    place, _, label = find_output(model, output)
    return Selected(model, place, prefix=f"{label}: " if label else "")


def section(
    output: Selected,
    values: Any,
    grid: Any,
    *,
    free: Sequence[int],
    at: Mapping[str, Any],
    count: int,
) -> tuple[list[Any], np.ndarray | None, str]:
    """Cut through an array on its grid, or sample a function on a grid or across the box.

    Returns:
        The free variables' sorted axes among the others' values, the samples there, and a title.
    """
    model = output.model
    layout = None
    if is_labelled(values) and grid is None:
        values, grid, layout = labelled_samples(values)
        values = _in_order_of(model.names, values, grid)
    is_array = not (values is None or _is_function(values))
    if is_array and grid is None:
        raise TypeError("`values` is an array, so `grid` must say where it was sampled.")
    frozen = {axis_index(model.names, name, "at"): value for name, value in at.items()}
    if grid is None:
        grid = _default_grid(model, free, frozen, count)
    axes = [np.asarray(points) for points in bind_grid(model.names, grid)]
    index = _section_index(axes, free, frozen)
    point = [points[place] for points, place in zip(axes, index, strict=True)]
    if is_array:
        if layout is None:
            values, layout = flat_outputs(values, len(axes))
        data = np.asarray(values)
        check_leading_shape(data.shape, list(map(len, axes)), model.names, "`grid`")
        expected = output.of(data[tuple(index)], len(free), layout)
    else:
        # A function is sampled at the very value, not at the nearest point of the grid.
        for axis in frozen.keys() - free:
            point[axis] = frozen[axis]
        expected = None if values is None else _sampled(output, values, point)
    return point, expected, _title(model.names, point, free)


def _is_function(values: Any) -> bool:
    return callable(values) or isinstance(values, BlackBox)


def _in_order_of(names: Sequence[str], values: np.ndarray, grid: Mapping[str, Any]) -> np.ndarray:
    """The samples with their axes in the order of `names`, if the grid has just these."""
    if set(grid) != set(names):
        return values
    order = [list(grid).index(name) for name in names]
    return np.moveaxis(values, order, range(len(order)))


def _default_grid(
    model: Model, free: Sequence[int], frozen: Mapping[int, Any], count: int
) -> list[Any]:
    """A frozen variable's value, and for the others `count` points across the box."""
    return [
        [frozen[axis]] if axis in frozen and axis not in free else across_box(model, axis, count)
        for axis in range(len(model.names))
    ]


def _section_index(
    axes: Sequence[np.ndarray], free: Sequence[int], frozen: Mapping[int, Any]
) -> list[Any]:
    """Free axes sorted and crossed, frozen ones at the nearest point, the rest in the middle."""
    index: list[Any] = [len(points) // 2 for points in axes]
    for axis, value in frozen.items():
        index[axis] = np.abs(axes[axis] - value).argmin()
    orders = [np.argsort(ruler_of(axes[axis], "").positions) for axis in free]
    for axis, order in zip(free, np.ix_(*orders), strict=True):
        index[axis] = order
    return index


def _title(names: Sequence[str], point: Sequence[Any], free: Sequence[int]) -> str:
    others = [axis for axis in range(len(names)) if axis not in free]
    return abbreviated(f"{names[axis]} = {_text(point[axis])}" for axis in others)


def _text(value: Any) -> str:
    return f"{value.imag:.4g}j" if value.imag and not value.real else f"{value:.4g}"


def _sampled(output: Selected, source: Any, point: Sequence[Any]) -> np.ndarray:
    columns = np.broadcast_arrays(*(np.asarray(x) * 1.0 for x in point))
    if not isinstance(source, BlackBox):
        try:
            dtypes = [jax.dtypes.canonicalize_dtype(column.dtype) for column in columns]
            source = CompiledFunction(source, dtypes, True)
        except TypeError:
            source = BlackBox.pointwise(source)
    values = source._sample(np.column_stack([column.ravel() for column in columns]))
    return output.of(values, 1, source._layout).reshape(columns[0].shape)


def at_rows(output: Selected, values: Any, points: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """One column of `points` per variable, by name or else in order, and the `values` there."""
    names = output.model.names
    table = read_points(points)
    missing = [name for name in names if name not in table]
    is_by_position = len(missing) == len(table) == len(names)
    if not missing:
        table = {name: table[name] for name in names}
    elif not is_by_position:
        raise ValueError(f"`points` needs a column for each of {abbreviated(names)}.")
    columns = list(table.values())
    if _is_function(values):
        return columns, _sampled(output, values, columns)
    data, layout = flat_outputs(as_dict(values), 1)
    check_rows(data.shape, table)
    return columns, output.of(np.asarray(data), 1, layout)
