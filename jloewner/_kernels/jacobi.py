"""One-sided Jacobi SVD (Hestenes) of many tiny matrices, vectorised over the batch.

LAPACK spends microseconds on each matrix, however small. Here every operation is elementwise
over the batch, so the compiler fuses it into vector loops.
"""

import functools
import itertools
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .arrays import carry_zeros

# Convergence is quadratic, so a few sweeps reach rounding level.
_SWEEPS = {3: 5, 4: 6}
MOST_COLUMNS = max(_SWEEPS)
MOST_ROWS = 16

# A column of the matrix, then the same column of the accumulated rotation.
Column = tuple[Inexact[Array, "rows batch"], Inexact[Array, "k batch"]]


def jacobi_null_vectors(
    matrices: Inexact[Array, "rows k batch"],
) -> tuple[Inexact[Array, "k batch"], Float[Array, " batch"]]:
    """Each matrix's last right singular vector, and the square of the singular value before it.

    Entries are squared, so they should be at most about 1.
    """
    _, count, batch = matrices.shape
    if count == 2:
        cosine, sine, larger_eigenvalue = _rotation(matrices[:, 0], matrices[:, 1])
        return jnp.stack([-sine, cosine]), larger_eigenvalue
    identity = jnp.eye(count, dtype=matrices.dtype)[..., None]
    identity = identity + carry_zeros((count, count, batch), matrices.dtype, matrices)
    columns = [(matrices[:, j], identity[:, j]) for j in range(count)]
    # Each rotation puts the longer column first, so the sweeps also sort.
    *_, (last_but_one, _), (_, vectors) = jax.lax.fori_loop(0, _SWEEPS[count], _sweep, columns)
    return vectors, _inner(last_but_one, last_but_one).real


def _inner(a: Array, b: Array) -> Array:
    # Written out, the sum fuses with its neighbours; a reduction would not.
    return functools.reduce(operator.add, list(a.conj() * b))


def _sweep(_: int, columns: list[Column]) -> list[Column]:
    columns = list(columns)
    for i, j in itertools.combinations(range(len(columns)), 2):
        cosine, sine, _unused = _rotation(columns[i][0], columns[j][0])
        length = jnp.sqrt(cosine.conj() * cosine + sine.conj() * sine)
        cosine, sine = (cosine / length)[None], (sine / length)[None]
        (a, u), (b, v) = columns[i], columns[j]
        columns[i] = cosine.conj() * a + sine.conj() * b, cosine.conj() * u + sine.conj() * v
        columns[j] = cosine * b - sine * a, cosine * v - sine * u
    return columns


def _rotation(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The Gram matrix of two columns, diagonalised in closed form.

    `(-sine, cosine)` is the eigenvector of the smaller eigenvalue, with 1 as its larger entry.
    The larger eigenvalue comes last.
    """
    first, second, coupling = _inner(a, a).real, _inner(b, b).real, _inner(a, b)
    # Relative to the trace, since fourth powers of the entries would underflow float32.
    tiny = jnp.finfo(first.dtype).tiny
    scale = 1 / (first + second + tiny)
    half_difference = (first - second) * scale / 2
    coupling = coupling * scale.astype(a.dtype)
    radius = jnp.sqrt(half_difference**2 + (coupling.conj() * coupling).real)
    tangent = coupling / (jnp.abs(half_difference) + radius + tiny).astype(a.dtype)
    in_order = half_difference >= 0
    cosine, sine = jnp.where(in_order, 1, tangent.conj()), jnp.where(in_order, tangent, 1)
    return cosine, sine, (first + second) * (radius + 0.5)
