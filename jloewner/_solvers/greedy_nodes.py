"""Barycentric nodes by Gaussian elimination on the Loewner matrix, in elementwise steps.

As in AAA, each node is the sample that the last fit misses most, and adds a column to the Loewner
matrix. Eliminating that column at the earlier pivots leaves `f * denominator - numerator` of the
fit that matches the nodes and the pivots. Its largest entry is the next pivot. A step costs the
samples times the nodes, where AAA's least squares cost that times the nodes again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._data.samples.axis import Axis
from .._kernels.arrays import or_one, squares
from .aaa import PRICE_OF_A_POLE, Fibres

# A sample's priority as a node is its squared error or its distance, or one of these.
_SPARED = -1
_MISSING = -2
_NODE = -3


class _Elimination(NamedTuple):
    """Entry `j` of all but the first two is from step `j`.

    Attributes:
        signs: on a real axis, those of the product of `x - node`.
        pivots: indices into the flattened columns.
        columns: the eliminated ones, which are 1 at their pivot. Their last row is the denominator.
        inverse: that of the triangular matrix of the columns at the pivots.
    """

    priorities: Float[Array, " m"]
    signs: Float[Array, " m"]
    places: Int[Array, " k"]
    scores: Float[Array, " k"]
    pivots: Int[Array, " k"]
    columns: Inexact[Array, "k fibres+1 m"]
    inverse: Inexact[Array, "k k"]


def greedy_nodes(
    fibres: Fibres, is_spared: Bool[Array, " m"], size: int
) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
    """Distinct places in the order of their choice, and the score of the fit after each.

    A score is the largest weighted error, times the price of a pole where there is one. A node's
    conjugate follows it. Pivots and spared samples become nodes only when no other is left.
    """
    axis = fibres.axis
    values = fibres.values.T
    squared_weights = fibres.weights.T**2
    indices = jnp.arange(axis.size)
    steps = jnp.arange(size)
    points = axis.points / or_one(abs(axis.points).max())
    # Without these, the crowded end of an uneven axis would take all the pivots.
    cells = jnp.pad(jnp.where(axis.is_gap, 0, abs(jnp.diff(points))), 1)
    widths = cells[1:] + cells[:-1]
    dtype = jnp.result_type(points, values)

    def step(at: Array, state: _Elimination) -> _Elimination:
        node = _next_node(axis, state.priorities, state.places, at)
        priorities = jnp.where(indices == node, _NODE, state.priorities)
        is_left = priorities > _MISSING

        offsets = points - points[node]
        cauchy = offsets.conj() * (1 / or_one(squares(offsets)))
        column = jnp.concatenate([(values - values[:, node, None]) * cauchy, cauchy[None]])
        multiples = (column.ravel()[state.pivots, None] * state.inverse).sum(axis=0)
        column = column - (multiples[:, None, None] * state.columns).sum(axis=0)

        misses = jnp.where(is_left, squares(column[:-1]) * squared_weights, 0)
        errors = jnp.where(is_left, misses.max(axis=0) / squares(column[-1]), 0)
        errors = jnp.fmin(errors, jnp.finfo(dtype).max)
        score = jnp.sqrt(errors.max())
        signs = state.signs
        if dtype.kind != "c":
            signs = signs * jnp.sign(offsets)
            below = jnp.where(is_left, signs * column[-1], 0)
            score = jnp.where((below.min() < 0) & (below.max() > 0), PRICE_OF_A_POLE * score, score)

        pivot = (misses * widths**2).argmax()
        is_pivot = (indices == pivot % axis.size) | (axis.partner == pivot % axis.size)
        priorities = jnp.where(priorities >= 0, jnp.where(is_pivot, _SPARED, errors), priorities)
        columns = state.columns.at[at].set(column * (1 / or_one(column.ravel()[pivot])))
        at_pivot = columns.reshape(size, -1)[:, pivot]
        is_now = steps == at
        last = jnp.where(is_now, 1, -(state.inverse * at_pivot).sum(axis=1))
        return _Elimination(
            priorities=priorities,
            signs=signs,
            places=jnp.where(is_now, node, state.places),
            scores=jnp.where(is_now, score, state.scores),
            pivots=jnp.where(is_now, pivot, state.pivots),
            columns=columns,
            inverse=jnp.where(is_now, last[:, None], state.inverse),
        )

    weights = fibres.weights
    mean = (weights * fibres.values).sum(axis=0) / or_one(weights.sum(axis=0))
    errors = (squares(values - mean[:, None]) * squared_weights).max(axis=0)
    start = _Elimination(
        priorities=_first_priorities(fibres, is_spared, errors),
        signs=jnp.ones_like(errors),
        places=jnp.zeros_like(steps),
        scores=jnp.zeros(size, errors.dtype),
        pivots=jnp.zeros_like(steps),
        columns=jnp.zeros((size, len(values) + 1, axis.size), dtype),
        inverse=jnp.zeros((size, size), dtype),
    )
    end = jax.lax.fori_loop(0, size, step, start)
    return end.places, end.scores


def spread_nodes(fibres: Fibres, is_spared: Bool[Array, " m"], size: int) -> Int[Array, " size"]:
    """Places as `greedy_nodes` gives, but each is the most samples away from those before it.

    Noise draws greedy nodes to its outliers, and least squares then starts far from the fit.
    """
    indices = jnp.arange(fibres.axis.size)

    def step(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        priorities, places = state
        node = _next_node(fibres.axis, priorities, places, at)
        priorities = jnp.where(indices == node, _NODE, priorities.clip(max=abs(indices - node)))
        return priorities, places.at[at].set(node)

    priorities = _first_priorities(fibres, is_spared, jnp.full_like(indices, len(indices)))
    return jax.lax.fori_loop(0, size, step, (priorities, jnp.zeros(size, int)))[1]


def _first_priorities(fibres: Fibres, is_spared: Bool[Array, " m"], usual: Array) -> Array:
    return jnp.where(fibres.is_present, jnp.where(is_spared, _SPARED, usual), _MISSING)


def _next_node(axis: Axis, priorities: Array, places: Int[Array, " k"], at: Array) -> Array:
    """The last node's conjugate if that is left, or else the sample of the highest priority."""
    twin = axis.partner[places[at - 1]]
    is_twin_due = (jnp.arange(axis.size) == twin) & (at > 0) & (priorities > _MISSING)
    return jnp.where(is_twin_due, jnp.inf, priorities).argmax()
