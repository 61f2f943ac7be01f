"""A tall matrix that is never held whole: each device of a mesh makes and reduces its own rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Inexact, Int

# From operands, and the indices of some blocks of rows with whether each exists, to those rows.
Blocks = Callable[[Any, Int[Array, " share"], Bool[Array, " share"]], Inexact[Array, "rows k"]]


def reduced_rows(blocks: Blocks, operands: Any, count: int, mesh: Mesh | None) -> Array:
    """A matrix with the singular values and right vectors of all `count` blocks, stacked."""
    if mesh is None:
        return blocks(operands, jnp.arange(count), jnp.ones(count, bool))
    share = -(-count // mesh.size)

    def on_device(operands: Any) -> Array:
        indices = jax.lax.axis_index(mesh.axis_names) * share + jnp.arange(share, dtype=jnp.int32)
        with jax.default_matmul_precision("highest"):
            return jnp.linalg.qr(blocks(operands, indices % count, indices < count), mode="r")

    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    return jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)(
        operands
    )
