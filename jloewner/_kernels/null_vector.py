"""Null vectors of batches of matrices, with a derivative rule of their own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from . import jacobi
from .arrays import AnyArray, constant, loop_at_most, namespace
from .linalg import preconditioned_qr, right_singular, solve_upper

# Below this many matrices, compiling the vectorised kernel costs more than it saves.
_LEAST_JACOBI_BATCH = 256
# The weights of Tikhonov's term, as multiples of the least residual.
_PULLS = (2, 10, 100)
# Each gains the square of the ratio of the last two singular values.
_INVERSE_STEPS = 3


def last_singular_vector(
    matrices: Inexact[AnyArray, "*batch rows k"],
) -> tuple[Inexact[AnyArray, "*batch k"], Float[AnyArray, "*batch k"]]:
    """The unit vector that each matrix shrinks most, and its singular values: the reference."""
    xp = namespace(matrices)
    *batch, rows, count = matrices.shape
    if rows < count:
        matrices = xp.pad(matrices, [(0, 0)] * len(batch) + [(0, count - rows), (0, 0)])
    singular, right = right_singular(matrices)
    return right[..., -1, :].conj(), singular


def null_vectors(
    matrices: Inexact[AnyArray, "rows k batch"],
) -> tuple[Inexact[AnyArray, "k batch"], Float[AnyArray, " batch"]]:
    """Null vectors, and the squared gap: the last singular value but one, which sets them.

    A vector's length is near 1, its phase is arbitrary and its derivative is taken orthogonal to
    it, so divide by one of its entries before use. The gap has no derivative.
    """
    xp = namespace(matrices)
    rows, count, batch = matrices.shape
    is_tiny = count <= jacobi.MOST_COLUMNS and rows <= jacobi.MOST_ROWS
    if xp is not np and is_tiny and batch >= _LEAST_JACOBI_BATCH:
        vectors, gaps = jacobi.jacobi_null_vectors(constant(matrices))
    else:
        with jax.default_matmul_precision("highest"):
            vectors, singular = last_singular_vector(xp.moveaxis(constant(matrices), -1, 0))
        vectors = vectors.T
        gaps = singular[:, -2] ** 2
    if xp is not np:
        vectors = following_null_space(matrices, vectors)
    return vectors, gaps


def inverse_iteration(factor: Inexact[AnyArray, "k k"], start: AnyArray) -> AnyArray:
    """A triangular matrix's null vector. Where several are as good, the one nearest to `start`."""

    def step(vector: AnyArray) -> AnyArray:
        vector = solve_upper(factor, vector, adjoint=True)
        vector = solve_upper(factor, vector / abs(vector).max())
        return vector / abs(vector).max()

    return loop_at_most(_INVERSE_STEPS, lambda _: True, step, start)


def regularised_null_vectors(
    factor: Inexact[AnyArray, "k k"], residual: AnyArray, prior: Inexact[AnyArray, " k"]
) -> Inexact[AnyArray, "k pulls"]:
    """Vectors that Tikhonov's term pulls ever harder towards `prior`, at a few times `residual`."""
    xp = namespace(factor)
    identity = xp.eye(len(factor), dtype=factor.dtype)
    inverse = solve_upper(factor, identity * residual)
    gram = inverse.conj().T @ inverse
    pulled = inverse.conj().T @ prior
    # Substitution comes last, so that its rounding leaves the residual small.
    least = np.finfo(factor.dtype).eps * abs(gram).max()
    # One call for all: on few CPU cores, jaxlib's batched solves deadlock if several run at once.
    systems = xp.stack([gram + identity * (pull**-2 + least) for pull in _PULLS])
    parts = xp.linalg.solve(systems, xp.stack([pulled[:, None]] * len(_PULLS)))
    vectors = solve_upper(factor, parts[..., 0].T)
    return vectors / abs(vectors).max(axis=0)


@jax.custom_jvp
def following_null_space(matrices: Inexact[Array, "rows k batch"], vectors: Array) -> Array:
    """`vectors`, differentiated as the matrices' null vectors."""
    return vectors


@following_null_space.defjvp
def _null_vectors_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    vectors = following_null_space(*primals)
    with jax.default_matmul_precision("highest"):
        changes = jax.vmap(_null_vector_change, in_axes=-1, out_axes=-1)
        return vectors, changes(primals[0], tangents[0], vectors)


def _null_vector_change(a: Array, da: Array, vector: Array) -> Array:
    """A bordered solve, which needs only the last singular value to be simple.

    With `G = A^H A`, solve `(G - sigma^2 + c v v^H) dv = -dG v`. It goes through the QR factors of
    `A` bordered by the row `sqrt(c) v^H`, so that the condition number is not squared.
    """
    length = jnp.sqrt(vector.conj() @ vector)
    v = vector / length
    border = 2 * jnp.linalg.norm(constant(a)).astype(a.dtype) * v.conj()
    bordered = jnp.vstack([a, border])

    identity = jnp.eye(len(vector), dtype=a.dtype)
    q, triangle = preconditioned_qr(bordered)
    inverse = solve_upper(triangle, identity)

    residual = a @ v
    shift = (residual.conj() @ residual) * (inverse.conj().T @ inverse)
    forcing = q[:-1].conj().T @ (da @ v) + inverse.conj().T @ (da.conj().T @ residual)
    dv = -(inverse @ jnp.linalg.inv(identity - shift)) @ forcing
    return (dv - v * (v.conj() @ dv)) * length
