"""Null vectors of batches of matrices, with a derivative rule of their own."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from . import jacobi
from .arrays import AnyArray, matmul, namespace
from .devices import platform
from .threads import blas_threads

# Below this many matrices, compiling the vectorised kernel costs more than it saves. LAPACK
# takes the matrices one by one, and an accelerator's batched SVD is launch-bound for longer.
_LEAST_JACOBI_BATCH = {"cpu": 256}
_LEAST_JACOBI_BATCH_ELSEWHERE = 4096
# Columns per panel of a QR: about the fastest from 30 columns to 400.
_PANEL = 32
# Below this many columns, waking BLAS's threads costs more than they save.
_LEAST_THREADED = 1024
# A singular value below this, of a matrix with unit columns, is rounding.
_UNIT = 1e-16
# What is left of another direction after these steps has about the same residual.
_INVERSE_STEPS = 4


def triangular_factor(
    matrices: Inexact[AnyArray, "*batch rows k"], overwrite: bool = False
) -> Inexact[AnyArray, "*batch _ k"]:
    """The R of a QR factorisation: the same singular values and null space in fewer rows."""
    if isinstance(matrices, np.ndarray) and matrices.ndim == 2 and matrices.size:
        # LAPACK's recursive panels are matrix products; NumPy's routine goes column by column.
        side = min(matrices.shape)
        with blas_threads(single=False) if side >= _LEAST_THREADED else contextlib.nullcontext():
            factor = _lapack("geqrt", matrices.dtype)(min(side, _PANEL), matrices, overwrite)[0][
                :side
            ]
        return np.where(np.arange(side)[:, None] <= np.arange(factor.shape[1]), factor, 0)
    return namespace(matrices).linalg.qr(matrices, mode="r")


def thin_qr(matrix: Inexact[np.ndarray, "rows k"]) -> tuple[np.ndarray, np.ndarray]:
    """`numpy.linalg.qr`, in a third of the time."""
    side = min(matrix.shape)
    packed, panels, _ = _lapack("geqrt", matrix.dtype)(min(side, _PANEL), matrix)
    start = np.eye(len(matrix), side, dtype=packed.dtype, order="F")
    orthonormal, _ = _lapack("gemqrt", matrix.dtype)(
        packed[:, :side], panels, start, overwrite_c=True
    )
    return orthonormal, np.triu(packed[:side])


@functools.cache
def _lapack(name: str, dtype: np.dtype) -> Any:
    """On small matrices, SciPy's checked wrappers take longer than the routines."""
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def least_squares_solution(matrix: np.ndarray, sides: np.ndarray, rcond: float) -> np.ndarray:
    """The shortest one, by pivoted QR: several times faster than NumPy's, which takes an SVD."""
    count = matrix.shape[1]
    if sides.ndim == 2 and len(matrix) > 4 * (count + sides.shape[1]) + 256:
        # Pivoting is slow on a tall matrix, and its triangle has the same solution.
        matrix, sides = np.split(triangular_factor(np.hstack([matrix, sides]))[:count], [count], 1)
    found: Any = scipy.linalg.lstsq(matrix, sides, rcond, check_finite=False, lapack_driver="gelsy")
    return found[0]


def last_singular_vector(
    matrices: Inexact[AnyArray, "*batch rows k"],
) -> tuple[Inexact[AnyArray, "*batch k"], Float[AnyArray, "*batch k"]]:
    """The unit vector that each matrix shrinks most, and its singular values: the reference."""
    xp = namespace(matrices)
    *batch, rows, count = matrices.shape
    if rows < count:
        padding = xp.zeros((*batch, count - rows, count), matrices.dtype)
        matrices = xp.concatenate([matrices, padding], axis=-2)
    elif rows > max(count, 32):
        # CUDA batches the SVD only when both sides are at most 32.
        matrices = triangular_factor(matrices)
    _, singular, right = xp.linalg.svd(matrices, full_matrices=False)
    return right[..., -1, :].conj(), singular


def unit_column_null_vector(
    matrices: Inexact[np.ndarray, "*batch rows k"],
) -> Inexact[np.ndarray, "*batch k"]:
    """The null vector after scaling columns to unit length, which keeps small weights accurate."""
    lengths = np.linalg.norm(matrices, axis=-2)
    lengths = np.where(lengths > 0, lengths, 1)
    return last_singular_vector(matrices / lengths[..., None, :])[0] / lengths


