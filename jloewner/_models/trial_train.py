"""A large train under trial, on the device: core by core, each padded to one of a few shapes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from .._kernels.arrays import AnyArray, cast
from .._kernels.basis import barycentric_basis
from .._kernels.devices import platform
from .._kernels.placement import (
    at_full_precision,
    compiled,
    is_worth_compiling,
    moved,
    padded_size,
    padded_to,
)
from .._kernels.train import States, absorb_transposed, advanced
from .packed import kept_with, padded_nodes
from .variables import stacked

# After each variable: the numerator's rank, then the denominator's.
Ranks = Int[np.ndarray, "2 n"]

# Below this length, a side's padding costs less than another program.
_LEAST_SIDE = 16
# The chunks that one launch loops over at most, and their points. A CPU's cache holds fewer.
_CHUNKS = {"cpu": (32, 128)}
_CHUNKS_ELSEWHERE = 8, 512
# Fewer points take the host no longer than a launch does.
_LEAST_POINTS = 32


class _Level(NamedTuple):
    at: AnyArray
    nodes: AnyArray
    cores: tuple[AnyArray, AnyArray]


def ranks_of(*trains: Sequence[np.ndarray]) -> Ranks:
    return np.array([[core.shape[2] for core in train] for train in trains])


def is_for_device(model: Any, points: int) -> bool:
    """A launch costs as much as a small core does on the host."""
    if points < _LEAST_POINTS or model.size < len(model.nodes) * _LEAST_SIDE**3:
        return False
    # As a rule it is tried at some 16,000 points. The smaller trains before it are only drafts.
    return is_worth_compiling(2**14 * model.size)


def trial_values(
    model: Any, points: Sequence[np.ndarray], ranks: Ranks | None = None
) -> Inexact[np.ndarray, "m outputs"]:
    """Perhaps cut to lower `ranks`. Its NumPy leaves never change, so they are moved only once."""
    levels = kept_with(model, lambda: list(map(moved, _levels(model))))
    ranks = ranks_of(model.numerator, model.denominator) if ranks is None else ranks
    dtype, count = levels[0].cores[0].dtype, len(points[0])
    precision = np.finfo(dtype).dtype
    table = stacked([cast(x, precision) for x in points], precision)
    (most, width), parts = _CHUNKS.get(platform(), _CHUNKS_ELSEWHERE), []
    start, step = np.ones((most, 1, width), np.result_type(dtype, table)), compiled(_through)
    for first in range(0, count, start.size):
        own = table[:, first : first + start.size]
        chunks = -(-own.shape[1] // width)
        own = padded_to(own, len(own), start.size).reshape(len(own), most, width)
        # A step is launched several times faster once all its operands are on the device.
        ones, *operands = moved([start, own, ranks, np.array(chunks)])
        states = ones, ones
        with at_full_precision():
            for level in levels:
                states = step(states, level, *operands)
        parts.append(states)
    above, below = (np.concatenate(each).swapaxes(1, 2) for each in zip(*parts, strict=True))
    return above.reshape(-1, above.shape[2])[:count] / below.reshape(-1, 1)[:count]


def _levels(model: Any) -> list[_Level]:
    def side(length: int) -> int:
        # Only among high ranks does a finer step save more than its programs cost.
        return padded_size(max(length, _LEAST_SIDE), 1 + (length > 64)) if length > 1 else 1

    levels, dtype = [], model.dtype
    for at, nodes in enumerate(model.nodes):
        count, cores = padded_size(max(len(nodes), _LEAST_SIDE), 2), []
        for core in (model.numerator[at], model.denominator[at]):
            after = core.shape[2] if at == len(model.nodes) - 1 else side(core.shape[2])
            cores.append(padded_to(core.T, after, count, side(len(core))).astype(dtype, copy=False))
        levels.append(_Level(np.array(at), padded_nodes([nodes], count, dtype)[0], tuple(cores)))
    return levels


def _through(states: States, level: _Level, points: Array, ranks: Array, chunks: Array) -> States:
    """Carry the first `chunks` of the states through one variable."""
    dtype, (_, most, width) = states[0].dtype, points.shape

    def chunk(at: Array, found: States) -> States:
        basis = barycentric_basis(points[level.at, at], level.nodes)
        operands = [each.astype(dtype) for each in (*level.cores, basis)]
        new = advanced((states[0][at], states[1][at]), operands, 1, absorb_transposed)
        above, below = (
            whole.at[at].set(jnp.where(jnp.arange(len(part))[:, None] < rank, part, 0))
            for whole, part, rank in zip(found, new, ranks[:, level.at], strict=True)
        )
        return above, below

    above, below = (jnp.zeros((most, len(c), width), dtype) for c in level.cores)
    return jax.lax.fori_loop(0, chunks, chunk, (above, below))
