"""A model as a formula: numerator and denominator in powers of the variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._data.inputs.checks import is_traced
from .._kernels.contraction import contract_grid
from .._kernels.local import local_jit
from .._models.base import Model, require_model
from .._models.forms import DenseModel
from .tracing import nan_if


class Monomials(NamedTuple):
    """Entry `[i, j, ...]` multiplies `x1**i * x2**j * ...`, as `numpy.polynomial` orders them."""

    numerator: Inexact[Array, "..."]
    denominator: Inexact[Array, "*powers"]


def monomials(model: Model) -> Monomials:
    """The coefficients, scaled so that the denominator's largest is 1; real for a real system.

    Powers are an ill-conditioned basis. Where they would lose more than half of the digits, as
    with high degrees or far from the origin, this raises a ValueError.

    Example:
        >>> import jloewner as jl
        >>> model, _ = jl.fit(lambda x: (1 + x) / (4 - x), bounds=[(0, 1)])
        >>> [[round(4 * float(c), 3) for c in part] for part in jl.monomials(model)]
        [[1.0, 1.0], [4.0, -1.0]]
    """
    require_model(model)
    coefficients, is_inaccurate = _convert(model.to_dense()._without_unused())
    if not is_traced(is_inaccurate) and is_inaccurate:
        raise ValueError(
            f"`model`, of degrees {model.degrees}, would lose most of its digits in monomials. Fit "
            "lower degrees, or in variables centred on their range."
        )
    return nan_if(is_inaccurate, coefficients)


@local_jit
def _convert(model: DenseModel) -> tuple[Monomials, Bool[Array, ""]]:
    nodes = [jax.lax.stop_gradient(axis).astype(model.dtype) for axis in model.nodes]
    sums = jnp.concatenate(model._coefficients(model.dtype), axis=-1)
    powers = contract_grid(sums, [_lagrange_powers(axis) for axis in nodes])
    # Rounding the coefficients moves the denominator at the nodes by this much, relatively.
    vandermonde = [jnp.vander(axis, increasing=True).T for axis in nodes]
    spread = contract_grid(jnp.abs(powers[..., -1:]), [jnp.abs(matrix) for matrix in vandermonde])
    loss = jnp.median(spread / jnp.abs(contract_grid(powers[..., -1:], vandermonde)))
    denominator = powers[..., -1].ravel()
    powers = powers / denominator[jnp.abs(denominator).argmax()]
    if model.conjugate:
        powers = powers.real
    numerator = powers[..., :-1].reshape(model.values.shape)
    keeps_half_the_digits = loss < jnp.finfo(loss.dtype).eps ** -0.5
    return Monomials(numerator, powers[..., -1]), ~keeps_half_the_digits


def _lagrange_powers(nodes: Inexact[Array, " k"]) -> Inexact[Array, "k k"]:
    """Row j holds the coefficients of the product of `x - node` over all nodes but j."""
    count = len(nodes)

    def times_factor(at: Array, rows: Array) -> Array:
        product = jnp.roll(rows, 1, axis=1) - nodes[at] * rows
        return jnp.where(jnp.arange(count, dtype=at.dtype)[:, None] == at, rows, product)

    ones = jnp.zeros((count, count), nodes.dtype).at[:, 0].set(1)
    return jax.lax.fori_loop(0, count, times_factor, ones)
