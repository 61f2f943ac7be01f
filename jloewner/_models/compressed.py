"""A model of many outputs, stored as a few coefficients in a basis."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from .._kernels.arrays import AnyArray, matmul, to_common_dtype
from .base import Bases, Fraction, Model
from .forms import DenseModel, TensorTrainModel
from .variables import as_leaf


class CompressedModel(Model):
    """`tensordot(inner(x), basis, 1)`: barycentric, with the nodes and weights of `inner`.

    Attributes:
        inner: a model of the `r` coefficients.
        basis: `(r, *output_shape)`.
    """

    inner: Any
    basis: Inexact[Array, "r *output"]

    def __init__(self, inner: Model, basis: ArrayLike) -> None:
        if not (shape := np.shape(basis)) or inner.output_shape != shape[:1]:
            raise ValueError(
                f"`basis` has shape {shape}, but must have one row per coefficient, and "
                f"those have shape {inner.output_shape}."
            )
        if inner.conjugate and np.iscomplexobj(basis):
            raise ValueError("`basis` must be real, or the model loses its conjugate symmetry.")
        real = np.finfo(inner.dtype).dtype
        self.inner = inner._replaced(_box=None, _error=None, _layout=None)
        self.basis = as_leaf(basis, np.result_type(real, 1j) if np.iscomplexobj(basis) else real)
        self._box, self._error, self._layout = inner._box, inner._error, None

    @property
    def nodes(self) -> tuple[Array, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.nodes

    @property
    def names(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.names

    @property
    def conjugate(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.conjugate

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.basis.shape[self.nodes[0].ndim :]

    @property
    def weights(self) -> Inexact[Array, "*nodes"]:
        """The dense weights."""
        return self.inner.weights

    @property
    def values(self) -> Inexact[Array, "..."]:
        """The node values of every output, formed on request where they fit."""
        what = f"The dense form of this model of {math.prod(self.output_shape):,} outputs"
        counts = [degree + 1 for degree in self.degrees]
        self._require_table(counts, what, "Keep it as it is: it takes the same calls.")
        return _expanded(self.inner.values, self.basis)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The ranks, where the coefficients are a tensor train."""
        return self.inner.ranks

    @property
    def denominator(self) -> tuple[Array, ...]:
        """The cores of the weights, where the coefficients are a tensor train."""
        return self.inner.denominator

    @property
    def numerator(self) -> tuple[Array, ...]:
        """The cores of the numerator, likewise. The last is formed on request."""
        *cores, last = self.inner.numerator
        return (*cores, self._times_basis(last))

    def to_dense(self) -> DenseModel:
        whole = CompressedModel(self.inner.to_dense(), self.basis)
        return DenseModel(whole.nodes, whole.weights, whole.values)._like(self)

    def to_tensor_train(self, tol: float | None = None) -> TensorTrainModel:
        """The same function as two plain trains. `tol` applies if the coefficients are dense."""
        is_train = isinstance(self.inner, TensorTrainModel)
        train = self.inner if is_train else self.inner.to_dense().to_tensor_train(tol)
        cores = train.denominator, CompressedModel(train, self.basis).numerator
        return TensorTrainModel(self.nodes, *cores, output_shape=self.output_shape)._like(self)

    def _times_basis(self, coefficients: Inexact[AnyArray, "... r"]) -> AnyArray:
        return matmul(*to_common_dtype(coefficients, self.basis.reshape(len(self.basis), -1)))

    def _at(self, coordinates: Sequence[Any]) -> Array:
        return _expanded(self.inner._at(coordinates), self.basis)

    def _fraction(self, bases: Bases, group: int = 1) -> Fraction:
        above, below = self.inner._fraction(bases, group)
        return self._times_basis(above.T).T, below

    def _on_grid(self, bases: Bases) -> Inexact[Array, "*grid outputs"]:
        return self._times_basis(self.inner._on_grid(bases))

    def _used(self) -> list[AnyArray]:
        return self.inner._used()

    def _numbers_per_point(self) -> int:
        return self.inner._numbers_per_point() + math.prod(self.output_shape)

    def _summary(self) -> dict[str, str]:
        own = super()._summary()
        extra = {label: text for label, text in self.inner._summary().items() if label not in own}
        return {**own, "basis": f"{self.inner.output_shape[0]} vectors", **extra}


@jax.jit
def _expanded(coefficients: Inexact[Array, "... r"], basis: Inexact[Array, "r *output"]) -> Array:
    return jnp.tensordot(*to_common_dtype(coefficients, basis), axes=1, precision="highest")
