"""A long tensor train as a few padded arrays, so that its program does not grow with its length."""

import math
import weakref
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, Inexact

from .._kernels.arrays import carry_zeros, inexact_dtype
from .._kernels.basis import barycentric_basis, hidden
from .._kernels.chunks import map_points
from .._kernels.train import States, absorb_transposed, advanced, padded_stack
from .evaluation import chunk_points
from .meshes import outside_any_mesh
from .variables import stacked


class PackedTrain(eqx.Module):
    """The nodes and both trains' transposed cores: stacked for all but the last, and its own."""

    leading: tuple[Array, Array, Array]
    last: tuple[Array, Array, Array]
    output_shape: tuple[int, ...] = eqx.field(static=True)
    numbers_per_point: int = eqx.field(static=True)


# By model and x64 setting, while the model lives: packing costs more than a few points do.
_kept: dict[tuple[int, np.dtype], Any] = {}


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

    key = id(model), jax.dtypes.canonicalize_dtype(float)
    if key not in _kept:
        _kept[key] = moved()
        weakref.finalize(model, _kept.pop, key, None)
    return _kept[key]


def _pack(model: Any) -> PackedTrain:
    groups = model.nodes[:-1], model.nodes[-1:], model.numerator, model.denominator
    count, last_count, *ranks = (max(map(len, group)) for group in groups)
    stacks = [padded_stack(model.nodes[:-1], (count,))]
    last = [model.nodes[-1]]
    for train, rank in zip((model.numerator, model.denominator), ranks, strict=True):
        cores = [core.T for core in train]
        stacks.append(padded_stack(cores[:-1], (rank, count, rank)))
        last.append(padded_stack(cores[-1:], (len(cores[-1]), last_count, rank))[0])
    return PackedTrain(tuple(stacks), tuple(last), model.output_shape, model._numbers_per_point())


def at_points_packed(train: PackedTrain, coordinates: Sequence[Any]) -> Array:
    return _evaluate(train, stacked(coordinates, train.last[1].dtype))


@jax.jit
def _evaluate(train: PackedTrain, points: Inexact[Array, "n *batch"]) -> Array:
    shape = points.shape[1:]
    flat = points.reshape(len(points), math.prod(shape))
    values = map_points(_values_at, chunk_points(train.numbers_per_point), train, [flat])
    return values.reshape(shape + train.output_shape)


def _values_at(train: PackedTrain, coordinates: Sequence[Array]) -> Inexact[Array, "m outputs"]:
    (points,) = coordinates
    dtype = inexact_dtype(points, *train.leading, *train.last)

    def operands(x: Array, nodes: Array, above: Array, below: Array) -> tuple[Array, Array, Array]:
        basis = barycentric_basis(x, hidden(jax.lax.stop_gradient(nodes), (below != 0).any((0, 2))))
        return above.astype(dtype), below.astype(dtype), basis.astype(dtype)

    def step(states: States, variable: Sequence[Array]) -> tuple[States, None]:
        return advanced(states, operands(*variable), 1, absorb_transposed), None

    inputs = points[:-1], *train.leading
    above, below = (
        carry_zeros((cores.shape[1], points.shape[1]), dtype, *inputs).at[0].set(1)
        for cores in train.leading[1:]
    )
    states, _ = jax.lax.scan(step, (above, below), inputs)
    *cores, basis = operands(points[-1], *train.last)
    above, below = (absorb_transposed(s, c, basis) for s, c in zip(states, cores, strict=True))
    return (above / below).T
