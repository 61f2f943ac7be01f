"""QR factorisations, and the least-squares problems that their triangles solve."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Inexact

from .arrays import AnyArray, namespace
from .threads import blas_threads

# Columns per panel of a QR: about the fastest from 30 columns to 400.
_PANEL = 32
# Up to this many columns and entries, which a cache holds, panels take up to twice as long.
_MOST_UNPANELLED = 64, 2**19
# Below this many columns, waking BLAS's threads costs more than they save.
_LEAST_THREADED = 1024
# A sample whose leverage is nearer to 1 is met whatever it is, and its residual is only rounding.
LEAST_FREEDOM = 1e-12
# A singular value below this, of a matrix with unit columns, is rounding.
_UNIT = 1e-16
# What is left of another direction after these steps has about the same residual.
_INVERSE_STEPS = 4
# A small triangle's mask takes as long to make as its factorisation.
_LOWER = np.tri(128, dtype=bool)


def triangular_factor(
    matrices: Inexact[AnyArray, "*batch rows k"], overwrite: bool = False
) -> Inexact[AnyArray, "*batch _ k"]:
    """The R of a QR factorisation: the same singular values and null space in fewer rows."""
    if isinstance(matrices, np.ndarray) and matrices.ndim == 2 and matrices.size:
        side = min(matrices.shape)
        if _is_narrow(matrices):
            packed, *_ = lapack("geqrf", matrices.dtype)(matrices, overwrite_a=overwrite)
        else:
            # LAPACK's recursive panels are matrix products; NumPy's routine goes column by column.
            with (
                blas_threads(single=False) if side >= _LEAST_THREADED else contextlib.nullcontext()
            ):
                packed, *_ = lapack("geqrt", matrices.dtype)(min(side, _PANEL), matrices, overwrite)
        return _upper(packed[:side])
    return namespace(matrices).linalg.qr(matrices, mode="r")


def thin_qr(matrix: Inexact[AnyArray, "rows k"]) -> tuple[AnyArray, AnyArray]:
    """`linalg.qr`. On the host it is several times faster than NumPy's on tall matrices."""
    if not isinstance(matrix, np.ndarray):
        return namespace(matrix).linalg.qr(matrix)
    side = min(matrix.shape)
    if matrix.size and _is_narrow(matrix):
        packed, scales, *_ = lapack("geqrf", matrix.dtype)(matrix)
        return lapack("orgqr", packed.dtype)(packed[:, :side], scales)[0], _upper(packed[:side])
    packed, panels, _ = lapack("geqrt", matrix.dtype)(min(side, _PANEL), matrix)
    start = np.eye(len(matrix), side, dtype=packed.dtype, order="F")
    reflect = lapack("gemqrt", matrix.dtype)
    return reflect(packed[:, :side], panels, start, overwrite_c=True)[0], _upper(packed[:side])


def _is_narrow(matrix: np.ndarray) -> bool:
    return min(matrix.shape) <= _MOST_UNPANELLED[0] and matrix.size <= _MOST_UNPANELLED[1]


def _upper(matrix: np.ndarray) -> np.ndarray:
    """`numpy.triu`, column by column in memory, as the next routine takes it."""
    rows, columns = matrix.shape
    is_kept = _LOWER[:columns, :rows] if columns <= len(_LOWER) else np.tri(columns, rows, 0, bool)
    return np.where(is_kept, matrix.T, 0).T


@functools.cache
def lapack(name: str, dtype: np.dtype) -> Any:
    """On small matrices, SciPy's checked wrappers take longer than the routines."""
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


@functools.cache
def _blas(name: str, dtype: np.dtype) -> Any:
    return scipy.linalg.get_blas_funcs(name, dtype=dtype)


def least_squares_solution(matrix: np.ndarray, sides: np.ndarray, rcond: float) -> np.ndarray:
    """The shortest one, by pivoted QR: several times faster than NumPy's, which takes an SVD."""
    count = matrix.shape[1]
    if sides.ndim == 2 and len(matrix) > 4 * (count + sides.shape[1]) + 256:
        # Pivoting is slow on a tall matrix, and its triangle has the same solution.
        matrix, sides = np.split(triangular_factor(np.hstack([matrix, sides]))[:count], [count], 1)
    found: Any = scipy.linalg.lstsq(matrix, sides, rcond, check_finite=False, lapack_driver="gelsy")
    return found[0]


def pseudoinverse(factor: Inexact[np.ndarray, "rows k"]) -> Inexact[np.ndarray, "k rows"]:
    """Of a triangular matrix. Only one that is singular but for rounding needs an SVD."""
    if len(factor) == factor.shape[1]:
        inverse, failed = lapack("trtri", factor.dtype)(factor)
        if not failed and np.linalg.norm(inverse) * np.linalg.norm(factor) < 0.1 / _UNIT:
            return inverse
    return np.linalg.pinv(factor, 10 * _UNIT)


def near_null_vectors(
    factor: Inexact[np.ndarray, "_rows k"], priors: Sequence[np.ndarray] = ()
) -> Iterator[Inexact[np.ndarray, " k"]]:
    """A triangular matrix's null vector, then vectors pulled ever harder towards each prior.

    Many directions fit the samples almost equally well, and the very best usually has poles
    between them. Tikhonov regularisation spends a little residual to be rid of those. Triangular
    solves do all this in a fraction of the time of an SVD.
    """
    lengths = np.sqrt(np.vecdot(factor.T, factor.T).real)
    lengths[lengths == 0] = 1
    factor, solve = np.asfortranarray(factor / lengths), lapack("trtrs", factor.dtype)
    if len(factor) < len(lengths) or np.abs(factor.diagonal()).min() < _UNIT / 16:
        ridge = _UNIT / 16 * np.eye(len(lengths))
        factor = np.asfortranarray(triangular_factor(np.vstack([factor, ridge])))
    length, solve_twice = _blas("nrm2", factor.dtype), lapack("potrs", factor.dtype)
    # Where several directions are about as good, the start decides among them.
    vector = priors[0].ravel() * lengths if priors else np.cos(np.arange(len(factor)) ** 2)
    for _ in range(_INVERSE_STEPS):
        vector = solve_twice(factor, vector)[0]
        vector /= length(vector)
    yield vector / lengths
    least = max(length(factor @ vector), _UNIT)
    inverse = lapack("trtri", factor.dtype)(factor)[0] * least
    gram = (inverse.T @ inverse.conj()).T
    pulled = inverse.conj().T @ np.transpose([prior.ravel() * lengths for prior in priors])
    for pull in (1, 3, 10, 30, 100, 1000):
        shifted = gram.copy("F")
        shifted.T.ravel()[:: len(gram) + 1] += 1 / pull**2
        _, kept, failed = lapack("posv", gram.dtype)(shifted, pulled, lower=True, overwrite_a=True)
        if not failed:
            # Substitution comes last, so that its rounding leaves the residual small.
            vectors = solve(factor, kept)[0].T
            yield from vectors / np.abs(vectors).max(axis=1, keepdims=True) / lengths
