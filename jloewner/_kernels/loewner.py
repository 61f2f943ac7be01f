"""Loewner matrices, with rows scaled so that nodes and cross measurements need no special case.

The paper's entry is `(v_i - w_j) / prod(mu_i - lambda_j)`. Taking the Cauchy factor from
`barycentric_basis` instead multiplies each row by its distance to the nearest node. That leaves
the null space alone, makes the matrix independent of the axes' units, and stays finite when a
sample shares coordinates with a node.
"""

import math

from jaxtyping import Inexact

from .arrays import AnyArray


def loewner_rows(
    samples: Inexact[AnyArray, "m *batch outputs"],
    node_values: Inexact[AnyArray, "k *batch outputs"],
    basis: Inexact[AnyArray, "k m"],
) -> Inexact[AnyArray, "rows k"]:
    """One tall Loewner matrix: a row for each sample, fibre and output, a column per node."""
    count = len(node_values)
    size = math.prod(node_values.shape[1:])

    # Column by column in memory, as LAPACK takes it.
    differences = samples.reshape(1, -1, size) - node_values.reshape(count, 1, size)
    return (differences * basis[:, :, None]).reshape(count, -1).T


def fibre_loewner(
    left_values: Inexact[AnyArray, "outputs q fibres"],
    node_values: Inexact[AnyArray, "outputs k fibres"],
    bases: Inexact[AnyArray, "k q #fibres"],
) -> Inexact[AnyArray, "rows k fibres"]:
    """A 1-D Loewner matrix per fibre, its outputs stacked. The batch is last, for vector units."""
    differences = left_values[:, :, None, :] - node_values[:, None, :, :]
    return (differences * bases.swapaxes(0, 1)[None]).reshape(-1, *node_values.shape[1:])
