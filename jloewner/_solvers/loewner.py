"""Separable and full weights at nodes that the caller chose: null vectors of a tableau.

Separable weights suit smooth data, and cost one tall Loewner matrix per variable. Full ones suit
poles that move with a parameter, and cost the cube of their number. From Antoulas, Gosea and
Poussot-Vassal (arXiv:2405.00495), with the cross measurements of p-AAA.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Inexact

from .._data.samples.tableau import Tableau
from .._kernels.arrays import ceil_divide, constant, namespace, or_one
from .._kernels.contraction import digits, outer_product, pointwise_kronecker
from .._kernels.loewner import loewner_rows
from .._kernels.null_vector import null_vectors
from .._models.meshes import by_rows

# A short maximum, written out, fuses with its neighbours; a reduction would not.
_MOST_UNROLLED = 8
# A null vector is divided by its last entry only if that is above this share of the largest.
_LEAST_LAST_ENTRY = 1e-6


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
    xp = namespace(samples)
    size = abs(samples)
    if size.shape[axis] <= _MOST_UNROLLED:
        size = functools.reduce(xp.maximum, xp.split(size, size.shape[axis], axis))
    # The inverse of a subnormal number would overflow.
    size = size.max(axis, keepdims=True).clip(np.finfo(size.dtype).tiny)
    return samples * (1 / size).astype(samples.dtype)


def single_null_vector(matrix: Array, squares: Any, tableau: Tableau) -> tuple[Array, Array]:
    """One matrix's null vector and margins. Its last entry is 1, as in the paper, if it can be.

    `squares` is the squared norm of the bases in one output's rows, which sets their rounding.
    """
    xp = namespace(matrix)
    rounding = tableau.epsilon**2 * tableau.outputs * squares
    unlimited = xp.full((), xp.inf, rounding.dtype)
    count = matrix.shape[1]
    if count == 1:
        return xp.ones(1, matrix.dtype), xp.stack([unlimited, unlimited])
    vectors, squared_gaps = null_vectors(matrix[..., None])
    vector = vectors[:, 0]
    sizes = xp.abs(constant(vector))
    pivot = xp.where(sizes[-1] > _LEAST_LAST_ENTRY * sizes.max(), count - 1, xp.argmax(sizes))
    gap_margin = count * squared_gaps[0] / rounding
    return vector / vector[pivot], xp.stack([gap_margin, unlimited])


def _output_scales(samples: Inexact[Array, "... outputs"], mesh: Mesh | None) -> Array:
    """The factors of `relative_to_largest` over all the samples, on all devices of a mesh."""
    size = jnp.abs(samples).max(axis=tuple(range(samples.ndim - 1)), keepdims=True)
    if mesh is not None:
        size = jax.lax.pmax(size, mesh.axis_names)
    return (1 / or_one(size)).astype(samples.dtype)


def separable_samples(tableau: Tableau) -> int:
    total = math.prod(tableau.counts)
    pairs = zip(tableau.counts, tableau.lengths, strict=True)
    return total + sum(total // count * (length - count) for count, length in pairs)


def separable_weights(tableau: Tableau, mesh: Mesh | None = None) -> Solution:
    """Along each axis, stack every fibre through the nodes into one tall Loewner matrix."""
    counts = tableau.counts
    factors = []
    margins = []
    for axis, count in enumerate(counts):
        fibres = math.prod(counts) // count
        squares = fibres * jnp.sum(jnp.abs(tableau.basis(axis)[:, count:]) ** 2)
        matrix = _reduced_rows(functools.partial(_fibre_rows, axis), tableau, fibres, mesh)
        factor, margin = single_null_vector(matrix, squares, tableau)
        factors.append(factor)
        margins.append(margin)
    return Solution(outer_product(factors), tableau.corner(counts), jnp.stack(margins).min(axis=0))


def _fibre_rows(axis: int, tableau: Tableau, fibres: Array, exists: Array, mesh: Any) -> Array:
    count = tableau.counts[axis]
    others = list(tableau.counts)
    others[axis] = 1
    where = [index[None] for index in digits(fibres, others)]
    where[axis] = jnp.arange(tableau.lengths[axis], dtype=fibres.dtype)[:, None]
    samples = jnp.moveaxis(tableau.take(where), 0, -1)
    samples = jnp.where(exists[None, :, None], samples * _output_scales(samples, mesh), 0)
    return loewner_rows(samples[count:], samples[:count], tableau.basis(axis)[:, count:])


def full_weights(tableau: Tableau, mesh: Mesh | None = None) -> Solution:
    """One least-squares null vector over every sample of the tableau."""
    counts = tableau.counts
    squares = math.prod(jnp.sum(jnp.abs(tableau.basis(at)) ** 2) for at in range(len(counts)))
    matrix = _reduced_rows(_point_rows, tableau, math.prod(tableau.lengths), mesh)
    weights, margins = single_null_vector(matrix, squares, tableau)
    return Solution(weights.reshape(counts), tableau.corner(counts), margins)


def _point_rows(tableau: Tableau, points: Array, exists: Array, mesh: Any) -> Array:
    indices = digits(points, tableau.lengths)
    samples = tableau.take(indices).T
    values = tableau.corner(tableau.counts).reshape(-1, tableau.outputs)
    scales = _output_scales(samples, mesh)
    bases = [tableau.basis(at)[:, index] for at, index in enumerate(indices)]
    basis = jnp.where(exists[None], pointwise_kronecker(bases), 0)
    return loewner_rows(samples * scales, values * scales, basis)


def _reduced_rows(blocks: Callable[..., Array], tableau: Tableau, count: int, mesh: Any) -> Array:
    """A matrix with the singular values and right vectors of all `count` blocks, stacked.

    `blocks` maps the tableau, some blocks' indices, whether each exists, and the mesh, to their
    rows. On a mesh each device makes and reduces its own, so that the matrix is never held whole.
    """
    if mesh is None:
        return blocks(tableau, jnp.arange(count), jnp.ones(count, bool), None)

    def on_device(tableau: Tableau, indices: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            rows = blocks(tableau, indices % count, indices < count, mesh)
            return jnp.linalg.qr(rows, mode="r")

    return in_shares(on_device, tableau, count, mesh)


def in_shares(work: Callable[..., Any], tableau: Tableau, count: int, mesh: Mesh) -> Any:
    """`work` on each device's share of `count` indices, which run on to fill the last share."""
    share = ceil_divide(count, mesh.size)

    def on_device(tableau: Tableau) -> Any:
        start = jax.lax.axis_index(mesh.axis_names) * share
        return work(tableau, start + jnp.arange(share, dtype=jnp.int32))

    mapped = jax.shard_map(
        on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=by_rows(mesh), check_vma=False
    )
    return mapped(tableau)
