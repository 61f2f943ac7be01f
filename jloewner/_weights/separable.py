"""Separable weights: one null vector per variable, shared by all its fibres."""

import functools
import math

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from .._kernels.contraction import digits, outer_product
from .._kernels.loewner import loewner_rows
from .._kernels.memory import require_memory
from .._kernels.parts import reduced_rows
from .._samples.tableau import Tableau
from .solution import Solution, output_scales, single_null_vector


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
        matrix = reduced_rows(blocks, tableau, total // count, mesh)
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
    samples = jnp.where(exists[None, :, None], samples * output_scales(samples, mesh), 0)
    return loewner_rows(samples[count:], samples[:count], tableau.basis(axis)[:, count:])
