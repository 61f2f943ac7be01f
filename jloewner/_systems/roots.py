"""The roots of a polynomial in barycentric form, with derivatives."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Inexact

from .._kernels import arrays
from .._kernels.arrays import (
    AnyArray,
    constant,
    epsilon_of,
    matmul,
    namespace,
    or_one,
    with_derivatives_of,
)
from .._kernels.basis import barycentric_basis, hidden, partners
from .._kernels.local import local_jit
from .._kernels.placement import at_full_precision, enable_x64, has_float64
from .aberth import aberth
from .fidelity import FEW_ROUNDINGS, MOST_DIGITS
from .line import Line

# The roots; and whether each is simple, which only traced code asks.
Roots = tuple[Complex[Array, "..."], Any]
# Each step doubles the digits, and so too the number of derivatives that are right.
_NEWTON_STEPS = 2
# A leading coefficient this small, against the terms it sums, is zero. The same holds for a
# float32 model: what its rounding leaves of a coefficient does move its other roots.
VANISHING = float(np.finfo(float).eps) ** MOST_DIGITS


def roots(line: Line, coefficients: Inexact[AnyArray, "*batch n k"], dtype: np.dtype) -> Roots:
    """The roots of `sum(coefficients / (x - nodes))`, with `inf` for each degree it falls short.

    They are found in double precision, if the device has it. Newton steps carry the derivatives.
    """
    dtype = np.result_type(dtype, np.complex64)
    if line.is_traced:
        # Only a compiled step keeps its double precision while x64 is off.
        with jax.disable_jit(False):
            return _traced_roots(line, coefficients, dtype)
    flat, used, shape = _as_rows(line, coefficients)
    return jnp.asarray(host_roots(line.nodes, flat, used).astype(dtype).reshape(shape)), True


def _as_rows(line: Line, coefficients: AnyArray) -> tuple[AnyArray, AnyArray, tuple[int, ...]]:
    """A row for each sum, the nodes that each row uses, and the shape of all their roots."""
    count = len(line.nodes)
    used = line.is_used.reshape(-1, count).repeat(coefficients.shape[-2], axis=0)
    return coefficients.reshape(-1, count), used, (*coefficients.shape[:-1], count - 1)


@functools.partial(local_jit, static_argnums=(2,))
def _traced_roots(line: Line, coefficients: Inexact[Array, "*batch n k"], dtype: np.dtype) -> Roots:
    nodes = line.nodes
    flat, used, shape = _as_rows(line, coefficients)
    row_nodes = jnp.broadcast_to(constant(nodes), flat.shape)
    found, factors, is_simple = _in_double_precision(row_nodes, constant(flat), used)
    found = found.astype(dtype)
    factors = factors.astype(dtype)
    found = jax.vmap(_differentiable, (None, 0, 0))(nodes, flat.astype(dtype) * factors, found)
    return found.reshape(shape), is_simple.reshape(shape)


@jax.custom_batching.custom_vmap
def _in_double_precision(nodes: Array, rows: Array, is_used: Array) -> tuple[Array, Array, Array]:
    """`_device_roots` over the leading axes, with results in the precision of `rows`."""
    with at_full_precision(), enable_x64(has_float64()):
        return _batch_of_roots(nodes, rows, is_used)


@_in_double_precision.def_vmap
def _traced_anew(size: int, are_batched: Sequence[bool], *operands: Array) -> tuple[Any, Any]:
    """With x64 off, JAX's own rule would redo some of the operations in single precision."""
    batched = [
        operand if is_batched else jnp.broadcast_to(operand, (size, *operand.shape))
        for operand, is_batched in zip(operands, are_batched, strict=True)
    ]
    return _in_double_precision(*batched), (True, True, True)


@jax.jit
def _batch_of_roots(nodes: Array, rows: Array, is_used: Array) -> tuple[Array, Array, Array]:
    solve = jnp.vectorize(_device_roots, signature="(k),(k),(k)->(n),(k),(n)")
    found, factors, is_simple = solve(nodes, rows, is_used)
    dtype = np.result_type(rows.dtype, np.complex64)
    return found.astype(dtype), factors.astype(dtype), is_simple


def _device_roots(nodes: Array, row: Array, is_used: Array) -> tuple[Array, Array, Array]:
    """The roots, the factors that rid the row of the infinite ones, and which are simple."""
    nodes = nodes.astype(complex)
    row = row.astype(complex)
    centre, radius = _extent(nodes)
    factor = _deflation((nodes - centre) / radius, row, is_used)
    found, is_simple = aberth(nodes, row * factor / or_one(abs(row).max()), factor != 0)
    is_finite = jnp.isfinite(found)
    paired = _paired(hidden(found, is_finite), is_finite)
    found = jnp.where(_is_real(nodes, row, is_used) & is_finite, paired, found)
    order = _order(found, centre, radius)[:-1]
    return jnp.where(jnp.isfinite(row).all(), found[order], jnp.nan), factor, is_simple[order]


def _extent(nodes: AnyArray) -> tuple[Any, Any]:
    centre = nodes.real.mean()
    return centre, or_one(abs(nodes - centre).max())


def _order(found: AnyArray, centre: Any, radius: Any) -> AnyArray:
    """By real part, rounded so that a conjugate pair ties, and then by imaginary part."""
    xp = namespace(found)
    real_parts = xp.round(xp.nan_to_num(found.real - centre) / radius, 7)
    return xp.lexsort((found.imag, real_parts))


