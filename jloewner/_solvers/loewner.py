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
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Inexact

from .._data.tableau import Tableau
from .._kernels.arrays import constant, namespace, or_one
from .._kernels.contraction import digits, outer_product, pointwise_kronecker
from .._kernels.cost import require_memory
from .._kernels.loewner import loewner_rows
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
    xp = namespace(samples)
    if samples.shape[axis] <= _MOST_UNROLLED:
        size = functools.reduce(xp.maximum, xp.split(xp.abs(samples), samples.shape[axis], axis))
    else:
        size = xp.abs(samples).max(axis=axis, keepdims=True)
    return samples * (1 / or_one(size)).astype(samples.dtype)


def single_null_vector(
    matrix: Inexact[Array, "rows k"], rounding: Float[Array, ""]
) -> tuple[Inexact[Array, " k"], Float[Array, "2"]]:
    """One matrix's null vector and margins. Its last entry is 1, as in the paper, if it can be."""
    xp = namespace(matrix)
    unlimited = xp.full((), xp.inf, rounding.dtype)
    if matrix.shape[1] == 1:
        return xp.ones(1, matrix.dtype), xp.stack([unlimited, unlimited])
    vectors, squared_gaps = null_vectors(matrix[..., None])
    vector, sizes = vectors[:, 0], xp.abs(constant(vectors[:, 0]))
    pivot = xp.where(sizes[-1] > 1e-6 * sizes.max(), len(sizes) - 1, xp.argmax(sizes))
    return vector / vector[pivot], xp.stack([squared_gaps[0] / rounding**2, unlimited])


def _output_scales(samples: Inexact[Array, "... outputs"], mesh: Mesh | None) -> Array:
    """The factors of `relative_to_largest` over all the samples, on all devices of a mesh."""
    size = jnp.abs(samples).max(axis=tuple(range(samples.ndim - 1)), keepdims=True)
    size = size if mesh is None else jax.lax.pmax(size, mesh.axis_names)
    return (1 / or_one(size)).astype(samples.dtype)


def separable_samples(tableau: Tableau) -> int:
    total = math.prod(tableau.counts)
    pairs = zip(tableau.counts, tableau.lengths, strict=True)
    return total + sum(total // count * (length - count) for count, length in pairs)


def separable_weights(tableau: Tableau, mesh: Mesh | None = None) -> Solution:
    """Along each axis, stack every fibre through the nodes into one tall Loewner matrix."""
    counts, total = tableau.counts, math.prod(tableau.counts)
    numbers = 3 * total * max(tableau.lengths) * tableau.outputs // (mesh.size if mesh else 1)
    require_memory(
        numbers * tableau.dtype.itemsize,
        f"The stack of fibres for {total:,} separable weights",
        'Use `weights="decoupled"`, or `jl.fit` with `weights="tensor-train"`.',
    )
    factors, margins = [], []
    for axis, count in enumerate(counts):
        blocks = functools.partial(_fibre_rows, axis, mesh)
        squares = jnp.sum(jnp.abs(tableau.basis(axis)[:, count:]) ** 2)
        rounding = tableau.epsilon * jnp.sqrt(total // count * tableau.outputs * squares / count)
        matrix = _reduced_rows(blocks, tableau, total // count, mesh)
        factor, margin = single_null_vector(matrix, rounding)
        factors.append(factor)
        margins.append(margin)
    return Solution(outer_product(factors), tableau.corner(counts), jnp.stack(margins).min(axis=0))


def _fibre_rows(
    axis: int, mesh: Mesh | None, tableau: Tableau, fibres: Array, exists: Array
) -> Array:
    count, others = tableau.counts[axis], list(tableau.counts)
    others[axis] = 1
    where = [index[None] for index in digits(fibres, others)]
    where[axis] = jnp.arange(tableau.lengths[axis], dtype=fibres.dtype)[:, None]
    samples = jnp.moveaxis(tableau.take(where), 0, -1)
    samples = jnp.where(exists[None, :, None], samples * _output_scales(samples, mesh), 0)
    return loewner_rows(samples[count:], samples[:count], tableau.basis(axis)[:, count:])


def full_samples(tableau: Tableau) -> int:
    return math.prod(tableau.lengths)


def full_weights(tableau: Tableau, mesh: Mesh | None = None) -> Solution:
    """One least-squares null vector over every sample of the tableau."""
    total, outputs = math.prod(tableau.counts), tableau.outputs
    numbers = 3 * full_samples(tableau) * outputs * total // (mesh.size if mesh else 1)
    require_memory(
        numbers * tableau.dtype.itemsize,
        f"The full Loewner matrix of {total:,} weights",
        'Use `weights="decoupled"`, which never forms it.',
    )
    values = tableau.corner(tableau.counts)

    def blocks(operands: tuple[Tableau, Array], points: Array, exists: Array) -> Array:
        (tableau, values), indices = operands, digits(points, operands[0].lengths)
        samples = tableau.take(indices).T
        scales = _output_scales(samples, mesh)
        bases = [tableau.basis(at)[:, index] for at, index in enumerate(indices)]
        basis = jnp.where(exists[None], pointwise_kronecker(bases), 0)
        return loewner_rows(samples * scales, values.reshape(-1, outputs) * scales, basis)

    squares = math.prod(jnp.sum(jnp.abs(tableau.basis(at)) ** 2) for at in range(values.ndim - 1))
    rounding = tableau.epsilon * jnp.sqrt(outputs * squares / total)
    matrix = _reduced_rows(blocks, (tableau, values), full_samples(tableau), mesh)
    weights, margins = single_null_vector(matrix, rounding)
    return Solution(weights.reshape(tableau.counts), values, margins)


def _reduced_rows(
    blocks: Callable[[Any, Array, Array], Array], operands: Any, count: int, mesh: Mesh | None
) -> Array:
    """A matrix with the singular values and right vectors of all `count` blocks, stacked.

    `blocks` maps the operands, some blocks' indices and whether each exists, to their rows. On a
    mesh each device makes and reduces its own, so that the matrix is never held whole.
    """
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
