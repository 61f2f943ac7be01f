"""A model along one variable, with the others frozen: what every conversion starts from."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Inexact

from .._data.inputs.checks import is_traced
from .._kernels.arrays import AnyArray, inexact_dtype, matmul
from .._kernels.basis import barycentric_basis, hidden
from .._kernels.contraction import BLOCK_NUMBERS, contract_points
from .._kernels.local import local_jit
from .._kernels.placement import doubled, enable_x64, has_float64
from .._models.base import Model, require_model
from .._models.forms import DenseModel
from .._models.trial import dense
from .._models.variables import axis_index, broadcast_arguments, flattened


class Line(NamedTuple):
    """`sum(numerators / (x - nodes)) / sum(weights / (x - nodes))`, or a batch of them."""

    nodes: Inexact[AnyArray, " k"]
    weights: Inexact[AnyArray, "*batch k"]
    numerators: Inexact[AnyArray, "*batch k entries"]

    def __call__(self, points: Inexact[AnyArray, " m"]) -> Inexact[AnyArray, "m entries"]:
        basis = barycentric_basis(points, hidden(self.nodes, self.is_used)).T
        return matmul(basis, self.numerators) / matmul(basis, self.weights[:, None])

    @property
    def is_used(self) -> Bool[AnyArray, "*batch k"]:
        return (self.weights != 0) | (self.numerators != 0).any(axis=-1)

    @property
    def is_traced(self) -> bool:
        """Under `vmap` or `grad` alone, some parts may be and others not."""
        return any(is_traced(array) for array in self)

    def without_unused(self) -> "Line":
        """Of a single line on the host."""
        is_used = self.is_used
        if not is_used.any():
            return self
        return Line(self.nodes[is_used], self.weights[is_used], self.numerators[is_used])

    def each(self) -> list["Line"]:
        """The lines of a batch."""
        weights = self.weights.reshape(-1, len(self.nodes))
        numerators = self.numerators.reshape(*weights.shape, self.numerators.shape[-1])
        return [Line(self.nodes, *pair) for pair in zip(weights, numerators, strict=True)]


def restrict(model: Model, axis: int | str, others: Any, named: Mapping) -> tuple[Line, np.dtype]:
    """The lines through the other variables' values, and the dtype that results should have.

    Unless something is traced they are NumPy arrays in double precision, whatever the model's.
    """
    require_model(model)
    axis = axis_index(model.names, axis)
    others = broadcast_arguments(model.names[:axis] + model.names[axis + 1 :], others, named)
    dtype = inexact_dtype(model.dtype, *(getattr(value, "dtype", value) for value in others))
    model._require_single()
    if any(is_traced(leaf) for leaf in jax.tree.leaves((model, others))):
        line = _on_device(model, axis, others)
        if line.is_traced:
            return line, dtype
        return _on_host(line), dtype
    others = [doubled(value) for value in others]
    if isinstance(model, DenseModel) and model.values.size <= BLOCK_NUMBERS:
        nodes = [doubled(x) for x in model.nodes]
        weights = doubled(model.weights)
        values = doubled(model.values)
        return dense_lines(nodes, weights, values, axis=axis, others=others), dtype
    with jax.ensure_compile_time_eval(), enable_x64(has_float64()):
        # The coordinates' precision sets that of the contraction.
        return _on_host(_on_device(model, axis, others)), dtype


def _on_host(line: Line) -> Line:
    return Line._make(doubled(array) for array in line)


@functools.partial(local_jit, static_argnums=(1,))
def _on_device(model: Model, axis: int, others: Sequence[Any]) -> Line:
    """Of any form of model, up to a factor per line."""
    points, shape = flattened(others, model.dtype)
    nodes = jax.lax.stop_gradient(model.nodes[axis])
    # At a node the basis is a unit vector, which picks out that node's coefficients.
    points = [jnp.repeat(value, len(nodes)) for value in points]
    points.insert(axis, jnp.tile(nodes, math.prod(shape)))
    above, below = model._fraction(model._bases(points, keeping=axis), group=len(nodes))
    # Training can leave a trace in a train's numerator at an unused node, which would be a pole.
    is_used = jnp.tile(model._used()[axis], math.prod(shape))
    above = jnp.where(is_used[None], above, 0)
    shape = (*shape, len(nodes))
    return Line(nodes, below.reshape(shape), above.T.reshape(*shape, len(above)))


def dense_lines(
    nodes: Sequence[np.ndarray],
    weights: Inexact[np.ndarray, "*nodes"],
    values: Inexact[np.ndarray, "..."],
    axis: int,
    others: Sequence[np.ndarray],
) -> Line:
    """The lines of a dense model that is given as NumPy arrays."""
    column = weights[..., None]
    sums = np.concatenate([column, column * values.reshape(*weights.shape, -1)], axis=-1)
    if others:
        used = dense(nodes, weights, values)._used()
        other_nodes = [hidden(nodes[at], used[at]) for at in range(len(nodes)) if at != axis]
        sums = _contracted(np.moveaxis(sums, axis, -2), other_nodes, others)
    return Line(nodes[axis], sums[..., 0], sums[..., 1:])


def _contracted(
    sums: Inexact[np.ndarray, "*nodes k channels"],
    nodes: Sequence[np.ndarray],
    coordinates: Sequence[np.ndarray],
) -> Inexact[np.ndarray, "*batch k channels"]:
    """The barycentric sums over the leading axes, at a block of the points at a time."""
    points = np.broadcast_arrays(*coordinates)
    bases = [barycentric_basis(x.ravel(), own) for x, own in zip(points, nodes, strict=True)]
    tensor = sums.reshape(*sums.shape[:-2], -1)
    longest = max(len(basis) for basis in bases)
    step = max(1, 4 * BLOCK_NUMBERS // tensor.size * longest)
    parts = []
    for start in range(0, max(1, points[0].size), step):
        block = [basis[:, start : start + step] for basis in bases]
        parts.append(contract_points(tensor, block))
    return np.concatenate(parts, axis=1).T.reshape(points[0].shape + sums.shape[-2:])
