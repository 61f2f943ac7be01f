"""The roots of a polynomial in barycentric form, with derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Inexact

from .._kernels.basis import barycentric_basis

_NEWTON_STEPS = 2


def _vanishing_tolerance(dtype: np.dtype) -> float:
    """A leading coefficient this small, against the terms it sums, is zero."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def _complex_dtype(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.complex64)


@jax.jit
def roots(
    nodes: Inexact[Array, " k"], coefficients: Inexact[Array, "*batch k"]
) -> Complex[Array, "*batch k-1"]:
    """The roots of `sum(coefficients / (x - nodes))`, with `inf` for each degree it falls short.

    JAX has no generalized eigenvalue solver, and no solver at all on TPU, so they are found on the
    host. Newton steps then polish them, and carry the derivatives.
    """
    dtype, count = _complex_dtype(coefficients.dtype), len(nodes)
    shape = (*coefficients.shape[:-1], count - 1)
    if count == 1:
        return jnp.zeros(shape, dtype)
    nodes, flat = jax.lax.stop_gradient(nodes), coefficients.reshape(-1, count)
    found, factors = jax.pure_callback(
        _all_on_host,
        (
            jax.ShapeDtypeStruct((len(flat), count - 1), dtype),
            jax.ShapeDtypeStruct(flat.shape, dtype),
        ),
        nodes,
        jax.lax.stop_gradient(flat),
        vmap_method="sequential",
    )
    for _ in range(_NEWTON_STEPS):
        found = jax.vmap(_newton_step, in_axes=(None, 0, 0))(
            nodes, flat.astype(dtype) * factors, found
        )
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
    reach = jnp.minimum(
        room.min(axis=1), jnp.abs(safe[:, None] - nodes.astype(safe.dtype)[None]).max(axis=1)
    )
    is_safe = is_finite & (slope != 0) & (jnp.abs(step) < 0.1 * reach)
    return jnp.where(is_safe, safe - step, found)


def _all_on_host(nodes: Array, coefficients: Array) -> tuple[np.ndarray, np.ndarray]:
    """The roots of each row, and the factors that rid its coefficients of the infinite ones."""
    dtype, tolerance = _complex_dtype(coefficients.dtype), _vanishing_tolerance(coefficients.dtype)
    points, rows = (np.asarray(array) * np.float64(1) for array in (nodes, coefficients))
    centre = np.real(points).mean()
    radius = np.abs(points - centre).max()
    points = (points - centre) / radius
    found, factors = np.full(rows[:, 1:].shape, np.inf, dtype), np.ones(rows.shape, dtype)
    for at, row in enumerate(rows):
        if not np.isfinite(row).all():
            found[at] = np.nan
            continue
        factors[at] = factor = _deflation(points, row, tolerance)
        finite = _finite_roots(points[factor != 0], (row * factor)[factor != 0])
        found[at, : len(finite)] = centre + radius * finite
    return found, factors


def _deflation(nodes: np.ndarray, coefficients: np.ndarray, tolerance: float) -> np.ndarray:
    """Drop a node for each degree that is missing: multiple infinite eigenvalues would scatter."""
    factor = np.ones_like(nodes)
    while np.count_nonzero(factor) > 1:
        terms = coefficients * factor
        if abs(terms.sum()) > tolerance * np.abs(terms).sum():
            break
        # The largest term sits where the nodes are most crowded.
        factor = factor * (nodes - nodes[np.where(factor == 0, -1, np.abs(terms)).argmax()])
        factor /= np.abs(factor).max()
    return factor


def _finite_roots(nodes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The eigenvalues of the arrowhead pencil, less the two that are always infinite."""
    if len(nodes) == 1:
        return np.zeros(0)
    coefficients = coefficients / np.abs(coefficients).max()
    balance = np.sqrt(np.abs(coefficients)) + 1e-8
    pencil = np.block([[np.zeros(1), coefficients / balance], [balance[:, None], np.diag(nodes)]])
    eigenvalues = scipy.linalg.eigvals(pencil, np.diag([0.0] + [1.0] * len(nodes)))
    finite = eigenvalues[np.argsort(np.abs(eigenvalues))][: len(nodes) - 1]
    finite = finite[np.isfinite(finite)]
    return finite[np.lexsort((np.imag(finite), np.round(np.real(finite), 7)))]
