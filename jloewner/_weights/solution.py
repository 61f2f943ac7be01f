"""What the traceable ways of finding weights return."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Inexact

from .._kernels.null_vector import null_vectors

# A short maximum, written out, fuses with its neighbours; a reduction would not.
_MOST_UNROLLED = 8


class Solution(NamedTuple):
    """Weights and node values, and how well the samples set the weights.

    `margins` holds two least values over all null vectors, over their rounding error and squared:
    the singular-value gap, and the anchor entry. Near 1, that quantity cannot be told from zero.
    """

    weights: Inexact[Array, "..."]
    values: Inexact[Array, "..."]
    margins: Float[Array, "2"]


def relative_to_largest(samples: Array, axis: int) -> Array:
    """Scale along `axis`, so that outputs of any size count alike and nothing overflows."""
    if samples.shape[axis] <= _MOST_UNROLLED:
        size = functools.reduce(jnp.maximum, jnp.split(jnp.abs(samples), samples.shape[axis], axis))
    else:
        size = jnp.abs(samples).max(axis=axis, keepdims=True)
    return samples * (1 / jnp.where(size > 0, size, 1)).astype(samples.dtype)


def output_scales(samples: Inexact[Array, "... outputs"], mesh: Mesh | None) -> Array:
    """The factors of `relative_to_largest` over all the samples, on all devices of a mesh."""
    size = jnp.abs(samples).max(axis=tuple(range(samples.ndim - 1)), keepdims=True)
    size = size if mesh is None else jax.lax.pmax(size, mesh.axis_names)
    return (1 / jnp.where(size > 0, size, 1)).astype(samples.dtype)


def single_null_vector(
    matrix: Inexact[Array, "rows k"], rounding: Float[Array, ""]
) -> tuple[Inexact[Array, " k"], Float[Array, "2"]]:
    """One matrix's null vector and margins. Its last entry is 1, as in the paper, if it can be."""
    unlimited = jnp.full((), jnp.inf, rounding.dtype)
    if matrix.shape[1] == 1:
        return jnp.ones(1, matrix.dtype), jnp.stack([unlimited, unlimited])
    vectors, squared_gaps = null_vectors(matrix[..., None])
    vector, sizes = vectors[:, 0], jnp.abs(jax.lax.stop_gradient(vectors[:, 0]))
    pivot = jnp.where(sizes[-1] > 1e-6 * sizes.max(), len(sizes) - 1, jnp.argmax(sizes))
    return vector / vector[pivot], jnp.stack([squared_gaps[0] / rounding**2, unlimited])
