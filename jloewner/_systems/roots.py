"""The roots of a polynomial in barycentric form, with derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Inexact

from .._kernels.basis import barycentric_basis

_NEWTON_STEPS = 2


def vanishing_tolerance(dtype: np.dtype) -> float:
    """A leading coefficient this small, against the terms it sums, is zero."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def complex_dtype(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.complex64)


@jax.jit
def roots(
    nodes: Inexact[Array, " k"], coefficients: Inexact[Array, "*batch k"]
) -> Complex[Array, "*batch k-1"]:
    """The roots of `sum(coefficients / (x - nodes))`, with `inf` for each degree it falls short.

    JAX has no generalized eigenvalue solver, and no solver at all on TPU, so they are found on the
    host. Newton steps then polish them, and carry the derivatives.
    """
    dtype, count = complex_dtype(coefficients.dtype), len(nodes)
    shape = (*coefficients.shape[:-1], count - 1)
    if count == 1:
        return jnp.zeros(shape, dtype)
    nodes, flat = jax.lax.stop_gradient(nodes), coefficients.reshape(-1, count)
    found = jax.pure_callback(
        lambda nodes, flat: np.array([_on_host(nodes, row) for row in flat], dtype).reshape(
            -1, count - 1
        ),
        jax.ShapeDtypeStruct((len(flat), count - 1), dtype),
        nodes,
        jax.lax.stop_gradient(flat),
        vmap_method="sequential",
    )
    for _ in range(_NEWTON_STEPS):
        found = jax.vmap(_newton_step, in_axes=(None, 0, 0))(nodes, flat.astype(dtype), found)
    return found.reshape(shape)


def value_and_slope(
    nodes: Inexact[Array, " k"],
    coefficients: Complex[Array, "k channels"],
    at: Complex[Array, " m"],
) -> tuple[Complex[Array, "m channels"], Complex[Array, "m channels"]]:
    """The barycentric sums and their derivatives, up to a factor a point that has no zero there."""

    def sums(points: Array) -> Array:
        return (barycentric_basis(points, nodes)[:, :, None] * coefficients[:, None, :]).sum(axis=0)

    return jax.jvp(sums, (at,), (jnp.ones_like(at),))


def _newton_step(nodes: Array, coefficients: Array, found: Array) -> Array:
    is_finite = jnp.isfinite(found)
    safe = jnp.where(is_finite, found, 0)
    value, slope = (part[:, 0] for part in value_and_slope(nodes, coefficients[:, None], safe))
    step = value / jnp.where(slope == 0, 1, slope)
    # A step that is long against the way to the next root means a multiple root: leave it be.
    others = jnp.eye(len(found), dtype=bool) | ~is_finite[None, :]
    room = jnp.where(others, jnp.inf, jnp.abs(jax.lax.stop_gradient(safe[:, None] - safe[None, :])))
    is_safe = is_finite & (slope != 0) & (jnp.abs(step) < 0.1 * room.min(axis=1))
    return jnp.where(is_safe, safe - step, found)


def _on_host(nodes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    found = np.full(len(nodes) - 1, np.inf, complex)
    if not np.isfinite(coefficients).all():
        return found * np.nan
    tolerance = vanishing_tolerance(coefficients.dtype)
    nodes, coefficients = (np.asarray(a) * np.float64(1) for a in (nodes, coefficients))
    centre = np.real(nodes).mean()
    radius = np.abs(nodes - centre).max()
    nodes = (nodes - centre) / radius
    # Multiple infinite eigenvalues would scatter widely, so they are divided out beforehand.
    while len(nodes) > 1 and abs(coefficients.sum()) <= tolerance * np.abs(coefficients).sum():
        last = np.abs(nodes).argmax()
        coefficients = np.delete(coefficients * (nodes - nodes[last]), last)
        nodes = np.delete(nodes, last)
    if len(nodes) == 1:
        return found
    balance = np.sqrt(np.abs(coefficients) / np.abs(coefficients).max()) + 1e-8
    top = coefficients / np.abs(coefficients).max() / balance
    pencil = np.block([[np.zeros(1), top], [balance[:, None], np.diag(nodes)]])
    eigenvalues = scipy.linalg.eigvals(pencil, np.diag([0.0] + [1.0] * len(nodes)))
    finite = eigenvalues[np.argsort(np.abs(eigenvalues))][: len(nodes) - 1]
    finite = finite[np.isfinite(finite)]
    finite = finite[np.lexsort((np.imag(finite), np.round(np.real(finite), 7)))]
    found[: len(finite)] = centre + radius * finite
    return found