def value_and_slope(nodes: AnyArray, coefficients: AnyArray, at: AnyArray) -> tuple[Any, Any]:
    """The barycentric sums and their derivatives, up to a nonzero factor per point."""
    nodes, at = arrays.to_common_dtype(nodes, at)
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
) -> Complex[np.ndarray, "lines k-1"]:
    """The roots of each row, as eigenvalues. These keep the sum of a cluster right."""
    found = np.full(rows[:, 1:].shape, np.inf, complex)
    centre, radius = _extent(nodes)
    points = (nodes - centre) / radius
    for at, (row, used) in enumerate(zip(rows, is_used != 0, strict=True)):
        if not np.isfinite(row).all():
            found[at] = np.nan
            continue
        factor = _deflation(points, row, used)
        kept = factor != 0
        if kept.sum() <= 1:
            continue
        deflated = (row * factor)[kept]
        finite = _finite_roots(points[kept], deflated)
        if not len(finite):
            continue
        finite = _polished(nodes[kept], deflated, centre + radius * finite)
        if _is_real(nodes, row, used):
            finite = _paired(finite, np.isfinite(finite))
        found[at, : len(finite)] = finite
    return found


def _is_real(nodes: AnyArray, row: AnyArray, is_used: AnyArray) -> Any:
    """Whether the sum is a real function's, with nodes and coefficients in conjugate pairs."""
    partner = arrays.least_at(abs(nodes.conj() - hidden(nodes, is_used)[:, None]))
    is_even = abs(row - row[partner].conj()) <= FEW_ROUNDINGS * epsilon_of(row) * abs(row)
    is_paired = is_even & (nodes == nodes[partner].conj())
    return (is_paired | ~is_used).all()


def _paired(found: AnyArray, is_finite: AnyArray) -> AnyArray:
    """A real function's roots in exact pairs. Far from the nodes, each is off in its own way."""
    xp = namespace(found)
    partner = partners(found)
    is_mutual = ((partner[partner] == xp.arange(len(found))) | ~is_finite).all()
    return xp.where(is_mutual, (found + found[partner].conj()) / 2, found)


def _deflation(nodes: AnyArray, coefficients: AnyArray, is_used: AnyArray) -> AnyArray:
    """Drop a node for each degree that is missing: multiple infinite roots would scatter."""
    xp = namespace(nodes, coefficients)

    def is_short(state: tuple[AnyArray]) -> AnyArray:
        (factor,) = state
        terms = coefficients * factor
        has_root = (factor != 0).sum() > 1
        return has_root & (abs(terms.sum()) <= VANISHING * abs(terms).sum())

    def dropped(state: tuple[AnyArray]) -> tuple[AnyArray]:
        (factor,) = state
        # The largest term sits where the nodes are most crowded.
        gone = arrays.least_at(xp.where(factor == 0, 1, -abs(coefficients * factor)))
        factor = factor * (nodes - nodes[gone])
        return (factor / or_one(abs(factor).max()),)

    (factor,) = arrays.loop_while(is_short, dropped, (is_used.astype(nodes.dtype),))
    return factor


def without_idle_degrees(line: Line) -> Line:
    """The same function on fewer nodes, if neither numerator nor denominator uses its degree."""
    nodes, weights, numerators = line.without_unused()
    sums = np.column_stack([weights, numerators])
    while len(nodes) > 1 and (np.abs(sums.sum(axis=0)) <= VANISHING * abs(sums).sum(axis=0)).all():
        # The nodes stay closed under conjugation, if they are: a real one goes first, that of the
        # largest weight, and else a pair turns into one.
        gone = nodes[np.lexsort((-np.abs(sums[:, 0]), np.imag(nodes) != 0))[0]]
        if np.imag(gone) and gone.conj() in nodes:
            nodes, sums = _with_pair_merged(nodes, sums, gone)
        else:
            kept = nodes != gone
            sums = (sums * (nodes - gone)[:, None])[kept]
            nodes = nodes[kept]
        sums = sums / np.abs(sums[:, 0]).max()
    return Line(nodes, sums[:, 0], sums[:, 1:])


def _with_pair_merged(
    nodes: Complex[np.ndarray, " k"], sums: Inexact[np.ndarray, "k channels"], gone: Any
) -> tuple[Complex[np.ndarray, " k-1"], Complex[np.ndarray, "k-1 channels"]]:
    """The nodes and coefficients with one real node in place of `gone` and its conjugate."""
    kept = (nodes != gone) & (nodes != np.conj(gone))
    offsets = nodes - np.real(gone)
    added = -(np.imag(gone) ** 2) * (sums / offsets[:, None]).sum(axis=0)
    sums = sums * (offsets + np.imag(gone) ** 2 / offsets)[:, None]
    return np.append(nodes[kept], np.real(gone)), np.vstack([sums[kept], added])


def _finite_roots(nodes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The eigenvalues of the arrowhead pencil, less the two that are always infinite."""
    coefficients = coefficients / np.abs(coefficients).max()
    balance = np.sqrt(np.abs(coefficients)) + 1e-8
    diagonal = np.concatenate([np.zeros(1), nodes])
    pencil = np.diag(diagonal).astype(np.result_type(nodes, coefficients))
    pencil[0, 1:] = coefficients / balance
    pencil[1:, 0] = balance
    eigenvalues = scipy.linalg.eigvals(pencil, np.diag([0.0] + [1.0] * len(nodes)))
    finite = eigenvalues[np.argsort(np.abs(eigenvalues))][: len(nodes) - 1]
    finite = finite[np.isfinite(finite)]
    return finite[_order(finite, centre=0, radius=1)]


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
