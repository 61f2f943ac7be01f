"""QR, LU and triangular solves, in JAX or straight in LAPACK."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Inexact, Int

from .arrays import AnyArray, constant, epsilon_of, namespace, or_one, squares

# Columns per panel of a QR: about the fastest from 30 columns to 400.
_PANEL = 32
# CUDA batches the SVD only when both sides are at most this.
_MOST_BATCHED = 32


def triangular_factor(matrices: Inexact[AnyArray, "*b rows k"]) -> Inexact[AnyArray, "*b _ k"]:
    """The R of a QR factorisation: the same singular values and null space in fewer rows."""
    if not isinstance(matrices, np.ndarray) or matrices.ndim > 2 or not matrices.size:
        return namespace(matrices).linalg.qr(matrices, mode="r")
    # LAPACK's recursive panels are matrix products; NumPy's routine goes column by column.
    panel = min(_PANEL, *matrices.shape)
    packed, _, _ = lapack("geqrt", matrices.dtype)(panel, matrices)
    return np.triu(packed[: packed.shape[1]])


def thin_qr(matrix: Inexact[AnyArray, "rows k"]) -> tuple[AnyArray, ...]:
    """`linalg.qr`, by operations that CUDA batches. On the host it is faster than NumPy's."""
    if namespace(matrix) is not np:
        if matrix.shape[0] < matrix.shape[1]:
            return jnp.linalg.qr(matrix)
        return jax.lax.platform_dependent(
            matrix, cuda=preconditioned_qr, default=lambda tall: tuple(jnp.linalg.qr(tall))
        )
    if matrix.ndim > 2:
        return np.linalg.qr(matrix)
    side = min(matrix.shape)
    packed, panels, _ = lapack("geqrt", matrix.dtype)(min(side, _PANEL), matrix)
    start = np.eye(len(matrix), side, dtype=packed.dtype, order="F")
    reflect = lapack("gemqrt", matrix.dtype)
    orthonormal, _ = reflect(packed[:, :side], panels, start, overwrite_c=True)
    return orthonormal, np.triu(packed[:side])


def damped_qr(
    matrix: Inexact[AnyArray, "rows k"], damping: Float[AnyArray, " k"] | None = None
) -> tuple[Inexact[AnyArray, "rows k"], Inexact[AnyArray, "k k"]]:
    """With Tikhonov's rows below the matrix, so that the triangle always has an inverse.

    By default each column is damped at the level of its own rounding.
    """
    xp = namespace(matrix)
    if damping is None:
        damping = or_one(epsilon_of(matrix) * column_lengths(constant(matrix)))
    orthonormal, triangle = thin_qr(xp.concatenate([matrix, xp.diag(damping)]))
    return orthonormal[: len(matrix)], triangle


def column_lengths(matrix: Inexact[AnyArray, "rows k"]) -> Float[AnyArray, " k"]:
    return namespace(matrix).sqrt(squares(matrix).sum(axis=0))


def preconditioned_qr(matrix: Inexact[Array, "rows k"]) -> tuple[Array, Array]:
    """For full rank. `A / R` is nearly orthonormal, and a step of Cholesky QR makes it so."""
    rough = triangular_factor(constant(matrix))
    nearly = solve_upper(rough, matrix.conj().T, adjoint=True)
    lower = jnp.linalg.cholesky(nearly @ nearly.conj().T)
    orthonormal = jax.scipy.linalg.solve_triangular(lower, nearly, lower=True)
    return orthonormal.conj().T, lower.conj().T @ rough


def right_singular(matrices: Inexact[AnyArray, "*b rows k"]) -> tuple[AnyArray, AnyArray]:
    """The singular values and `Vh`, by operations that CUDA batches."""
    xp = namespace(matrices)
    rows, count = matrices.shape[-2:]
    if rows > max(count, _MOST_BATCHED):
        matrices = triangular_factor(matrices)

    def by_svd(matrices: AnyArray) -> tuple[AnyArray, AnyArray]:
        _, singular, right = xp.linalg.svd(matrices, full_matrices=False)
        return singular, right

    if xp is np or count <= _MOST_BATCHED:
        return by_svd(matrices)
    return jax.lax.platform_dependent(matrices, cuda=by_dilation, default=by_svd)


def by_dilation(matrices: Inexact[AnyArray, "*b rows k"]) -> tuple[AnyArray, AnyArray]:
    """The same from `[[0, Ah], [A, 0]]`, whose eigenvalues are plus and minus the singular ones."""
    *batch, rows, count = matrices.shape
    lower = jnp.pad(matrices, [(0, 0)] * len(batch) + [(count, 0), (0, rows)])
    values, vectors = jnp.linalg.eigh(lower + lower.conj().mT)
    rights = vectors.mT.conj()[..., :count]
    negative = rights[..., :rows, :]
    positive = rights[..., ::-1, :][..., :rows, :]
    # Near zero the two of a pair mix, and one may keep nothing of the right vector.
    negative_length = jnp.linalg.norm(negative, axis=-1, keepdims=True)
    positive_length = jnp.linalg.norm(positive, axis=-1, keepdims=True)
    longer = jnp.where(negative_length > positive_length, negative, positive)
    length = or_one(jnp.maximum(negative_length, positive_length))
    return abs(values[..., :rows]), longer / length.astype(matrices.dtype)


