"""Decoupled weights: 1-D null vectors, chained down a tree of fibres.

For rational data of exactly the chosen degrees, in any number of variables. Each weight costs a
few samples and a share of one small null vector. From Antoulas, Gosea and Poussot-Vassal
(arXiv:2405.00495).

At each variable's level of the tree, a fibre runs along it for every choice of nodes of the
variables before it; those after it sit at their last node, the anchor. The first variables make
the *tile*, solved as one batch. The rest are *streamed*: each of their fibres is one loop step,
taken for the whole tile at once. On the host the tile is the whole tree.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Inexact, Int

from .._data.tableau import Tableau
from .._kernels.arrays import constant, matmul, namespace
from .._kernels.contraction import digits
from .._kernels.loewner import fibre_loewner
from .._kernels.null_vector import null_vectors
from .._kernels.placement import platform
from .._models.meshes import by_rows
from .loewner import Solution, relative_to_largest, single_null_vector

# Loewner entries in flight at once: a CPU wants them in its cache, a GPU wants a full launch.
_TILE_ENTRIES = {"cpu": 2**17}
_TILE_ENTRIES_ELSEWHERE = 2**23
# Every device computes the whole tile's own weights, so the tile stops growing with their number.
_MOST_TILE_SHARES = 16
# From this many nodes on, the root of the tree is solved from several fibres.
_LEAST_POOLED_COUNT = 6
_POOLED_FIBRES = 32


class Fibres(NamedTuple):
    """Fibres of one shape: the axis that each runs along, and its anchor's index in each axis."""

    axes: tuple[int, ...]
    sizes: tuple[int, ...]
    direction: Int[Array, " fibres"]
    anchor: dict[int, Int[Array, " fibres"]]


def split_variables(counts: Sequence[int], tile_size: int) -> tuple[list[int], list[int]]:
    """The tile's variables and the streamed ones, each in the order of the tree."""
    # Decreasing degrees minimise the flop count.
    order = sorted(range(len(counts)), key=lambda axis: -counts[axis])
    if math.prod(counts) <= tile_size:
        return order, []
    # Among equal degrees the last variables go first, so that a tile is contiguous in memory.
    order.sort(key=lambda axis: (-counts[axis], -axis))
    sizes = itertools.accumulate((counts[axis] for axis in order), lambda a, b: a * b)
    taken = max(1, sum(size <= tile_size for size in sizes))
    return order[:taken], order[taken:]


def fibre_groups(order: Sequence[int], tableau: Tableau, first_level: int = 0) -> Iterator[Fibres]:
    """The tree over the variables in `order`. Levels of one shape share a group, and so code."""
    xp, counts, lengths = namespace(*tableau.points), tableau.counts, tableau.lengths
    ordered = [counts[axis] for axis in order]
    shapes = [(counts[axis], lengths[axis]) for axis in order]
    for (count, _), group in itertools.groupby(
        range(first_level, len(order)), key=shapes.__getitem__
    ):
        if count == 1:
            continue
        levels = list(group)
        axes = tuple(order[level] for level in levels)
        sizes = tuple(math.prod(ordered[:level]) for level in levels)
        starts = np.cumsum([0, *sizes[:-1]], dtype=np.int32)
        spans = np.array([math.prod(ordered[level:]) for level in levels], np.int32)
        fibre = xp.arange(sum(sizes), dtype=np.int32)
        level = (fibre[:, None] >= starts[None, 1:]).sum(axis=1, dtype=np.int32)
        flat = (fibre - xp.asarray(starts)[level] + 1) * xp.asarray(spans)[level] - 1
        anchor = dict(zip(order, digits(flat, ordered), strict=True))
        yield Fibres(axes, sizes, xp.asarray(axes, np.int32)[level], anchor)


