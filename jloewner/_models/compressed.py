"""A model stored as a few coefficients in a basis, or apart from a large offset, or both."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._kernels.arrays import AnyArray, cast, matmul, to_common_dtype
from .._kernels.rounding import add_trains
from .base import Bases, Fraction, Model
from .forms import DenseModel, TensorTrainModel
from .variables import as_array


class CompressedModel(Model):
    """`offset + tensordot(inner(x), basis, 1)`: barycentric, with the weights of `inner`.

    Attributes:
        inner: a model of the `r` coefficients, or without a basis of the outputs.
        basis: `(r, *output_shape)`, or None.
        offset: shaped like the output, or None. Apart, it takes no digits from the derivatives.
    """

    inner: Any
    basis: Any
    offset: Inexact[Array, "*output"] | None

    def __init__(self, inner: Model, basis: Any, offset: Any = None) -> None:
        if basis is not None:
            shape = np.shape(basis)
            if not shape or shape[:1] != inner.output_shape:
                raise ValueError(
                    f"`basis` has shape {shape}, but must have one row per coefficient, and "
                    f"those have shape {inner.output_shape}."
                )
        if inner.conjugate and any(map(np.iscomplexobj, jax.tree.leaves((basis, offset)))):
            raise ValueError("`basis` and `offset` must be real, for the conjugate symmetry.")
        real = np.finfo(inner.dtype).dtype
        parts = [x if x is None else cast(as_array(x), real) for x in (basis, offset)]
        self.inner = inner._replaced(_box=None, _error=None, _layout=None)
        self.basis, self.offset = jax.device_put(parts)
        self._box = self._error = self._layout = None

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
        stacked = self.nodes[0].ndim
        return self.inner.output_shape if self.basis is None else self.basis.shape[stacked:]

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
        return _expanded(self.inner.values, self.basis, self.offset)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The ranks, where the coefficients are a tensor train."""
        return self.inner.ranks if self.offset is None else self.to_tensor_train().ranks

    @property
    def order(self) -> tuple[int, ...]:
        """The variable of each core, likewise."""
        return self.inner.order

    @property
    def denominator(self) -> tuple[Array, ...]:
        """The cores of the weights, where the coefficients are a tensor train."""
        return self.inner.denominator

    @property
    def numerator(self) -> tuple[Array, ...]:
        """The cores of the numerator, likewise. The last is formed on request."""
        *cores, last = self.inner.numerator
        cores = [*cores, self._times_basis(last)]
        if self.offset is not None:
            # The offset adds its product with the denominator.
            *others, last = self.denominator
            last = matmul(*to_common_dtype(last, self.offset.reshape(1, -1)))
            *cores, _ = to_common_dtype(*cores, last)
            cores = add_trains(cores, to_common_dtype(*others, last))
        return tuple(cores)

    def to_dense(self) -> DenseModel:
        whole = CompressedModel(self.inner.to_dense(), self.basis, self.offset)
        return DenseModel(whole.nodes, whole.weights, whole.values)._like(self)

    def to_tensor_train(self, tol: float | None = None) -> TensorTrainModel:
        """The same function as two plain trains. `tol` applies if the coefficients are dense."""
        is_train = isinstance(self.inner, TensorTrainModel)
        train = self.inner if is_train else self.inner.to_dense().to_tensor_train(tol)
        numerator = CompressedModel(train, self.basis, self.offset).numerator
        whole = TensorTrainModel(
            self.nodes,
            train.denominator,
            numerator,
            output_shape=self.output_shape,
            order=train.order,
        )
        return whole._like(self)

    def _times_basis(self, coefficients: Inexact[AnyArray, "... r"]) -> AnyArray:
        if self.basis is None:
            return coefficients
        return matmul(*to_common_dtype(coefficients, self.basis.reshape(len(self.basis), -1)))

    def _at(self, coordinates: Sequence[Any], box: Array | None) -> Array:
        return _expanded(self.inner._at(coordinates, box), self.basis, self.offset)

    def _fraction(self, bases: Bases, group: int = 1) -> Fraction:
        above, below = self.inner._fraction(bases, group)
        above = self._times_basis(above.T).T
        if self.offset is not None:
            above, below, offset = to_common_dtype(above, below, self.offset.reshape(-1, 1))
            above = above + offset * below
        return above, below

    def _on_grid(self, bases: Bases) -> Inexact[Array, "*grid outputs"]:
        values = self._times_basis(self.inner._on_grid(bases))
        return values if self.offset is None else _expanded(values, None, self.offset.ravel())

    def _contracted(self, vectors: Mapping[int, AnyArray], factor: Any) -> Model:
        offset = None if self.offset is None else self.offset * factor
        return CompressedModel(self.inner._contracted(vectors, factor), self.basis, offset)

    def _used(self) -> list[AnyArray]:
        return self.inner._used()

    def _numbers_per_point(self) -> int:
        return self.inner._numbers_per_point() + math.prod(self.output_shape)

    def _summary(self) -> dict[str, str]:
        own = super()._summary()
        extra = {label: text for label, text in self.inner._summary().items() if label not in own}
        vectors = f"{self.inner.output_shape[0]} vectors" if self.basis is not None else "none"
        return {**own, "basis": vectors, **extra}


@jax.jit
def _expanded(values: Array, basis: Array | None, offset: Array | None) -> Array:
    # The NaN of one point outside must not reach the gradients in the basis and the offset.
    is_nan = jnp.isnan(values)
    values = jnp.where(is_nan, 0, values)
    if basis is not None:
        values = jnp.tensordot(*to_common_dtype(values, basis), axes=1, precision="highest")
        output_axes = (None,) * (basis.ndim - 1)
        is_nan = is_nan.any(axis=-1)[..., *output_axes]
    if offset is not None:
        values = jnp.add(*to_common_dtype(values, jnp.broadcast_to(offset, values.shape)))
    return jnp.where(is_nan, jnp.nan, values)
