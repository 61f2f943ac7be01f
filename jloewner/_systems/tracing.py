"""For traced code: NaN in place of an error."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool

from .._kernels.arrays import AnyArray

Tree = TypeVar("Tree")


def nan_if(is_wrong: Bool[AnyArray, "..."], result: Tree) -> Tree:
    """What stands for an error under `jit` or `vmap`, where none can be raised."""
    # A product spoils the derivatives too, which a `where` would set to zero.
    factor = jnp.where(is_wrong.any(), jnp.nan, 1.0)
    return jax.tree.map(lambda array: array * factor.astype(array.dtype), result)
