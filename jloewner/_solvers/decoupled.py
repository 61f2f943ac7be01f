"""Decoupled weights: 1-D null vectors, chained down a tree of fibres.

For rational data of exactly the chosen degrees, in any number of variables. Each weight costs a
few samples and a share of one small null vector. From Antoulas, Gosea and Poussot-Vassal
(arXiv:2405.00495).

At each variable's level of the tree, a fibre runs along it for every choice of nodes of the
variables before it; those after it sit at their last node, the anchor. The first variables make
the *tile*, solved as one batch. The rest are *streamed*: each of their fibres is one loop step,
taken for the whole tile at once. On the host the tile is the whole tree.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Inexact, Int

from .._data.samples.tableau import Tableau
from .._kernels.arrays import constant, matmul, namespace
from .._kernels.contraction import digits
from .._kernels.loewner import fibre_loewner
from .._kernels.null_vector import null_vectors
from .._kernels.placement import platform
from .loewner import Solution, in_shares, relative_to_largest, single_null_vector

# Loewner entries in flight at once: a CPU wants them in its cache, a GPU wants a full launch.
_TILE_ENTRIES = {"cpu": 2**17}
_TILE_ENTRIES_ELSEWHERE = 2**23
# Every device computes the whole tile's own weights, so the tile stops growing with their number.
_MOST_TILE_SHARES = 16
# From this many nodes on, the root of the tree is solved from several fibres.
_LEAST_POOLED_COUNT = 6
_POOLED_FIBRES = 32

# An index array for each of some axes.
Index = dict[int, Int[Array, " #fibres"]]


class FibreGroup(NamedTuple):
    """Fibres of one shape: their number by axis, and each one's axis and its anchor's indices."""

    sizes: dict[int, int]
    direction: Int[Array, " fibres"]
    anchor: Index


def split_variables(counts: Sequence[int], tile_size: int) -> tuple[list[int], list[int]]:
    """The tile's variables and the streamed ones, each in the order of the tree."""
    # Decreasing degrees minimise the flop count.
    order = sorted(range(len(counts)), key=lambda axis: -counts[axis])
    if math.prod(counts) <= tile_size:
        return order, []
    # Among equal degrees the last variables go first, so that a tile is contiguous in memory.
    order.sort(key=lambda axis: (-counts[axis], -axis))
    sizes = itertools.accumulate([counts[axis] for axis in order], operator.mul)
    fitting = [size for size in sizes if size <= tile_size]
    taken = max(1, len(fitting))
    return order[:taken], order[taken:]


def _node_count(counts: Sequence[int], axes: Sequence[int]) -> int:
    """The size of the grid of these variables' nodes."""
    return math.prod(counts[axis] for axis in axes)


