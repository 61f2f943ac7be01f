"""A long tensor train as a few padded arrays, so that its program does not grow with its length."""

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from .._kernels.arrays import AnyArray, carry_zeros, cast, inexact_dtype
from .._kernels.basis import barycentric_basis
from .._kernels.chunks import map_points
from .._kernels.placement import is_worth_compiling, on_device, padded_size
from .._kernels.stacking import padded_stack
from .._kernels.train import States, absorb_transposed, advanced
from .evaluation import LEAST_CHUNK_POINTS, chunk_points
from .meshes import outside_any_mesh
from .variables import stacked

# After each variable: the denominator's rank, then the numerator's.
Ranks = Int[AnyArray, "2 n"]

# The points of a climb's step, as a rule. A train under trial is compiled for these or a chunk.
_FEW_POINTS = 64


class PackedTrain(eqx.Module):
    """The nodes and both trains' transposed cores: stacked for all but the last, and its own."""

    leading: tuple[Array, Array, Array]
    last: tuple[Array, Array, Array]
    output_shape: tuple[int, ...] = eqx.field(static=True)
    numbers_per_point: int = eqx.field(static=True)


# By model and x64 setting, while the model lives: packing costs more than a few points do.
_kept: dict[tuple[int, np.dtype], PackedTrain] = {}


def packed(model: Any) -> PackedTrain:
    leaves = [*model.nodes, *model.numerator, *model.denominator]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return _pack(model)
    # NumPy leaves could change in place.
    if not all(isinstance(leaf, jax.Array) for leaf in leaves):
        return _pack(jax.device_get(model))

    def moved() -> PackedTrain:
        # Made at once also inside a trace, which then holds six constants, not thousands.
        with outside_any_mesh(), jax.ensure_compile_time_eval():
            place = next((leaf.sharding for leaf in leaves if leaf.committed), None)
            place = place if place is not None and place.is_fully_replicated else None
            return jax.device_put(_pack(jax.device_get(model)), place)

    return _kept_with(model, moved)


def is_for_device(model: Any, points: int) -> bool:
    """Whether a train under trial is worth a compiled program, and padding would waste little."""
    # As a rule some four trains share a program, and each is tried at thousands of points.
    if 2 * points <= _chunk(points) or not is_worth_compiling(2**15 * (size := model.size)):
        return False
    count, _, *ranks = _sides(model, True)
    return 0 < (len(model.nodes) - 1) * count * sum(rank**2 for rank in ranks) < 4 * size


def trial_values(
    model: Any, points: Sequence[np.ndarray], ranks: Ranks | None = None
) -> Inexact[np.ndarray, "m outputs"]:
    """A train under trial, on the device. Its NumPy leaves never change, so they go there once."""
    train = _kept_with(model, lambda: jax.device_put(_pack(model, is_trial=True)))
    precision, count = np.finfo(model.dtype).dtype, len(points[0])
    table, chunk = stacked([cast(x, precision) for x in points], precision), _chunk(count)
    places = np.arange(count + -count % chunk).reshape(-1, chunk) % count
    ranks = np.full((2, len(points)), model.size) if ranks is None else ranks
    parts = [on_device(_values_at, train, [table.take(part, axis=1)], ranks) for part in places]
    return np.concatenate(list(map(np.asarray, parts)))[:count]


def _chunk(points: int) -> int:
    return LEAST_CHUNK_POINTS if 2 * points > LEAST_CHUNK_POINTS else _FEW_POINTS


def _kept_with(model: Any, make: Callable[[], PackedTrain]) -> PackedTrain:
    key = id(model), jax.dtypes.canonicalize_dtype(float)
    if key not in _kept:
        _kept[key] = make()
        weakref.finalize(model, _kept.pop, key, None)
    return _kept[key]


def _pack(model: Any, is_trial: bool = False) -> PackedTrain:
    count, last_count, *ranks = _sides(model, is_trial)
    # A padded node has zero weight, and lies so far away that it is never the nearest.
    far = float(np.finfo(model.dtype).max) / 4
    stacks = [padded_stack(model.nodes[:-1], (count,), far)]
    last = [padded_stack(model.nodes[-1:], (last_count,), far)[0]]
    for train, rank in zip((model.numerator, model.denominator), ranks, strict=True):
        cores = [core.T for core in train]
        stacks.append(padded_stack(cores[:-1], (rank, count, rank)))
        last.append(padded_stack(cores[-1:], (len(cores[-1]), last_count, rank))[0])
    numbers = 0 if is_trial else model._numbers_per_point()
    return PackedTrain(tuple(stacks), tuple(last), model.output_shape, numbers)


def _sides(model: Any, is_trial: bool) -> list[int]:
    """The nodes of the stacked variables and of the last, and both trains' ranks.

    Trains under trial are padded further, so that many share one program.
    """
    groups = model.nodes[:-1], model.nodes[-1:], model.numerator, model.denominator
    count, last_count, *ranks = (max(map(len, group), default=1) for group in groups)
    if not is_trial:
        return [count, last_count, *ranks]
    count = padded_size(count, 4)
    return [
        count,
        padded_size(last_count) if last_count > count else count,
        *(padded_size(rank, 2) for rank in ranks),
    ]


def at_points_packed(train: PackedTrain, coordinates: Sequence[Any]) -> Array:
    return _evaluate(train, stacked(coordinates, train.last[1].dtype))


@jax.jit
def _evaluate(train: PackedTrain, points: Inexact[Array, "n *batch"]) -> Array:
    shape = points.shape[1:]
    flat = points.reshape(len(points), math.prod(shape))
    values = map_points(_values_at, chunk_points(train.numbers_per_point), train, [flat])
    return values.reshape(shape + train.output_shape)


def _values_at(
    train: PackedTrain, coordinates: Sequence[Array], ranks: Ranks | None = None
) -> Inexact[Array, "m outputs"]:
    (points,) = coordinates
    dtype = inexact_dtype(points, *train.leading, *train.last)

    def operands(x: Array, nodes: Array, above: Array, below: Array) -> tuple[Array, Array, Array]:
        basis = barycentric_basis(x, jax.lax.stop_gradient(nodes))
        return above.astype(dtype), below.astype(dtype), basis.astype(dtype)

    def step(states: States, level: tuple[Sequence[Array], Array | None]) -> tuple[States, None]:
        variable, kept = level
        above, below = advanced(states, operands(*variable), 1, absorb_transposed)
        return (above, below) if kept is None else (
            _cut(above, kept[1]),
            _cut(below, kept[0]),
        ), None

    inputs = points[:-1], *train.leading
    above, below = (
        carry_zeros((cores.shape[1], points.shape[1]), dtype, *inputs).at[0].set(1)
        for cores in train.leading[1:]
    )
    states, _ = jax.lax.scan(
        step, (above, below), (inputs, None if ranks is None else ranks.T[:-1])
    )
    *cores, basis = operands(points[-1], *train.last)
    above, below = (absorb_transposed(s, c, basis) for s, c in zip(states, cores, strict=True))
    return (above / below).T


def _cut(state: Inexact[Array, "rank m"], rank: Array) -> Array:
    return jnp.where(jnp.arange(len(state))[:, None] < rank, state, 0)