def solve_upper(factor: Inexact[AnyArray, "k k"], sides: AnyArray, adjoint: bool = False) -> Any:
    """The solution of `factor @ x = sides`, or of the adjoint system; NaN if there is none."""
    trans = 2 if adjoint else 0  # LAPACK's code for the conjugate transpose
    if namespace(factor, sides) is not np:
        return jax.scipy.linalg.solve_triangular(factor, sides, trans=trans)
    found, failed = lapack("trtrs", np.result_type(factor, sides))(factor, sides, trans=trans)
    return found * np.nan if failed else found


def cholesky(gram: Inexact[AnyArray, "k k"]) -> Inexact[AnyArray, "k k"]:
    """The lower factor; NaN if there is none."""
    if namespace(gram) is not np:
        return jnp.linalg.cholesky(gram)
    factor, failed = lapack("potrf", gram.dtype)(gram, lower=True)
    return gram * np.nan if failed else factor


def solve_lower(factor: Inexact[AnyArray, "k k"], sides: AnyArray) -> AnyArray:
    if namespace(factor, sides) is not np:
        return jax.scipy.linalg.solve_triangular(factor, sides, lower=True)
    return solve_upper(factor.conj().T, sides, adjoint=True)


def solve_cholesky(factor: Inexact[AnyArray, "k k"], sides: AnyArray) -> AnyArray:
    """Given the matrix's lower factor."""
    if namespace(factor, sides) is not np:
        return jax.scipy.linalg.cho_solve((factor, True), sides)
    return lapack("potrs", np.result_type(factor, sides))(factor, sides, lower=True)[0]


def whitener(gram: Inexact[AnyArray, "k k"], ridge: AnyArray) -> Inexact[AnyArray, "k k"]:
    """The inverse of the Cholesky factor of `gram + diag(ridge)`; NaN if there is none."""
    xp = namespace(gram)
    identity = xp.eye(len(gram), dtype=gram.dtype)
    factor = cholesky(gram + identity * ridge)
    if xp is not np:
        return solve_lower(factor, identity)
    inverse, _ = lapack("trtri", factor.dtype)(factor, lower=True)
    return inverse


def pivot_rows(matrix: Inexact[AnyArray, "rows k"]) -> Int[AnyArray, " _k"]:
    """A row for each column in turn, where the earlier columns predict it worst.

    These are LU's pivots (DEIM: Chaturantabut and Sorensen). They do not depend on the columns'
    sizes, nor on later columns.
    """
    if namespace(matrix) is not np:
        # CUDA batches LU only for square matrices.
        return jax.lax.platform_dependent(matrix, cpu=_pivots_of_lu, default=by_elimination)
    _, swaps, _ = lapack("getrf", matrix.dtype)(matrix)
    order = np.arange(len(matrix))
    for at, other in enumerate(swaps):
        order[at], order[other] = order[other], order[at]
    return order[: len(swaps)]


def _pivots_of_lu(matrix: Inexact[Array, "rows k"]) -> Int[Array, " _k"]:
    _, _, order = jax.lax.linalg.lu(matrix)
    return order[: matrix.shape[1]]


def by_elimination(matrix: Inexact[Array, "rows k"]) -> Int[Array, " _k"]:
    """The same pivots by elementwise operations, with LAPACK's measure of size and its ties."""
    rows = jnp.arange(len(matrix), dtype=np.int32)

    def eliminate(state: tuple[Array, Array], at: Array) -> tuple[tuple[Array, Array], Array]:
        """The rows stay where they are. `places` says where LAPACK's swaps would have put them."""
        rest, places = state
        column = rest[:, at]
        sizes = jnp.nan_to_num(abs(column.real) + abs(column.imag))
        sizes = jnp.where(places >= at, sizes, -1)
        pivot = jax.lax.argmin(jnp.where(sizes == sizes.max(), places, len(rows)), 0, np.int32)
        factors = column / or_one(column[pivot])
        rest = rest - factors[:, None] * rest[pivot][None]
        places = jnp.where(places == at, places[pivot], places)
        places = jnp.where(rows == pivot, at, places)
        return (rest, places), pivot

    _, pivots = jax.lax.scan(eliminate, (matrix, rows), rows[: matrix.shape[1]])
    return pivots


def spanning_rows(matrix: Inexact[np.ndarray, "rows k"], count: int) -> Int[np.ndarray, " _count"]:
    """The `k` rows that span a matrix best, then the best of the rest, and so on, by pivoted QR."""
    chosen = []
    rest = np.arange(len(matrix))
    while len(chosen) < count and len(rest):
        # LAPACK counts from 1.
        pivots = lapack("geqp3", matrix.dtype)(matrix[rest].T, overwrite_a=True)[1] - 1
        best = pivots[: matrix.shape[1]]
        chosen.extend(rest[best])
        rest = np.delete(rest, best)
    return np.array(chosen[:count])


def lapack(name: str, dtype: np.dtype) -> Any:
    """On small matrices, SciPy's checked wrappers take longer than the routines."""
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)
