"""One-sided Jacobi SVD (Hestenes) of many tiny matrices, vectorised over the batch.

LAPACK spends microseconds on each matrix, however small. Here every operation is elementwise
over the batch, so the compiler fuses it into vector loops.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

MOST_COLUMNS = 4
MOST_ROWS = 16


def jacobi_null_vectors(
    matrices: Inexact[Array, "rows k batch"],
) -> tuple[Inexact[Array, "k batch"], Float[Array, " batch"]]:
    """Each matrix's last right singular vector, and the square of the singular value before it.

    Entries are squared, so they should be at most about 1.
    """
    rows, count, batch = matrices.shape
    if count == 2:
        cosine, sine, larger_eigenvalue = _rotation(matrices[:, 0], matrices[:, 1])
        return jnp.stack([-sine, cosine]), larger_eigenvalue

    def sweep(_: int, columns: list[Array]) -> list[Array]:
        for i, j in itertools.combinations(range(count), 2):
            a = columns[i]
            b = columns[j]
            cosine, sine, _largest = _rotation(a[:rows], b[:rows])
            length = jnp.sqrt(cosine.conj() * cosine + sine.conj() * sine)
            cosine = (cosine / length)[None]
            sine = (sine / length)[None]
            columns[i] = cosine.conj() * a + sine.conj() * b
            columns[j] = cosine * b - sine * a
        return columns

    # The identity below each matrix accumulates the rotations.
    identity = jnp.eye(count, dtype=matrices.dtype)[..., None].repeat(batch, axis=2)
    columns = list(jnp.concatenate([matrices, identity]).swapaxes(0, 1))
    # Convergence is quadratic. Each rotation puts the longer column first, so the sweeps also sort.
    *_, last_but_one, last = jax.lax.fori_loop(0, count + 2, sweep, columns)
    return last[rows:], _inner(last_but_one[:rows], last_but_one[:rows]).real


def _inner(a: Array, b: Array) -> Array:
    # Written out, the sum fuses with its neighbours; a reduction would not.
    return functools.reduce(jnp.add, list(a.conj() * b))


def _rotation(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The Gram matrix of two columns, diagonalised in closed form.

    `(-sine, cosine)` is the eigenvector of the smaller eigenvalue, with 1 as its larger entry.
    The larger eigenvalue comes last.
    """
    first = _inner(a, a).real
    second = _inner(b, b).real
    coupling = _inner(a, b)
    # Relative to the trace, since fourth powers of the entries would underflow float32.
    tiny = jnp.finfo(first.dtype).tiny
    scale = 1 / (first + second + tiny)
    half_difference = (first - second) * scale / 2
    coupling = coupling * scale.astype(a.dtype)
    radius = jnp.sqrt(half_difference**2 + (coupling.conj() * coupling).real)
    tangent = coupling / (jnp.abs(half_difference) + radius + tiny).astype(a.dtype)
    in_order = half_difference >= 0
    cosine = jnp.where(in_order, 1, tangent.conj())
    sine = jnp.where(in_order, tangent, 1)

    return cosine, sine, (first + second) * (radius + 0.5)
