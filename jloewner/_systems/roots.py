"""The roots of a polynomial in barycentric form, with derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Inexact

from .._data.checks import is_traced
from .._kernels.arrays import AnyArray, matmul, or_one, to_common_dtype
from .._kernels.basis import barycentric_basis, partners
from .fidelity import FEW_ROUNDINGS, MOST_DIGITS
from .host import on_host, with_derivatives_of
from .line import Line

# Each step doubles the digits, and so too the number of derivatives that are right.
_NEWTON_STEPS = 2
# A leading coefficient this small, against the terms it sums, is zero. The same holds for a
# float32 model: what its rounding leaves of a coefficient does move its other roots.
VANISHING = float(np.finfo(float).eps) ** MOST_DIGITS


def roots(line: Line, coefficients: Inexact[AnyArray, "*batch n k"], dtype: np.dtype) -> Array:
    """The roots of `sum(coefficients / (x - nodes))`, with `inf` for each degree it falls short.

    JAX has no generalized eigenvalue solver, and no solver at all on TPU, so they are found on the
    host, in double precision. Newton steps from there carry the derivatives.
    """
    dtype, nodes, count = np.result_type(dtype, np.complex64), line.nodes, len(line.nodes)
    shape, flat = (*coefficients.shape[:-1], count - 1), coefficients.reshape(-1, count)
    used = line.is_used.reshape(-1, count).repeat(coefficients.shape[-2], axis=0)
    found, factors = on_host(host_roots, [flat[:, 1:].shape, flat.shape], dtype, nodes, flat, used)
    if is_traced(flat):
        found = jax.vmap(_differentiable, (None, 0, 0))(nodes, flat.astype(dtype) * factors, found)
    return found.reshape(shape)


def value_and_slope(nodes: AnyArray, coefficients: AnyArray, at: AnyArray) -> tuple[Any, Any]:
    """The barycentric sums and their derivatives, up to a nonzero factor per point."""
    nodes, at = to_common_dtype(nodes, at)
    basis = barycentric_basis(at, nodes)
    slopes = (1 - basis) / or_one(at[None, :] - nodes[:, None])
    return matmul(basis.T, coefficients), matmul(slopes.T, coefficients)


@jax.jit
def _differentiable(nodes: Array, coefficients: Array, found: Array) -> Array:
    is_finite = jnp.isfinite(found)
    moved = jnp.where(is_finite, found, 0)
    for _ in range(_NEWTON_STEPS):
        value, slope = value_and_slope(nodes, coefficients, moved)
        # What is left of the value at a root is rounding, which must not move it.
        step = (value - jax.lax.stop_gradient(value)) / or_one(slope)
        moved = moved - jnp.where(is_finite & (slope != 0), step, 0)
    return with_derivatives_of(found, moved)


def host_roots(
    nodes: Inexact[np.ndarray, " k"], rows: Inexact[np.ndarray, "lines k"], is_used: np.ndarray
) -> tuple[Complex[np.ndarray, "lines k-1"], Complex[np.ndarray, "lines k"]]:
    """The roots of each row, and the factors that rid its coefficients of the infinite ones."""
    found, factors = np.full(rows[:, 1:].shape, np.inf, complex), np.ones(rows.shape, complex)
    centre = np.real(nodes).mean()
    radius = np.abs(nodes - centre).max() or 1
    points = (nodes - centre) / radius
    for at, (row, used) in enumerate(zip(rows, is_used != 0, strict=True)):
        if not np.isfinite(row).all():
            found[at] = np.nan
            continue
        factors[at] = factor = _deflation(points, row, used)
        kept, row = factor != 0, row * factor
        if kept.sum() > 1 and len(finite := _finite_roots(points[kept], row[kept])):
            finite = _polished(nodes[kept], row[kept], centre + radius * finite)
            is_real = _is_real(nodes[used], rows[at, used])
            found[at, : len(finite)] = _paired(finite) if is_real else finite
    return found, factors


def _is_real(nodes: np.ndarray, row: np.ndarray) -> bool:
    """Whether the sum is a real function's, with nodes and coefficients in conjugate pairs."""
    partner = partners(nodes)
    is_even = np.abs(row - row[partner].conj()) <= FEW_ROUNDINGS * np.finfo(float).eps * np.abs(row)
    return bool((is_even & (nodes == nodes[partner].conj())).all())


