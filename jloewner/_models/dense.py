"""The model that stores every weight."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from .._kernels.arrays import inexact_dtype
from .._kernels.contraction import (
    BLOCK_NUMBERS,
    balanced_split,
    contract_grid,
    contract_points,
    contract_row_blocks,
)
from .base import Bases, Fraction, Model
from .variables import checked_names

if TYPE_CHECKING:
    from .tensor_train import TensorTrainModel


def as_leaf(array: ArrayLike, dtype: np.dtype) -> Array:
    """A JAX array of `dtype`. Host data is converted on the host, which compiles nothing."""
    if isinstance(array, jax.Array):
        return array.astype(dtype)
    return jax.device_put(np.array(array, dtype))


def node_leaves(nodes: Iterable[ArrayLike], dtype: np.dtype) -> tuple[Array, ...]:
    """The nodes in the precision of `dtype`; real ones stay real."""
    real = np.finfo(dtype).dtype
    return tuple(as_leaf(axis, dtype if np.iscomplexobj(axis) else real) for axis in nodes)


class DenseModel(Model):
    """`sum(weights * values / prod(x - node)) / sum(weights / prod(x - node))`.

    Attributes:
        weights: the barycentric weights, shaped like the node grid. Their scale is arbitrary.
        values: the model's values on the node grid: its shape, then the output's.

    Example:
        >>> import jloewner as jl
        >>> line = jl.DenseModel([[0.0, 1.0]], weights=[-1.0, 1.0], values=[2.0, 4.0])
        >>> float(line(0.5))
        3.0
    """

    weights: Inexact[Array, "*nodes"]
    values: Inexact[Array, "..."]

    def __init__(
        self,
        nodes: Sequence[ArrayLike],
        weights: ArrayLike,
        values: ArrayLike,
        *,
        names: Iterable[str] | None = None,
        conjugate: bool = False,
    ) -> None:
        *axes, weights, values = (
            array if isinstance(array, jax.Array) else np.asarray(array)
            for array in (*nodes, weights, values)
        )
        counts = tuple(axis.size for axis in axes)
        if not axes or any(axis.ndim != 1 or axis.size == 0 for axis in axes):
            raise ValueError("`nodes` must be one non-empty 1-D array a variable.")
        if weights.shape != counts:
            raise ValueError(f"`weights` has shape {weights.shape}, but the nodes make {counts}.")
        if values.shape[: len(counts)] != counts:
            raise ValueError(f"`values` has shape {values.shape}, but the nodes make {counts}.")
        dtype = inexact_dtype(*(array.dtype for array in (*axes, weights, values)))
        self.nodes = node_leaves(axes, dtype)
        self.weights = as_leaf(weights, dtype)
        self.values = as_leaf(values, dtype)
        self.names = checked_names(names, len(counts))
        self.conjugate = bool(conjugate)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.values.shape[self.weights.ndim :]

    def to_dense(self) -> "DenseModel":
        return self

    def to_tensor_train(self, tol: float | None = None) -> "TensorTrainModel":
        """The same function as two tensor trains, each to a relative `tol` (default: rounding)."""
        from .tensor_train import from_dense  # It converts back, so it imports this module.

        return from_dense(self, tol)

    def _coefficients(self, dtype: np.dtype) -> tuple[Array, Array]:
        denominator = self.weights.astype(dtype)[..., None]
        values = self.values.astype(dtype).reshape(*self.weights.shape, -1)
        return denominator * values, denominator

    def _fraction(self, bases: Bases, group: int = 1) -> Fraction:
        if self.values.size > BLOCK_NUMBERS:
            split = balanced_split(self.weights.shape)
            weights = self.weights.reshape(math.prod(self.weights.shape[:split]), -1)
            values = self.values.reshape(weights.shape + self.output_shape)
            return contract_row_blocks(weights, values, bases[:split], bases[split:])
        numerator, denominator = self._coefficients(bases[0].dtype)
        return contract_points(numerator, bases), contract_points(denominator, bases)

    def _on_grid(self, bases: Bases) -> Inexact[Array, "*grid outputs"]:
        numerator, denominator = self._coefficients(bases[0].dtype)
        return contract_grid(numerator, bases) / contract_grid(denominator, bases)

    def _numbers_per_point(self) -> int:
        counts = self.weights.shape
        split = balanced_split(counts)
        trailing = math.prod(counts[split:]) * (math.prod(self.output_shape) + 2)
        return math.prod(counts[:split]) + trailing
