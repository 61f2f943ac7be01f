"""Null vectors of batches of matrices, with a derivative rule of their own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from . import jacobi
from .arrays import AnyArray, matmul, namespace
from .devices import platform
from .triangular import triangular_factor

# Below this many matrices, compiling the vectorised kernel costs more than it saves. LAPACK
# takes the matrices one by one, and an accelerator's batched SVD is launch-bound for longer.
_LEAST_JACOBI_BATCH = {"cpu": 256}
_LEAST_JACOBI_BATCH_ELSEWHERE = 4096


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
    matrices = matrices / lengths[..., None, :]
    if matrices.shape[-2] < matrices.shape[-1]:
        # What the rows do not span is exactly null, and a QR finds that in a third of the time.
        return np.linalg.qr(matrices.conj().swapaxes(-1, -2), "complete")[0][..., -1] / lengths
    return last_singular_vector(matrices)[0] / lengths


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