def _paired(found: np.ndarray) -> np.ndarray:
    """A real function's roots in exact pairs. Far from the nodes, each is off in its own way."""
    partner = partners(found)
    is_mutual = (partner[partner] == np.arange(len(found))).all()
    return (found + found[partner].conj()) / 2 if is_mutual else found


def _deflation(nodes: np.ndarray, coefficients: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Drop a node for each degree that is missing: multiple infinite eigenvalues would scatter."""
    factor = is_used.astype(nodes.dtype)
    while np.count_nonzero(factor) > 1:
        terms = coefficients * factor
        if abs(terms.sum()) > VANISHING * np.abs(terms).sum():
            break
        # The largest term sits where the nodes are most crowded.
        factor = factor * (nodes - nodes[np.where(factor == 0, -1, np.abs(terms)).argmax()])
        factor /= np.abs(factor).max()
    return factor


def without_idle_degrees(line: Line) -> Line:
    """The same function on fewer nodes, if neither numerator nor denominator uses its degree."""
    nodes, *parts = line.without_unused()
    sums = np.column_stack(parts)
    while len(nodes) > 1 and (np.abs(sums.sum(axis=0)) <= VANISHING * abs(sums).sum(axis=0)).all():
        # The nodes stay closed under conjugation, if they are: a pair goes, or turns into one.
        gone = nodes[np.lexsort((-np.abs(sums[:, 0]), np.imag(nodes) != 0))[0]]
        if np.imag(gone) and gone.conj() in nodes:
            kept, offsets = (nodes != gone) & (nodes != gone.conj()), nodes - np.real(gone)
            added = -(np.imag(gone) ** 2) * (sums / offsets[:, None]).sum(axis=0)
            sums = sums * (offsets + np.imag(gone) ** 2 / offsets)[:, None]
            nodes, sums = np.append(nodes[kept], np.real(gone)), np.vstack([sums[kept], added])
        else:
            nodes, sums = nodes[nodes != gone], (sums * (nodes - gone)[:, None])[nodes != gone]
        sums = sums / np.abs(sums[:, 0]).max()
    return Line(nodes, sums[:, 0], sums[:, 1:])


def _finite_roots(nodes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The eigenvalues of the arrowhead pencil, less the two that are always infinite."""
    coefficients = coefficients / np.abs(coefficients).max()
    balance = np.sqrt(np.abs(coefficients)) + 1e-8
    pencil = np.diag(np.append(0, nodes)).astype(np.result_type(nodes, coefficients))
    pencil[0, 1:], pencil[1:, 0] = coefficients / balance, balance
    eigenvalues = scipy.linalg.eigvals(pencil, np.diag([0.0] + [1.0] * len(nodes)))
    finite = eigenvalues[np.argsort(np.abs(eigenvalues))][: len(nodes) - 1]
    finite = finite[np.isfinite(finite)]
    return finite[np.lexsort((np.imag(finite), np.round(np.real(finite), 7)))]


def _polished(nodes: np.ndarray, coefficients: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Newton steps, which give a root among crowded nodes its relative accuracy."""
    gaps = np.abs(found[:, None] - found) + np.diag(np.full(len(found), np.inf))
    reach = np.minimum(gaps.min(axis=1), np.abs(found[:, None] - nodes).max(axis=1))
    for _ in range(_NEWTON_STEPS):
        value, slope = value_and_slope(nodes, coefficients, found)
        step = value / or_one(slope)
        # A step that is long against the way to the next root means a multiple root: leave it be.
        found = np.where((slope != 0) & (np.abs(step) < 0.1 * reach), found - step, found)
    return found