def fibre_groups(
    order: Sequence[int], tableau: Tableau, first_level: int = 0
) -> Iterator[FibreGroup]:
    """The tree over the variables in `order`. Levels of one shape share a group, and so code."""
    xp = namespace(*tableau.points)
    counts = [tableau.counts[axis] for axis in order]
    lengths = [tableau.lengths[axis] for axis in order]
    leaves = math.prod(counts)
    levels = [level for level in range(first_level, len(order)) if counts[level] > 1]
    for _, group in itertools.groupby(levels, key=lambda level: (counts[level], lengths[level])):
        sizes = {order[level]: math.prod(counts[:level]) for level in group}
        ends = []
        directions = []
        for axis, size in sizes.items():
            # A level's fibres end equal runs of the tree's leaves.
            ends.append(xp.arange(1, size + 1, dtype=np.int32) * (leaves // size) - 1)
            directions.append(xp.full(size, axis, np.int32))
        anchor = dict(zip(order, digits(xp.concatenate(ends), counts), strict=True))
        yield FibreGroup(sizes, xp.concatenate(directions), anchor)


def decoupled_samples(tableau: Tableau) -> int:
    """How many distinct samples lie on the tree."""
    counts = tableau.counts
    total = math.prod(counts)
    order, _ = split_variables(counts, total)
    samples = total
    for level, axis in enumerate(order):
        count = counts[axis]
        if level == 0 and count >= _LEAST_POOLED_COUNT:
            fibres = min(_POOLED_FIBRES, total // count)
        else:
            fibres = _node_count(counts, order[:level])
        if count > 1:
            samples += fibres * (tableau.lengths[axis] - count)
    return samples


def decoupled_weights(tableau: Tableau) -> Solution:
    """The weights and values on one device, written in place in their final layout."""
    counts = tableau.counts
    if namespace(*tableau.points) is np:
        tile, _ = split_variables(counts, math.prod(counts))
        weights, margins = _tile_weights(tableau, tile, {})
        weights = weights.reshape([counts[axis] for axis in tile]).transpose(np.argsort(tile))
        return Solution(weights, tableau.corner(counts), margins)
    tile, streamed = split_variables(counts, _tile_size(tableau))
    # Neighbours in memory of the same kind merge, which keeps the updates low in rank.
    by_kind = itertools.groupby(range(len(counts)), key=lambda axis: axis in tile)
    runs = [list(run) for _, run in by_kind]
    rows = jnp.arange(_node_count(counts, tile), dtype=np.int32)
    weights, values, (margins,) = _walk(tableau, rows, tile=tile, streamed=streamed, runs=runs)
    return Solution(weights.reshape(counts), values.reshape(counts + tableau.output_shape), margins)


def sharded_decoupled_weights(tableau: Tableau, mesh: Mesh) -> tuple[Solution, tuple[int, ...]]:
    """The weights and values unfolded as in `ShardedModel`, and the variables of its rows.

    Each device takes its rows of the tile through all streamed levels, with no communication.
    """
    counts = tableau.counts
    tile_size = _tile_size(tableau) * min(mesh.size, _MOST_TILE_SHARES)
    tile, streamed = split_variables(counts, min(tile_size, math.prod(counts) - 1))
    walk = functools.partial(_walk, tile=tile, streamed=streamed, runs=[tile, sorted(streamed)])
    weights, values, margins = in_shares(walk, tableau, _node_count(counts, tile), mesh)
    return Solution(weights, values, margins.min(axis=0)), tuple(sorted(tile))


def _tile_size(tableau: Tableau) -> int:
    entries = _TILE_ENTRIES.get(platform(), _TILE_ENTRIES_ELSEWHERE)
    count, length = min(zip(tableau.counts, tableau.lengths, strict=True))
    return max(1, entries // (count * (length - count) * tableau.outputs))


def _fibre_matrices(tableau: Tableau, group: FibreGroup) -> tuple[Array, Array, Array]:
    """Along each fibre, its samples, its Loewner matrix, and the squared norm of its basis.

    The fibres run along the last axis of each.
    """
    xp = namespace(*tableau.points)
    axes = list(group.sizes)
    direction = group.direction[None]
    count = tableau.counts[axes[0]]
    along = xp.arange(tableau.lengths[axes[0]], dtype=np.int32)[:, None]
    indices = [group.anchor[axis][None] for axis in range(len(tableau.counts))]
    for axis in axes:
        indices[axis] = xp.where(direction == axis, along, indices[axis])

    bases = xp.stack([tableau.basis(axis)[:, count:] for axis in axes], axis=2)
    # Chosen by a product: XLA fuses an index into every consumer, which then does not vectorise.
    is_own_axis = np.array(axes, np.int32)[:, None] == direction
    bases = matmul(bases, is_own_axis.astype(bases.dtype))

    samples = tableau.take(indices)
    scaled = relative_to_largest(samples, 1)
    matrices = fibre_loewner(scaled[:, count:], scaled[:, :count], bases)
    return samples, matrices, xp.sum(xp.abs(bases) ** 2, (0, 1))


def _solve_fibres(
    tableau: Tableau, group: FibreGroup
) -> tuple[Array, Array, Float[Array, "2 fibres"]]:
    """Each fibre's samples, its null vector over its last entry, and its margins."""
    samples, matrices, squares = _fibre_matrices(tableau, group)
    xp = namespace(matrices)
    vectors, squared_gaps = null_vectors(matrices)
    anchors = vectors[-1]
    relative_gaps = squared_gaps * (len(vectors) / (tableau.outputs * squares))
    margins = xp.stack([relative_gaps, relative_gaps * xp.abs(anchors) ** 2]) / tableau.epsilon**2
    ratios = vectors / xp.where(anchors == 0, tableau.epsilon, anchors)[None]
    return samples, ratios, constant(margins)


def _tile_weights(tableau: Tableau, tile: Sequence[int], anchors: Index) -> tuple[Array, Array]:
    """The paper's product over the tile's levels, flat in the order of the tree, and its margins.

    A long fibre is close to one of lower degree, so alone it sets its weights poorly. A long root
    is therefore solved last, from many parallel fibres. These have other denominators, and with
    their columns scaled by the product of the deeper levels they share its null vector.
    """
    xp = namespace(*tableau.points)
    count = tableau.counts[tile[0]]
    pool_root = len(tile) > 1 and count >= _LEAST_POOLED_COUNT
    weights = xp.ones(count if pool_root else 1, tableau.dtype)
    margins = xp.full(2, xp.inf, xp.finfo(tableau.dtype).dtype)
    for group in fibre_groups(tile, tableau, first_level=1 if pool_root else 0):
        _, ratios, least = _solve_fibres(tableau, group._replace(anchor=anchors | group.anchor))
        margins = xp.minimum(margins, least.min(axis=1))
        level_ends = np.cumsum(list(group.sizes.values()))
        for factor in xp.split(ratios.T, level_ends[:-1]):
            weights = (weights[:, None] * factor).ravel()
    if not pool_root:
        return weights, margins
    weights = weights.reshape(count, -1)
    root, least = _pooled_root(tableau, tile, anchors, weights)
    return (root[:, None] * weights).ravel(), xp.minimum(margins, least)


def _pooled_root(
    tableau: Tableau, tile: Sequence[int], anchors: Index, deeper: Inexact[Array, "k fibres"]
) -> tuple[Array, Array]:
    """The root's null vector and margins, given the product of the `deeper` levels."""
    xp = namespace(*tableau.points)
    count, fibres = deeper.shape
    chosen = np.random.default_rng(0).permutation(fibres)[:_POOLED_FIBRES]
    places = digits(chosen.astype(np.int32), [tableau.counts[axis] for axis in tile])
    pool = FibreGroup(
        sizes={tile[0]: len(chosen)},
        direction=xp.full(len(chosen), tile[0], np.int32),
        anchor=anchors | dict(zip(tile, places, strict=True)),
    )
    _, matrices, squares = _fibre_matrices(tableau, pool)
    matrices = matrices * relative_to_largest(deeper[:, chosen], 0)[None]
    return single_null_vector(matrices.swapaxes(1, 2).reshape(-1, count), squares.sum(), tableau)


def _walk(
    tableau: Tableau, rows: Array, tile: list[int], streamed: list[int], runs: list[list[int]]
) -> Solution:
    """Fill arrays whose axes merge the variables in `runs`, for some rows of the tile.

    Rows beyond the tile's end are padding: they repeat the first rows with weight zero. The
    margins have a leading axis of 1, along which those of several devices join.
    """
    counts = tableau.counts
    outputs = tableau.output_shape
    shape = [len(rows) if run == tile else _node_count(counts, run) for run in runs]
    # What one step writes: all of the tile, at one node of each streamed variable.
    slab = [size if run and run[0] in tile else 1 for run, size in zip(runs, shape, strict=True)]
    tile_axes = sorted(tile)
    tile_indices = digits(rows, [counts[axis] for axis in tile_axes])
    places = dict(zip(tile_axes, tile_indices, strict=True))
    anchors = {axis: jnp.full(1, counts[axis] - 1, np.int32) for axis in streamed}

    def flat(index: Index, axes: Sequence[int]) -> Array:
        position = jnp.zeros((), np.int32)
        for axis in axes:
            position = position * counts[axis] + index[axis]
        return position

    def corner(index: Index) -> list[Array]:
        return [flat(index, [axis for axis in run if axis in streamed]).reshape(()) for run in runs]

    def store(state: Solution, index: Index, weights: Array, values: Array) -> Solution:
        start = corner(index)
        values_start = start + [np.int32(0)] * len(outputs)
        values = values.T.reshape(*slab, *outputs)
        return state._replace(
            values=jax.lax.dynamic_update_slice(state.values, values, values_start),
            weights=jax.lax.dynamic_update_slice(state.weights, weights.reshape(slab), start),
        )

    def step(sizes: dict[int, int], state: Solution, fibre: tuple[Array, Index]) -> Any:
        direction, anchor = jax.tree.map(lambda index: index[None], fibre)
        group = FibreGroup(sizes, direction, places | anchor)
        samples, ratios, margins = _solve_fibres(tableau, group)
        parent = jax.lax.dynamic_slice(state.weights, corner(anchor), slab).ravel()
        for node, weights in enumerate(ratios[:-1] * parent[None]):
            index = {axis: jnp.where(direction == axis, node, at) for axis, at in anchor.items()}
            state = store(state, index, weights, samples[:, node])
        return state._replace(margins=jnp.minimum(state.margins, margins)), None

    weights, margins = _tile_weights(tableau, tile, anchors)
    weights = jnp.where(rows < len(weights), weights[flat(places, tile)], 0)
    at_anchors = places | anchors
    values = tableau.take([at_anchors[axis] for axis in range(len(counts))])
    empty = Solution(
        weights=jnp.zeros(shape, tableau.dtype),
        values=jnp.zeros((*shape, *outputs), tableau.dtype),
        # Kept row by row: a reduction at every step would cost a fifth of the loop's time.
        margins=jnp.broadcast_to(margins[:, None], (2, len(rows))),
    )
    state = store(empty, anchors, weights, values)
    for sizes, direction, anchor in fibre_groups(streamed, tableau):
        state, _ = jax.lax.scan(functools.partial(step, sizes), state, (direction, anchor))
    return state._replace(margins=state.margins.min(axis=1)[None])
