"""Full weights: the null vector of the n-D Loewner matrix, cross measurements included."""

import math

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from .._kernels.contraction import digits, pointwise_kronecker
from .._kernels.loewner import loewner_rows
from .._kernels.memory import require_memory
from .._kernels.parts import reduced_rows
from .._samples.tableau import Tableau
from .solution import Solution, output_scales, single_null_vector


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
        scales = output_scales(samples, mesh)
        bases = [tableau.basis(at)[:, index] for at, index in enumerate(indices)]
        basis = jnp.where(exists[None], pointwise_kronecker(bases), 0)
        return loewner_rows(samples * scales, values.reshape(-1, outputs) * scales, basis)

    squares = math.prod(jnp.sum(jnp.abs(tableau.basis(at)) ** 2) for at in range(values.ndim - 1))
    rounding = tableau.epsilon * jnp.sqrt(outputs * squares / total)
    matrix = reduced_rows(blocks, (tableau, values), full_samples(tableau), mesh)
    weights, margins = single_null_vector(matrix, rounding)
    return Solution(weights.reshape(tableau.counts), values, margins)
