"""The tree of fibres that the decoupled method walks, and its split into tiles.

The variables are put in an order. At each one's level, a fibre runs along it for every choice of
nodes of the variables before it; those after it sit at their last node, the anchor. The first
variables make the *tile*, handled as one batch. The rest are *streamed*: each of their fibres is
one loop step, taken for the whole tile at once. All of this follows from shapes alone.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._kernels.contraction import digits


class Fibres(NamedTuple):
    """Fibres of one shape: the axis that each runs along, and its anchor's index in each axis."""

    axes: tuple[int, ...]
    sizes: tuple[int, ...]
    direction: Int[Array, " fibres"]
    anchor: dict[int, Int[Array, " fibres"]]


def cheapest_order(counts: Sequence[int]) -> list[int]:
    """Decreasing degrees, which minimise the flop count."""
    return sorted(range(len(counts)), key=lambda axis: -counts[axis])


def split_variables(counts: Sequence[int], tile_size: int) -> tuple[list[int], list[int]]:
    """The tile's variables and the streamed ones, each in the order of the tree."""
    order = cheapest_order(counts)
    if math.prod(counts) <= tile_size:
        return order, []
    # Among equal degrees the last variables go first, so that a tile is contiguous in memory.
    order.sort(key=lambda axis: (-counts[axis], -axis))
    sizes = itertools.accumulate((counts[axis] for axis in order), lambda a, b: a * b)
    taken = max(1, sum(size <= tile_size for size in sizes))
    return order[:taken], order[taken:]


def fibre_groups(
    order: Sequence[int], counts: Sequence[int], lengths: Sequence[int], first_level: int = 0
) -> Iterator[Fibres]:
    """The tree over the variables in `order`. Levels of one shape share a group, and so code."""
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
        fibre = jnp.arange(sum(sizes), dtype=np.int32)
        level = (fibre[:, None] >= starts[None, 1:]).sum(axis=1, dtype=np.int32)
        flat = (fibre - jnp.asarray(starts)[level] + 1) * jnp.asarray(spans)[level] - 1
        anchor = dict(zip(order, digits(flat, ordered), strict=True))
        yield Fibres(axes, sizes, jnp.asarray(axes, np.int32)[level], anchor)


def tree_samples(counts: Sequence[int], lengths: Sequence[int]) -> int:
    """How many distinct samples lie on the tree."""
    order = cheapest_order(counts)
    fibres = [math.prod(counts[axis] for axis in order[:level]) for level in range(len(order))]
    lefts = [lengths[axis] - counts[axis] if counts[axis] > 1 else 0 for axis in order]
    return math.prod(counts) + sum(a * b for a, b in zip(fibres, lefts, strict=True))
