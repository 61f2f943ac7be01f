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
from .._kernels.arrays import put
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
        box = jax.tree.map(lambda box: put(np.array(box), np.s_[:, 3], np.inf), self.model._box)
        values = np.asarray(self.model._at([np.asarray(x) * 1.0 for x in point], box))
        return self.of(values, values.ndim - len(self.model.output_shape))

    def of(self, values: np.ndarray, leading: int, layout: Layout | None = None) -> np.ndarray:
        """This output among `values`, which may list a dict's entries in another order."""
        flat, own = values.reshape(*values.shape[:leading], -1), self.model._layout
        if own and own.is_dict and layout and layout.is_dict:
            if set(layout.places) != set(own.places):
                raise ValueError(f"`values` has the outputs {layout}, but the model has {own}.")
            return flat[..., layout.places.index(own.places[self.place])]
        if flat.shape[-1] != math.prod(self.model.output_shape):
            given, wanted = values.shape[leading:], self.model.output_shape
            raise ValueError(f"`values` has outputs of shape {given}, but the model has {wanted}.")
        return flat[..., self.place]


def selected(model: Model, output: Output) -> Selected:
    require_model(model)
    place, _, label = find_output(model, output)
    return Selected(model, place, label and f"{label}: ")


def section(
    output: Selected, values: Any, grid: Any, free: Sequence[int], at: Mapping[str, Any], count: int
) -> tuple[list[Any], np.ndarray | None, str]:
    """Cut through an array on its grid, or sample a function on a grid or across the box.

    Returns:
        The free variables' sorted axes among the others' values, the samples there, and a title.
    """
    model, layout = output.model, None
    if is_labelled(values) and grid is None:
        values, grid, layout = labelled_samples(values)
        if set(grid) == set(model.names):
            order = [list(grid).index(name) for name in model.names]
            values = np.moveaxis(values, order, range(len(order)))
    is_array = not (values is None or callable(values) or isinstance(values, BlackBox))
    if is_array and grid is None:
        raise TypeError("`values` is an array, so `grid` must say where it was sampled.")
    frozen = {axis_index(model.names, name, "at"): value for name, value in at.items()}
    if grid is None:
        given = {axis: [value] for axis, value in frozen.items() if axis not in free}
        grid = [given.get(a) or across_box(model, a, count) for a in range(len(model.names))]
    axes = [np.asarray(points) for points in bind_grid(model.names, grid)]
    index: list[Any] = [len(points) // 2 for points in axes]
    for axis, value in frozen.items():
        index[axis] = np.abs(axes[axis] - value).argmin()
    orders = np.ix_(*(np.argsort(ruler_of(axes[axis], "").positions) for axis in free))
    for axis, order in zip(free, orders, strict=True):
        index[axis] = order
    point = [points[place] for points, place in zip(axes, index, strict=True)]
    if is_array:
        data, layout = (values, layout) if layout else flat_outputs(values, len(axes))
        data = np.asarray(data)
        check_leading_shape(data.shape, list(map(len, axes)), model.names, "`grid`")
        expected = output.of(data[tuple(index)], len(free), layout)
    else:
        point = [x if a in free else frozen.get(a, x) for a, x in enumerate(point)]
        expected = None if values is None else _sampled(output, values, point)
    named = (pair for a, pair in enumerate(zip(model.names, point, strict=True)) if a not in free)
    return point, expected, abbreviated(f"{name} = {_text(x)}" for name, x in named)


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
    names, table = output.model.names, read_points(points)
    missing = [name for name in names if name not in table]
    if missing and not len(missing) == len(table) == len(names):
        raise ValueError(f"`points` needs a column for each of {abbreviated(names)}.")
    table = table if missing else {name: table[name] for name in names}
    if callable(values) or isinstance(values, BlackBox):
        return list(table.values()), _sampled(output, values, list(table.values()))
    data, layout = flat_outputs(as_dict(values), 1)
    check_rows(data.shape, table)
    return list(table.values()), output.of(np.asarray(data), 1, layout)
