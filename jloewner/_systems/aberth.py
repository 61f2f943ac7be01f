"""All roots of a barycentric sum by Aberth's iteration (1973), for traced code.

It takes elementwise operations alone, so every device batches it. No device batches `eig`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .._kernels.arrays import epsilon_of, or_one
from .._kernels.basis import barycentric_basis, hidden

# Simple roots take about ten. A cluster gains a few bits with each.
_MOST_STEPS = 200
# A root is simple if the nearest other is this many times farther than rounding could move it.
_SEPARATION = 100


class _AberthState(NamedTuple):
    """The iteration's state. `doubt` is how far rounding could move each root."""

    steps: Int[Array, ""] | int
    found: Complex[Array, " k"]
    is_moving: Bool[Array, " k"]
    doubt: Float[Array, " k"]


def aberth(
    nodes: Complex[Array, " k"], coefficients: Complex[Array, " k"], is_used: Bool[Array, " k"]
) -> tuple[Complex[Array, " k"], Bool[Array, " k"]]:
    """The roots, for coefficients whose sum is not zero, and which of them are simple.

    Each starts beside a used node. The entries of the first such node and of unused ones are `inf`.
    """
    is_root = is_used & (is_used.cumsum() > 1)
    places = jnp.arange(len(nodes))
    is_other = places[:, None] != places
    used_nodes = hidden(nodes, is_used)

    def gaps(points: Array, is_counted: Array) -> Array:
        return jnp.where(is_other & is_counted, abs(points[:, None] - points), jnp.inf).min(axis=1)

    def goes_on(state: _AberthState) -> Array:
        return (state.steps < _MOST_STEPS) & state.is_moving.any()

    def step(state: _AberthState) -> _AberthState:
        found = state.found
        basis = barycentric_basis(found, used_nodes) * is_used[:, None]
        inverses = jnp.where(basis == 1, 0, is_used[:, None] / or_one(found - nodes[:, None]))
        basis_slopes = (1 - basis) * inverses
        value = coefficients @ basis
        slope = coefficients @ basis_slopes
        rounding = epsilon_of(nodes) * (abs(coefficients) @ abs(basis) + abs(found * slope))
        repulsion = jnp.where(is_other & is_root, 1 / or_one(found[:, None] - found), 0).sum(axis=1)
        change = value / or_one(slope + value * (inverses.sum(axis=0) - repulsion))
        return _AberthState(
            found=jnp.where(state.is_moving, found - change, found),
            steps=state.steps + 1,
            is_moving=state.is_moving & (abs(value) > 2 * rounding),
            doubt=rounding / abs(slope),
        )

    reach = jnp.where(is_root, gaps(nodes, is_used), 0) / 3
    # The starts are turned each its own way, since a symmetry among them would last.
    directions = jnp.exp(1j * (places + 0.5)).astype(nodes.dtype)
    start = _AberthState(steps=0, found=nodes + reach * directions, is_moving=is_root, doubt=reach)
    end = jax.lax.while_loop(goes_on, step, start)
    is_simple = ~is_root | (_SEPARATION * end.doubt < gaps(end.found, is_root))
    converged = jnp.where(end.is_moving, jnp.nan, end.found)
    return jnp.where(is_root, converged, jnp.inf), is_simple
