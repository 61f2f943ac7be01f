"""Separable weights: one null vector a variable, shared by all its fibres."""

import math

import jax.numpy as jnp

from .._kernels.contraction import outer_product
from .._kernels.loewner import loewner_rows
from .._kernels.memory import require_memory
from .._samples.tableau import Tableau
from .solution import Solution, relative_to_largest, single_null_vector


def separable_samples(tableau: Tableau) -> int:
    total = math.prod(tableau.counts)
    pairs = zip(tableau.counts, tableau.lengths, strict=True)
    return total + sum(total // count * (length - count) for count, length in pairs)


def separable_weights(tableau: Tableau) -> Solution:
    """Along each axis, stack every fibre through the nodes into one tall Loewner matrix."""
    counts, lengths = tableau.counts, tableau.lengths
    require_memory(
        3 * math.prod(counts) * max(lengths) * tableau.outputs * tableau.dtype.itemsize,
        f"The stack of fibres for {math.prod(counts):,} separable weights",
        'Use `weights="decoupled"`, or `jl.fit` with `weights="tensor-train"`.',
    )
    factors, margins = [], []
    for axis, count in enumerate(counts):
        fibres = tableau.corner((*counts[:axis], lengths[axis], *counts[axis + 1 :]))
        fibres = jnp.moveaxis(relative_to_largest(fibres, tuple(range(len(counts)))), axis, 0)
        basis = tableau.basis(axis)[:, count:]
        rounding = tableau.epsilon * jnp.sqrt(fibres[0].size * jnp.sum(jnp.abs(basis) ** 2) / count)
        matrix = loewner_rows(fibres[count:], fibres[:count], basis)
        factor, margin = single_null_vector(matrix, rounding)
        factors.append(factor)
        margins.append(margin)
    return Solution(outer_product(factors), tableau.corner(counts), jnp.stack(margins).min(axis=0))
