"""A large train under trial, evaluated on the device. It is padded so that many share a program."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from .._kernels.arrays import cast
from .._kernels.devices import platform
from .._kernels.placement import is_worth_compiling, on_device, padded_size
from .._kernels.train import States
from .evaluation import LEAST_CHUNK_POINTS
from .packed import PackedTrain, advance, kept_with, pack, sides_of, values_at
from .variables import stacked

# After each variable: the numerator's rank, then the denominator's.
Ranks = Int[np.ndarray, "2 n"]

# Each variable uses the least of these corners of its padded cores that holds its ranks.
_CORNERS = (0.25, 0.75, 1.0)


def ranks_of(*trains: Sequence[np.ndarray]) -> Ranks:
    return np.array([[core.shape[2] for core in train] for train in trains])


def is_for_device(model: Any, points: int) -> bool:
    """Whether the train is worth a compiled program, and a CPU would waste little on padding."""
    # As a rule some four trains share a program, and each is tried at thousands of points.
    if 2 * points <= LEAST_CHUNK_POINTS or len(model.nodes) == 1:
        return False
    if not is_worth_compiling(2**15 * (size := model.size)):
        return False
    count, _, *sides = _padded_sides(model)
    corners = np.take(_CORNERS, _least_corners(ranks_of(model.numerator, model.denominator), sides))
    work = count * sum(side**2 for side in sides) * (corners**2).sum()
    return work < 4 * size or platform() != "cpu"


def trial_values(
    model: Any, points: Sequence[np.ndarray], ranks: Ranks | None = None
) -> Inexact[np.ndarray, "m outputs"]:
    """Perhaps cut to lower `ranks`. Its NumPy leaves never change, so they are moved only once."""
    train = kept_with(model, lambda: jax.device_put(pack(model, _padded_sides(model), 0)))
    kept: Ranks = ranks_of(model.numerator, model.denominator) if ranks is None else ranks
    levels = kept.T[:-1], _least_corners(kept, [cores.shape[1] for cores in train.leading[1:]])
    precision, count = np.finfo(model.dtype).dtype, len(points[0])
    table = stacked([cast(x, precision) for x in points], precision)
    places = np.arange(count + -count % LEAST_CHUNK_POINTS).reshape(-1, LEAST_CHUNK_POINTS) % count
    parts = [on_device(_cut_values, train, table.take(part, axis=1), levels) for part in places]
    return np.concatenate(list(map(np.asarray, parts)))[:count]


def _padded_sides(model: Any) -> list[int]:
    count, last_count, *ranks = sides_of(model)
    count = padded_size(count, 4)
    last_count = padded_size(last_count) if last_count > count else count
    return [count, last_count, *(padded_size(rank, 2) for rank in ranks)]


def _least_corners(ranks: Ranks, sides: Sequence[int]) -> Int[np.ndarray, " leading"]:
    limits = np.ceil(np.multiply.outer(_CORNERS, sides))
    after = (ranks.T[:-1, None] > limits).any(axis=2).sum(axis=1)
    return np.maximum(after, np.append(0, after[:-1]))


def _cut_values(train: PackedTrain, points: Array, levels: tuple[Array, Array]) -> Array:
    def in_corner(share: float, states: States, cores: Sequence[Array], basis: Array) -> States:
        sides = [math.ceil(share * len(core)) for core in cores]
        corners = [core[:side, :, :side] for core, side in zip(cores, sides, strict=True)]
        above, below = (state[:side] for state, side in zip(states, sides, strict=True))
        found = zip(states, advance((above, below), corners, basis), strict=True)
        above, below = (jnp.zeros_like(whole).at[: len(part)].set(part) for whole, part in found)
        return above, below

    def step(states: States, cores: Sequence[Array], basis: Array, level: Any) -> States:
        ranks, corner = level
        branches = [functools.partial(in_corner, share) for share in _CORNERS]
        found = jax.lax.switch(corner, branches, states, cores, basis)
        above, below = (
            jnp.where(jnp.arange(len(state))[:, None] < rank, state, 0)
            for state, rank in zip(found, ranks, strict=True)
        )
        return above, below

    return values_at(train, [points], step, levels)
