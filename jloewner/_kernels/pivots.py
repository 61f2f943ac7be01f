"""The rows that span a tall matrix best, by pivoting."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from .placement import is_worth_compiling, padded_size, padded_to, run
from .triangular import lapack


def leading_rows(
    matrix: Inexact[np.ndarray, "rows rank"], count: int, repeats: float
) -> Int[np.ndarray, " _count"]:
    """The best `rank` rows, then the best of the rest, and so on.

    `repeats` is how often a matrix of this size will come, to pay for one compilation.
    """
    (rows, rank), count = matrix.shape, min(count, len(matrix))
    # Pivoting goes row by row, some 30 times slower than a matrix product.
    if is_worth_compiling(work := 30 * repeats * matrix.size * count):
        # Compiled, a smaller size would save less than its program costs.
        padded = padded_to(matrix, padded_size(max(rows, 2048)), padded_size(max(rank, 64)))
        return run(_pivot_order, padded, rows, rank, count, work=work)[:count].astype(int)
    chosen, rest = [], np.arange(rows)
    while len(chosen) < count:
        pivots = lapack("geqp3", matrix.dtype)(matrix[rest].T, overwrite_a=True)[1] - 1
        chosen.extend(rest[pivots[:rank]])
        rest = np.delete(rest, pivots[:rank])
    return np.array(chosen[:count])


def interpolating_rows(matrix: Inexact[np.ndarray, "rows rank"]) -> Int[np.ndarray, " _count"]:
    """A row for each column in turn, where the earlier columns predict it worst.

    These are LU's pivots (DEIM: Chaturantabut and Sorensen). They do not depend on the columns'
    sizes, and take a tenth of the time of making those orthonormal for `leading_rows`.
    """
    order, swaps = np.arange(len(matrix)), lapack("getrf", matrix.dtype)(matrix)[1]
    for at, other in enumerate(swaps):
        order[at], order[other] = order[other], order[at]
    return order[: len(swaps)]


def _pivot_order(
    matrix: Inexact[Array, "padded width"], rows: Array, rank: Array, count: Array
) -> Int[Array, " padded"]:
    """By Gram and Schmidt, since JAX's pivoted QR runs on the host."""
    places, width = jnp.arange(len(matrix)), matrix.shape[1]

    def choose(at: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        order, lengths, left, basis = state
        left, basis = jnp.where(at % rank, left, lengths), jnp.where(at % rank, basis, 0)
        vector = matrix[best := left.argmax()]
        for _ in range(2):
            vector -= (basis.conj() @ vector) @ basis
        vector /= jnp.linalg.norm(vector).clip(jnp.finfo(left.dtype).tiny)
        left -= jnp.abs(matrix @ vector.conj()) ** 2
        lengths, left = (each.at[best].set(-jnp.inf) for each in (lengths, left))
        return order.at[at].set(best), lengths, left, basis.at[at % rank].set(vector)

    lengths = jnp.where(places < rows, (jnp.abs(matrix) ** 2).sum(axis=1), -jnp.inf)
    start = places, lengths, lengths, jnp.zeros((width, width), matrix.dtype)
    return jax.lax.fori_loop(0, count, choose, start)[0]
