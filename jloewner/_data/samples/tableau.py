"""The paper's tableau, held as an array or as a function, for traced code."""

import math
from collections.abc import Iterable, Sequence, Sized
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from ..._kernels.arrays import AnyArray, inexact_dtype, namespace, to_common_dtype
from ..._kernels.basis import barycentric_basis
from ..._kernels.contraction import digits
from ..._models.forms import model_leaves
from ..._models.layout import Layout
from ..._models.variables import as_leaf
from ..inputs.checks import check_leading_shape, checked_axes, flat_outputs, is_traced
from ..sources.traced import TracedFunction


class Tableau(eqx.Module):
    """Samples indexed, along each axis, by the right points and then the left ones.

    `source` is an array, a `TracedFunction`, or with NumPy points a function of the indices.
    """

    source: Any
    points: tuple[Inexact[Array, " _length"], ...]
    counts: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    layout: Layout | None = eqx.field(static=True, default=None)

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.points)

    @property
    def nodes(self) -> tuple[Array, ...]:
        return tuple(axis[:count] for axis, count in zip(self.points, self.counts, strict=True))

    @property
    def output_shape(self) -> tuple[int, ...]:
        if hasattr(self.source, "output_shape"):
            return self.source.output_shape
        return self.source.shape[len(self.points) :]

    @property
    def outputs(self) -> int:
        return math.prod(self.output_shape)

    @property
    def dtype(self) -> np.dtype:
        promote = np.result_type if namespace(*self.points) is np else inexact_dtype
        return promote(*{array.dtype for array in (self.source, *self.points)})

    @property
    def epsilon(self) -> float:
        """The samples' relative rounding error."""
        return float(max(jnp.finfo(self.source.dtype).eps, jnp.finfo(self.dtype).eps))

    def basis(self, axis: int) -> Inexact[Array, "k length"]:
        """One variable's basis at all its points, right and left."""
        points = self.points[axis]
        return barycentric_basis(points, points[: self.counts[axis]]).astype(self.dtype)

    def take(self, indices: Sequence[Int[AnyArray, "*#batch"]]) -> Inexact[Array, "outputs *batch"]:
        """The samples at one index array per variable; they have equal rank and broadcast."""
        if isinstance(self.source, TracedFunction):
            pairs = zip(self.points, indices, strict=True)
            samples = self.source([_entries(axis, index) for axis, index in pairs])
        elif callable(self.source):
            samples: Any = self.source(indices)
        else:
            flat = self.source.reshape(*self.lengths, self.outputs)
            samples = jnp.moveaxis(flat.at[tuple(indices)].get(mode="clip"), -1, 0)
        return samples.astype(self.dtype)

    def corner(self, shape: Sequence[int]) -> Inexact[Array, "*shape outputs"]:
        """The samples at the first `shape[axis]` points of every axis."""
        flat = namespace(*self.points).arange(math.prod(shape))
        return self.take(digits(flat, shape)).T.reshape(*shape, -1)


def make_tableau(source: Any, right: Any, left: Any, names: Iterable[str] | None) -> Tableau:
    """Check the arguments of `interpolate`. Traced points can be checked by shape only."""
    right, names = checked_axes(right, "right", names)
    if isinstance(left, Sized) and len(left) != len(right):
        raise ValueError(f"`right` has {len(right)} variables, but `left` has {len(left)}.")
    left, _ = checked_axes(left, "left", names)
    dtypes = [axis.dtype for axis in (*right, *left)]
    layout = None
    if not callable(source):
        source, layout = flat_outputs(source, len(names))
        lengths = [len(a) + len(b) for a, b in zip(right, left, strict=True)]
        check_leading_shape(source.shape, lengths, names, "`right` and `left` together")
        source = as_leaf(source, inexact_dtype(source.dtype))
        dtypes.append(source.dtype)
    joined = [
        namespace(*halves).concatenate(to_common_dtype(*halves))
        for halves in zip(right, left, strict=True)
    ]
    points, _ = model_leaves(joined, (), inexact_dtype(*dtypes))
    for name, axis, nodes in zip(names, points, right, strict=True):
        if not is_traced(axis):
            _check_distinct(np.asarray(axis), len(nodes), f"variable {name}, in {axis.dtype}")
    if callable(source) and not isinstance(source, TracedFunction):
        source = TracedFunction(source, [axis.dtype for axis in points], points)
    if isinstance(source, TracedFunction):
        layout = source.layout
    counts = tuple(len(axis) for axis in right)
    return Tableau(source, points, counts, names, layout)


@jax.jit
def _entries(axis: Array, index: Array) -> Array:
    return axis.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _check_distinct(points: np.ndarray, count: int, where: str) -> None:
    for index, node in enumerate(points[:count]):
        if node in points[count:]:
            raise ValueError(f"`right` and `left` overlap in {where}: both hold {node}.")
        if node in points[:index]:
            raise ValueError(f"`right` repeats {node} in {where}.")