def near_null_vectors(
    factor: Inexact[np.ndarray, "_rows k"], priors: Sequence[np.ndarray] = ()
) -> Iterator[Inexact[np.ndarray, " k"]]:
    """A triangular matrix's null vector, then vectors pulled ever harder towards each prior.

    Many directions fit the samples almost equally well, and the very best usually has poles
    between them. Tikhonov regularisation spends a little residual to be rid of those. Triangular
    solves do all this in a fifth of the time of an SVD.
    """
    lengths = np.linalg.norm(factor, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    factor, solve = np.asfortranarray(factor / lengths), _lapack("trtrs", factor.dtype)
    if len(factor) < len(lengths) or np.abs(factor.diagonal()).min() < _UNIT / 16:
        ridge = _UNIT / 16 * np.eye(len(lengths))
        factor = np.asfortranarray(triangular_factor(np.vstack([factor, ridge])))
    # Where several directions are about as good, the start decides among them.
    vector = priors[0].ravel() * lengths if priors else np.cos(np.arange(len(factor)) ** 2)
    for _ in range(_INVERSE_STEPS):
        vector = solve(factor, solve(factor, vector / np.abs(vector).max(), trans=2)[0])[0]
    vector /= np.linalg.norm(vector)
    yield vector / lengths
    inverse = _lapack("trtri", factor.dtype)(factor)[0] * max(
        np.linalg.norm(factor @ vector), _UNIT
    )
    gram = (inverse.T @ inverse.conj()).T
    pulled = inverse.conj().T @ np.transpose([prior.ravel() * lengths for prior in priors])
    for pull in (1, 3, 10, 30, 100, 1000):
        shifted = gram.copy("F")
        np.fill_diagonal(shifted, gram.diagonal() + 1 / pull**2)
        _, kept, failed = _lapack("posv", gram.dtype)(shifted, pulled, lower=True, overwrite_a=True)
        if not failed:
            # Substitution comes last, so that its rounding leaves the residual small.
            vectors = solve(factor, kept)[0].T
            yield from vectors / np.abs(vectors).max(axis=1, keepdims=True) / lengths


@jax.custom_jvp
def null_vectors(
    matrices: Inexact[Array, "rows k batch"],
) -> tuple[Inexact[Array, "k batch"], Float[Array, " batch"]]:
    """Null vectors, and the squared gap: the last singular value but one, which sets them.

    A vector's length is near 1, its phase is arbitrary and its derivative is taken orthogonal to
    it, so divide by one of its entries before use. The gap has no derivative.
    """
    rows, count, batch = matrices.shape
    least_batch = _LEAST_JACOBI_BATCH.get(platform(), _LEAST_JACOBI_BATCH_ELSEWHERE)
    if count <= jacobi.MOST_COLUMNS and rows <= jacobi.MOST_ROWS and batch >= least_batch:
        return jacobi.jacobi_null_vectors(matrices)
    with jax.default_matmul_precision("highest"):
        vectors, singular = last_singular_vector(jnp.moveaxis(matrices, -1, 0))
    return vectors.T, singular[:, -2] ** 2


@null_vectors.defjvp
def _null_vectors_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """A bordered solve, which needs only the last singular value to be simple.

    With `G = A^H A`, solve `(G - sigma^2 + c v v^H) dv = -dG v`. It goes through the QR factors of
    `A` bordered by the row `sqrt(c) v^H`, so that the condition number is not squared.
    """
    vectors, gap = null_vectors(primals[0])
    a, da = (jnp.moveaxis(array, -1, 0) for array in (primals[0], tangents[0]))
    length = jnp.sqrt(jnp.sum(vectors.conj() * vectors, axis=0, keepdims=True))
    v = (vectors / length).T[..., None]
    identity = jnp.eye(v.shape[1], dtype=a.dtype)[None]
    border = 2 * jnp.sqrt(jnp.sum(jnp.abs(jax.lax.stop_gradient(a)) ** 2, (1, 2), keepdims=True))
    with jax.default_matmul_precision("highest"):
        q, r = jnp.linalg.qr(jnp.concatenate([a, border.astype(a.dtype) * _adjoint(v)], axis=1))
        r_inverse = solve_triangular(r, jnp.broadcast_to(identity, r.shape))
        residual = matmul(a, v)
        shift = matmul(_adjoint(residual), residual) * matmul(_adjoint(r_inverse), r_inverse)
        solve = matmul(r_inverse, jnp.linalg.inv(identity - shift))
    forcing = matmul(_adjoint(q[:, :-1]), matmul(da, v))
    forcing += matmul(_adjoint(r_inverse), matmul(_adjoint(da), residual))
    dv = -matmul(solve, forcing)
    dv -= v * matmul(_adjoint(v), dv)
    return (vectors, gap), (dv[..., 0].T * length, jnp.zeros_like(gap))


def _adjoint(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -1, -2).conj()
