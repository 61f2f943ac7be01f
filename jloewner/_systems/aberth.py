"""All roots of a barycentric sum by Aberth's iteration (1973), for traced code.

It takes elementwise operations alone, so every device batches it. No device batches `eig`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from .._kernels.arrays import epsilon_of, or_one
from .._kernels.basis import barycentric_basis, hidden

# Simple roots take about ten. A cluster gains a few bits with each.
_MOST_STEPS = 200


def aberth(
    nodes: Complex[Array, " k"], coefficients: Complex[Array, " k"], is_used: Bool[Array, " k"]
) -> tuple[Complex[Array, " k"], Bool[Array, " k"]]:
    """The roots, for coefficients whose sum is not zero, and which of them are simple.

    Each starts beside a used node. The entries of the first such node and of unused ones are `inf`.
    """
    is_root, places = is_used & (is_used.cumsum() > 1), jnp.arange(len(nodes))
    is_other, used = places[:, None] != places, hidden(nodes, is_used)

    def gaps(points: Array, is_counted: Array) -> Array:
        return jnp.where(is_other & is_counted, abs(points[:, None] - points), jnp.inf).min(axis=1)

    def step(state: tuple[Array, ...]) -> tuple[Any, ...]:
        count, found, is_moving, _ = state
        basis = barycentric_basis(found, used) * is_used[:, None]
        inverses = jnp.where(basis == 1, 0, is_used[:, None] / or_one(found - nodes[:, None]))
        value, slope = (coefficients @ terms for terms in (basis, (1 - basis) * inverses))
        rounding = epsilon_of(nodes) * (abs(coefficients) @ abs(basis) + abs(found * slope))
        repulsion = jnp.where(is_other & is_root, 1 / or_one(found[:, None] - found), 0).sum(axis=1)
        change = value / or_one(slope + value * (inverses.sum(axis=0) - repulsion))
        found = jnp.where(is_moving, found - change, found)
        return count + 1, found, is_moving & (abs(value) > 2 * rounding), rounding / abs(slope)

    # The starts are turned each its own way, since a symmetry among them would last.
    reach = jnp.where(is_root, gaps(nodes, is_used), 0) / 3
    start = 0, nodes + reach * jnp.exp(1j * (places + 0.5)).astype(nodes.dtype), is_root, reach
    _, found, is_moving, doubt = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & state[2].any(), step, start
    )
    is_simple = ~is_root | (100 * doubt < gaps(found, is_root))
    return jnp.where(is_root, jnp.where(is_moving, jnp.nan, found), jnp.inf), is_simple
