"""Models under trial: of the scaled samples, with flat outputs, and as a rule with NumPy leaves.

They are the public classes, so that what is checked is evaluated as what is returned.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Inexact

from .._kernels.arrays import AnyArray, cast
from .._kernels.basis import barycentric_basis
from .._kernels.modules import assembled
from .._kernels.placement import CHUNK_NUMBERS
from .._kernels.train import Core
from .base import Model
from .compressed import CompressedModel
from .evaluation import LEAST_CHUNK_POINTS
from .forms import DenseModel, TensorTrainModel, model_leaves
from .sharded import ShardedModel

Columns = Sequence[AnyArray]
_UNKNOWN: dict[str, Any] = dict.fromkeys(("_box", "_error", "_layout"))


def dense(nodes: Columns, weights: AnyArray, values: AnyArray) -> DenseModel:
    return _unchecked(DenseModel, nodes, weights=weights, values=values)


def train(nodes: Columns, below: Sequence[Core], above: Sequence[Core]) -> TensorTrainModel:
    return _unchecked(
        TensorTrainModel,
        nodes,
        denominator=tuple(below),
        numerator=tuple(above),
        order=tuple(range(len(nodes))),
        _output_shape=above[-1].shape[2:],
    )


def compressed(inner: Model, basis: np.ndarray, offset: np.ndarray | None = None) -> Model:
    return assembled(CompressedModel, _UNKNOWN | {"inner": inner, "basis": basis, "offset": offset})


def shifted(model: Model, offset: Inexact[np.ndarray, "*output"]) -> Model:
    """A finished model plus `offset`, which is kept apart, and rounded to the model's precision."""
    if not isinstance(model, CompressedModel):
        return CompressedModel(model, None, offset)
    own = 0 if model.offset is None else np.asarray(model.offset)
    return CompressedModel(model.inner, model.basis, offset + own)


def _unchecked(form: Any, nodes: Columns, **fields: Any) -> Any:
    """The constructor would move the arrays to the device."""
    variables = {"nodes": tuple(nodes), "names": ("",) * len(nodes), "conjugate": False}
    return assembled(form, _UNKNOWN | fields | variables)


def is_on_host(model: Model) -> bool:
    return isinstance(model.nodes[0], np.ndarray)


def bases_at(model: Model, points: Columns) -> list[np.ndarray]:
    leaves = jax.tree.leaves(model)
    precision = np.finfo(leaves[-1].dtype).dtype
    dtype = np.result_type(*{array.dtype for array in leaves}, cast(points[0], precision).dtype)
    return [
        barycentric_basis(cast(x, precision), np.asarray(nodes)).astype(dtype, copy=False)
        for x, nodes in zip(points, model.nodes, strict=True)
    ]


def values_at(model: Model, points: Columns) -> Inexact[np.ndarray, "m outputs"]:
    if not is_on_host(model):
        return np.asarray(model(*(cast(x, np.finfo(model.dtype).dtype) for x in points)))
    step = max(LEAST_CHUNK_POINTS, CHUNK_NUMBERS // 4 // model._numbers_per_point())
    parts = []
    for start in range(0, len(points[0]), step):
        above, below = model._fraction(bases_at(model, [x[start : start + step] for x in points]))
        parts.append((above / below).T)
    return np.concatenate(parts)


def values_on(model: Model, grid: Columns) -> Inexact[np.ndarray, "*grid outputs"]:
    """In parts of the longest axis, whose whole basis may not fit in memory."""
    if not is_on_host(model):
        return np.asarray(model.on_grid(grid))
    at = int(np.argmax(list(map(len, grid))))
    count = 1 + 4 * len(grid[at]) * model.degrees[at] // CHUNK_NUMBERS
    parts = []
    for points in np.array_split(grid[at], count):
        subgrid = [*grid[:at], points, *grid[at + 1 :]]
        parts.append(model._on_grid(bases_at(model, subgrid)))
    return np.concatenate(parts, at)


def rounded(model: Model, precision: np.dtype) -> Model:
    """The model as it would be returned, and evaluated, in that precision."""
    return model if precision == np.float64 else jax.tree.map(lambda a: cast(a, precision), model)


def finished(model: Any, scale: AnyArray, output_shape: tuple[int, ...], **labels: Any) -> Model:
    """The model for the user: on the device, in the samples' own units and shape."""

    def rescaled(values: AnyArray) -> AnyArray:
        values = values * scale.astype(values.dtype)[(None,) * (values.ndim - 1)]
        return values.reshape(values.shape[:-1] + output_shape)

    if isinstance(model, CompressedModel):
        inner = finished(model.inner, np.ones(1), model.inner.output_shape, **labels)
        offset = None if model.offset is None else rescaled(model.offset)
        return CompressedModel(inner, rescaled(model.basis), offset)
    if isinstance(model, TensorTrainModel):
        *cores, last = model.numerator
        above = [*cores, rescaled(last).reshape(last.shape)]
        return TensorTrainModel(
            model.nodes,
            model.denominator,
            above,
            output_shape=output_shape,
            order=model.order,
            **labels,
        )
    if isinstance(model, ShardedModel):
        return model._replaced(row_values=rescaled(model.row_values), **labels)
    nodes, (weights, values) = model_leaves(model.nodes, (model.weights, rescaled(model.values)))
    return dense(nodes, weights, values)._replaced(**labels)
