"""Refusing a result that would be wrong, also where no exception can be raised."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._samples.checks import is_traced

Tree = TypeVar("Tree")


def refuse_if(is_wrong: Bool[Array, "..."], result: Tree, message: str) -> Tree:
    """Raise a ValueError. Under `jit` or `vmap`, where that cannot be, return NaN instead."""
    if is_traced(is_wrong):
        return jax.tree.map(lambda array: jnp.where(is_wrong.any(), jnp.nan, array), result)
    if is_wrong.any():
        raise ValueError(message)
    return result
