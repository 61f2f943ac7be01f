"""The error and status of a tableau's interpolant, in traced code."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._models.base import Model
from .._samples.tableau import Tableau
from .status import ACCEPTABLE_ERROR, Status


def validation_indices(tableau: Tableau) -> Int[np.ndarray, "points variables"]:
    """Entries of the tableau on no fibre through the nodes, if there are any."""
    counts, lengths = np.array(tableau.counts), np.array(tableau.lengths)
    # Each point costs a pass over the weights.
    size = min(512, max(16, 2**28 // math.prod(tableau.counts)))
    generator = np.random.default_rng(0)
    all_left = generator.integers(counts, lengths, (size // 2, len(counts)))
    mixed = generator.integers(0, lengths, (size // 2, len(counts)))
    return np.unique(np.concatenate([all_left, mixed[(mixed >= counts).sum(axis=1) > 1]]), axis=0)


def validation_error(model: Model, tableau: Tableau) -> Float[Array, ""]:
    indices = list(validation_indices(tableau).T.astype(np.int32))
    expected = tableau.take(indices)
    above, below = model._fraction([tableau.basis(at)[:, i] for at, i in enumerate(indices)])
    errors = jnp.abs(above / jnp.where(below == 0, 1, below) - expected)
    errors = jnp.where(below == 0, jnp.inf, errors).max(axis=1)
    at_nodes = tableau.take([i % count for i, count in zip(indices, tableau.counts, strict=True)])
    sizes = jnp.maximum(jnp.abs(expected), jnp.abs(at_nodes)).max(axis=1)
    return (errors / jnp.where(sizes > 0, sizes, 1)).max()


def status_code(error: Array, margins: Array, epsilon: float) -> Int[Array, ""]:
    # A thin margin is only a fault if it cost digits; a zero one always leaves the weights open.
    thin = jnp.where(error > epsilon**0.6, epsilon**-0.4, 2.0) ** 2
    faults = {
        Status.NOT_FINITE: jnp.isnan(error) | jnp.isnan(margins).any(),
        Status.DEGENERATE_FIBRE: margins[0] < thin,
        Status.ZERO_ANCHOR: margins[1] < thin,
        Status.INACCURATE: error > ACCEPTABLE_ERROR,
    }
    code = jnp.int32(Status.SUCCESS)
    for status, found in reversed(faults.items()):
        code = jnp.where(found, np.int32(status), code)
    return code