def decoupled_samples(tableau: Tableau) -> int:
    """How many distinct samples lie on the tree."""
    counts, lengths = tableau.counts, tableau.lengths
    order, _ = split_variables(counts, total := math.prod(counts))
    fibres = [math.prod(counts[axis] for axis in order[:level]) for level in range(len(order))]
    if counts[order[0]] >= _LEAST_POOLED_COUNT:
        fibres[0] = min(_POOLED_FIBRES, total // counts[order[0]])
    lefts = [lengths[axis] - counts[axis] if counts[axis] > 1 else 0 for axis in order]
    return total + sum(a * b for a, b in zip(fibres, lefts, strict=True))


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
    runs = [list(run) for _, run in itertools.groupby(range(len(counts)), key=tile.__contains__)]
    shape = [math.prod(counts[axis] for axis in run) for run in runs]
    rows = jnp.arange(math.prod(counts[axis] for axis in tile), dtype=np.int32)
    weights, values, margins = _walk(tableau, tile, streamed, rows, runs, shape)
    return Solution(weights.reshape(counts), values.reshape(counts + tableau.output_shape), margins)


def sharded_decoupled_weights(tableau: Tableau, mesh: Mesh) -> tuple[Solution, tuple[int, ...]]:
    """The weights and values unfolded as in `ShardedModel`, and the variables of its rows.

    Each device takes its rows of the tile through all streamed levels, with no communication.
    """
    counts = tableau.counts
    tile_size = _tile_size(tableau) * min(mesh.size, _MOST_TILE_SHARES)
    tile, streamed = split_variables(counts, min(tile_size, math.prod(counts) - 1))
    share = -(-math.prod(counts[axis] for axis in tile) // mesh.size)
    shape = [share, math.prod(counts[axis] for axis in streamed)]

    def on_device(tableau: Tableau) -> Solution:
        rows = jax.lax.axis_index(mesh.axis_names) * share + jnp.arange(share, dtype=np.int32)
        weights, values, margins = _walk(
            tableau, tile, streamed, rows, [tile, sorted(streamed)], shape
        )
        return Solution(weights, values, margins[None])

    weights, values, margins = jax.shard_map(
        on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=by_rows(mesh), check_vma=False
    )(tableau)
    return Solution(weights, values, margins.min(axis=0)), tuple(sorted(tile))


def _tile_size(tableau: Tableau) -> int:
    entries = _TILE_ENTRIES.get(platform(), _TILE_ENTRIES_ELSEWHERE)
    count, length = min(zip(tableau.counts, tableau.lengths, strict=True))
    return max(1, entries // (count * (length - count) * tableau.outputs))


def _solve_fibres(
    samples: Inexact[Array, "outputs length fibres"],
    bases: Inexact[Array, "k q #fibres"],
    epsilon: float,
) -> tuple[Inexact[Array, "k fibres"], Float[Array, "2 fibres"]]:
    """Each fibre's null vector over its last entry, and its margins."""
    xp, count = namespace(bases), len(bases)
    samples = relative_to_largest(samples, 1)
    vectors, gaps = null_vectors(fibre_loewner(samples[:, count:], samples[:, :count], bases))
    anchors = vectors[-1]
    squared = gaps * (count / (len(samples) * xp.sum(xp.abs(bases) ** 2, (0, 1))))
    margins = xp.stack([squared, squared * xp.abs(anchors) ** 2]) / epsilon**2
    ratios = vectors / xp.where(anchors == 0, epsilon, anchors)[None]
    return ratios, constant(margins)


def _sample_fibres(
    tableau: Tableau, group: Fibres, direction: Array, anchor: Mapping[int, Array]
) -> tuple[Inexact[Array, "outputs length fibres"], Inexact[Array, "k q #fibres"]]:
    """The samples along fibres of a group, and the basis at each one's left points."""
    count, length = tableau.counts[group.axes[0]], tableau.lengths[group.axes[0]]
    xp = namespace(direction)
    along = xp.arange(length, dtype=np.int32)[:, None]
    indices = [anchor[axis][None] for axis in range(len(tableau.counts))]
    for axis in group.axes:
        indices[axis] = xp.where(direction[None] == axis, along, indices[axis])
    bases = tableau.stacked_bases(group.axes)[:, count:]
    # Chosen by a product: XLA fuses an index into every consumer, which then does not vectorise.
    chosen = (np.array(group.axes, np.int32)[:, None] == direction[None]).astype(bases.dtype)
    return tableau.take(indices), matmul(bases, chosen)


def _tile_weights(
    tableau: Tableau, tile: Sequence[int], anchors: Mapping[int, Array]
) -> tuple[Inexact[Array, " tile"], Float[Array, "2"]]:
    """The paper's product over the tile's levels, flat in the order of the tree."""
    xp = namespace(*tableau.points)
    pool_root = len(tile) > 1 and tableau.counts[tile[0]] >= _LEAST_POOLED_COUNT
    weights = xp.ones(tableau.counts[tile[0]] if pool_root else 1, tableau.dtype)
    margins = xp.full(2, xp.inf, xp.finfo(tableau.dtype).dtype)
    for group in fibre_groups(tile, tableau, first_level=int(pool_root)):
        sampled = _sample_fibres(tableau, group, group.direction, {**anchors, **group.anchor})
        ratios, least = _solve_fibres(*sampled, tableau.epsilon)
        margins = xp.minimum(margins, least.min(axis=1))
        for factor in xp.split(ratios.T, np.cumsum(group.sizes[:-1], dtype=int)):
            weights = (weights[:, None] * factor).ravel()
    if not pool_root:
        return weights, margins
    weights = weights.reshape(tableau.counts[tile[0]], -1)
    root, least = _pooled_root(tableau, tile, anchors, weights)
    return (root[:, None] * weights).ravel(), xp.minimum(margins, least)


def _pooled_root(
    tableau: Tableau,
    tile: Sequence[int],
    anchors: Mapping[int, Array],
    deeper: Inexact[Array, "k rest"],
) -> tuple[Inexact[Array, " k"], Float[Array, "2"]]:
    """The root's null vector from many parallel fibres, given the product of the deeper levels.

    A long fibre is close to one of lower degree, so alone it sets its weights poorly. Its
    neighbours have other denominators, and with their columns scaled they share its null vector.
    """
    xp, root, (count, rest) = namespace(deeper), tile[0], deeper.shape
    chosen = np.random.default_rng(0).permutation(rest)[:_POOLED_FIBRES].astype(np.int32)
    places = digits(chosen, [tableau.counts[axis] for axis in tile[1:]])
    index = {**anchors, **dict(zip(tile[1:], places, strict=True))}
    along = np.arange(tableau.lengths[root], dtype=np.int32)[:, None]
    indices = [along if axis == root else index[axis][None] for axis in range(len(tableau.counts))]
    samples = relative_to_largest(tableau.take(indices), 1)
    basis = tableau.basis(root)[:, count:, None]
    matrices = fibre_loewner(samples[:, count:], samples[:, :count], basis)
    matrices = matrices * relative_to_largest(deeper[:, chosen], 0)[None]
    rounding = tableau.epsilon * xp.sqrt(samples[:, 0].size * xp.sum(xp.abs(basis) ** 2) / count)
    return single_null_vector(matrices.swapaxes(1, 2).reshape(-1, count), rounding)


def _walk(
    tableau: Tableau,
    tile: Sequence[int],
    streamed: Sequence[int],
    rows: Array,
    runs: Sequence[Sequence[int]],
    shape: Sequence[int],
) -> Solution:
    """Fill arrays of `shape`, whose axes merge the variables in `runs`, for some rows of the tile.

    Rows beyond the tile's end are padding: they repeat the first rows with weight zero.
    """
    counts, outputs = tableau.counts, tableau.output_shape
    slab = [size if run and run[0] in tile else 1 for run, size in zip(runs, shape, strict=True)]
    in_memory = sorted(tile)
    places = dict(zip(in_memory, digits(rows, [counts[a] for a in in_memory]), strict=True))
    anchors = {axis: jnp.full(1, counts[axis] - 1, np.int32) for axis in streamed}

    def flat(index: Mapping[int, Array], axes: Sequence[int]) -> Array:
        position = jnp.zeros((), np.int32)
        for axis in axes:
            position = position * counts[axis] + index[axis]
        return position

    def corner(index: Mapping[int, Array]) -> list[Array]:
        return [flat(index, [axis for axis in run if axis in streamed]).reshape(()) for run in runs]

    def store(state: Solution, index: Mapping[int, Array], weights: Array, at: Array) -> Solution:
        start = corner(index)
        return state._replace(
            weights=jax.lax.dynamic_update_slice(state.weights, weights.reshape(slab), start),
            values=jax.lax.dynamic_update_slice(
                state.values, at.T.reshape(*slab, *outputs), start + [np.int32(0)] * len(outputs)
            ),
        )

    def stream(state: Solution, group: Fibres) -> Solution:
        def step(state: Solution, fibre: tuple[Array, dict[int, Array]]) -> tuple[Solution, None]:
            direction, anchor = jax.tree.map(lambda index: index[None], fibre)
            samples, bases = _sample_fibres(tableau, group, direction, {**places, **anchor})
            ratios, margins = _solve_fibres(samples, bases, tableau.epsilon)
            parent = jax.lax.dynamic_slice(state.weights, corner(anchor), slab).ravel()
            for node, weights in enumerate(ratios[:-1] * parent[None]):
                index = {a: jnp.where(direction == a, node, at) for a, at in anchor.items()}
                state = store(state, index, weights, samples[:, node])
            return state._replace(margins=jnp.minimum(state.margins, margins)), None

        return jax.lax.scan(step, state, (group.direction, group.anchor))[0]

    weights, margins = _tile_weights(tableau, tile, anchors)
    weights = jnp.where(rows < len(weights), weights[flat(places, tile)], 0)
    values = tableau.take([{**places, **anchors}[axis] for axis in range(len(counts))])
    empty = jnp.zeros(shape, tableau.dtype), jnp.zeros((*shape, *outputs), tableau.dtype)
    # The loop keeps margins row by row: a reduction at every step would cost a fifth of its time.
    margins = jnp.broadcast_to(margins[:, None], (2, len(rows)))
    state = store(Solution(*empty, margins), anchors, weights, values)
    for group in fibre_groups(streamed, tableau):
        state = stream(state, group)
    return state._replace(margins=state.margins.min(axis=1))
