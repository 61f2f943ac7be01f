"""The Kolmogorov form: a model as sums of products of single-variable functions."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from .._kernels.arrays import inexact_dtype, matmul
from .._kernels.basis import barycentric_basis
from .._kernels.contraction import digits
from .._kernels.placement import CHUNK_NUMBERS
from .._models.base import Model, require_model
from .._models.variables import axis_index, broadcast_arguments, flattened


class KolmogorovForm(eqx.Module):
    """The paper's decoupling of the variables. Call it like the model.

    Attributes:
        factors: for variable `l`, the 1-D null vectors along it, shaped like the first `l + 1`
            axes of the node grid. Each ends in 1, unless that entry is zero.
        values: the node values, flat: the paper's W.
    """

    nodes: tuple[Inexact[Array, " _k"], ...]
    factors: tuple[Inexact[Array, "..."], ...]
    values: Inexact[Array, "weights *output"]
    names: tuple[str, ...] = eqx.field(static=True)

    def bary(self, axis: int | str) -> Inexact[Array, " weights"]:
        """A variable's Bary vector. Their entrywise product is the weights, up to scale."""
        factor = self.factors[axis_index(self.names, axis)]
        return jnp.repeat(factor.ravel(), len(self.values) // factor.size)

    def function(self, axis: int | str, x: ArrayLike) -> Inexact[Array, "*batch weights"]:
        """A variable's own function, `Bary * Lag(x)`. It has poles at the nodes."""
        axis = axis_index(self.names, axis)
        x = jnp.asarray(x)
        dtype = inexact_dtype(x, self.values)
        lagrange = 1 / (x.astype(dtype).reshape(1, -1) - self.nodes[axis].astype(dtype)[:, None])
        return self._spread(axis, lagrange).T.reshape(*x.shape, len(self.values))

    def __call__(self, /, *point: ArrayLike, **named: ArrayLike) -> Inexact[Array, "..."]:
        return _evaluate(self, broadcast_arguments(self.names, point, named))

    def _spread(self, axis: int, basis: Inexact[Array, "k m"]) -> Inexact[Array, "weights m"]:
        place = digits(jnp.arange(len(self.values)), [len(nodes) for nodes in self.nodes])[axis]
        return self.bary(axis).astype(basis.dtype)[:, None] * basis[place]


@jax.jit
def _evaluate(form: KolmogorovForm, coordinates: Sequence[Array]) -> Array:
    points, shape = flattened(coordinates, form.values.dtype)
    dtype = inexact_dtype(form.values, *points)
    values = form.values.reshape(len(form.values), -1).astype(dtype)

    def at(point: Sequence[Array]) -> Array:
        # Each function is taken times `x - nearest node`, which cancels and removes its poles.
        bases = [barycentric_basis(x[None], n) for x, n in zip(point, form.nodes, strict=True)]
        terms = math.prod(
            form._spread(axis, basis.astype(dtype)) for axis, basis in enumerate(bases)
        )
        return matmul(values.T, terms)[:, 0] / jnp.sum(terms)

    batch = max(1, min(len(points[0]), CHUNK_NUMBERS // len(values)))
    return jax.lax.map(at, points, batch_size=batch).reshape(shape + form.values.shape[1:])


def decouple(model: Model) -> KolmogorovForm:
    """Factor a model's weights into one Bary vector per variable, as in the paper's section 6.

    Example:
        >>> import jloewner as jl
        >>> f = lambda s, t: s**2 * t / (s - t + 1)
        >>> model, _ = jl.interpolate(f, [[1, 3, 5], [-1, -3]], [[0, 2, 4], [-2, -4]])
        >>> [round(9 * float(entry)) for entry in jl.decouple(model).bary(0)]
        [5, 5, -14, -14, 9, 9]
    """
    require_model(model)
    dense = model.to_dense()._without_unused()
    values = dense.values.reshape(dense.weights.size, *model.output_shape)
    nodes = jax.lax.stop_gradient(dense.nodes)
    return KolmogorovForm(nodes, _factors(dense.weights), values, model.names)


@jax.jit
def _factors(weights: Array) -> tuple[Array, ...]:
    factors = []
    while weights.ndim:
        sizes = jnp.abs(weights)
        largest = jnp.take_along_axis(weights, sizes.argmax(axis=-1, keepdims=True), -1)[..., 0]
        is_usable = sizes[..., -1] > jnp.finfo(sizes.dtype).eps ** 0.5 * sizes.max(axis=-1)
        anchors = jnp.where(is_usable, weights[..., -1], largest)
        factors.append(weights / jnp.where(anchors == 0, 1, anchors)[..., None])
        weights = anchors
    return tuple(reversed(factors))
