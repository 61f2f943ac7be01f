"""Refusing a result that would be wrong, also where no exception can be raised."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool

from .._kernels.arrays import AnyArray
from .._samples.checks import is_traced

Tree = TypeVar("Tree")


def refuse_if(is_wrong: Bool[AnyArray, "..."], result: Tree, message: str) -> Tree:
    """Raise a ValueError. Under `jit` or `vmap`, where that cannot be, return NaN instead."""
    if is_traced(is_wrong):
        return nan_if(is_wrong, result)
    if is_wrong.any():
        raise ValueError(message)
    return result


def nan_if(is_wrong: Bool[AnyArray, "..."], result: Tree) -> Tree:
    # A product spoils the derivatives too, which a `where` would set to zero.
    factor = jnp.where(is_wrong.any(), jnp.nan, 1.0)
    return jax.tree.map(lambda array: array * factor.astype(array.dtype), result)
