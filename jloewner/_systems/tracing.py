"""For traced code: derivatives by another formula, and NaN in place of an error."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._kernels.arrays import AnyArray


@jax.custom_jvp
def with_derivatives_of(value: Array, formula: Array) -> Array:
    """`value`, differentiated as `formula`, which is the same quantity with more rounding."""
    return value


@with_derivatives_of.defjvp
def _formula_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[1]


Tree = TypeVar("Tree")


def nan_if(is_wrong: Bool[AnyArray, "..."], result: Tree) -> Tree:
    """What stands for an error under `jit` or `vmap`, where none can be raised."""
    # A product spoils the derivatives too, which a `where` would set to zero.
    factor = jnp.where(is_wrong.any(), jnp.nan, 1.0)
    return jax.tree.map(lambda array: array * factor.astype(array.dtype), result)
