"""The Kolmogorov form: a model as sums of products of single-variable functions."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from .._kernels.arrays import inexact_dtype, or_one
from .._kernels.contraction import digits
from .._models.base import Model, require_model
from .._models.forms import DenseModel
from .._models.variables import axis_index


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
        counts = [len(nodes) for nodes in self.nodes]
        place = digits(jnp.arange(len(self.values)), counts)[axis]
        terms = self.bary(axis).astype(dtype)[:, None] * lagrange[place]
        return terms.T.reshape(*x.shape, len(self.values))

    def __call__(self, /, *point: ArrayLike, **named: ArrayLike) -> Inexact[Array, "..."]:
        # Summed over the node grid, the products of the functions make a barycentric form.
        weights = functools.reduce(lambda slow, fast: slow[..., None] * fast, self.factors)
        values = self.values.reshape(weights.shape + self.values.shape[1:])
        return DenseModel(self.nodes, weights, values, names=self.names)(*point, **named)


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
    factors = _factors(dense.weights)
    return KolmogorovForm(nodes=nodes, factors=factors, values=values, names=model.names)


@jax.jit
def _factors(weights: Array) -> tuple[Array, ...]:
    factors = []
    while weights.ndim:
        sizes = jnp.abs(weights)
        largest = jnp.take_along_axis(weights, sizes.argmax(axis=-1, keepdims=True), -1)[..., 0]
        is_usable = sizes[..., -1] > jnp.finfo(sizes.dtype).eps ** 0.5 * sizes.max(axis=-1)
        anchors = jnp.where(is_usable, weights[..., -1], largest)
        factors.append(weights / or_one(anchors)[..., None])
        weights = anchors
    return tuple(reversed(factors))
