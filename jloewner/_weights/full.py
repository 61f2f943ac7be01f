"""Full weights: the null vector of the n-D Loewner matrix, cross measurements included."""

import math

import jax.numpy as jnp

from .._kernels.contraction import digits, pointwise_kronecker
from .._kernels.loewner import loewner_rows
from .._kernels.memory import require_memory
from .._samples.tableau import Tableau
from .solution import Solution, relative_to_largest, single_null_vector


def full_samples(tableau: Tableau) -> int:
    return math.prod(tableau.lengths)


def full_weights(tableau: Tableau) -> Solution:
    """One least-squares null vector over every sample of the tableau."""
    total, outputs = math.prod(tableau.counts), tableau.outputs
    require_memory(
        3 * full_samples(tableau) * outputs * total * tableau.dtype.itemsize,
        f"The full Loewner matrix of {total:,} weights",
        'Use `weights="decoupled"`, which never forms it.',
    )
    samples = tableau.corner(tableau.lengths)
    at_nodes = tuple(slice(count) for count in tableau.counts)
    scaled = relative_to_largest(samples, tuple(range(samples.ndim - 1)))
    indices = digits(jnp.arange(full_samples(tableau)), tableau.lengths)
    basis = pointwise_kronecker([tableau.basis(at)[:, index] for at, index in enumerate(indices)])
    matrix = loewner_rows(scaled.reshape(-1, outputs), scaled[at_nodes].reshape(-1, outputs), basis)
    rounding = tableau.epsilon * jnp.sqrt(outputs * jnp.sum(jnp.abs(basis) ** 2) / total)
    weights, margins = single_null_vector(matrix, rounding)
    return Solution(weights.reshape(tableau.counts), samples[at_nodes], margins)
