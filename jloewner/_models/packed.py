"""A long tensor train as a few padded arrays, so that its program does not grow with its length."""

import functools
import math
import weakref
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.core
import numpy as np
from jaxtyping import Array, Inexact

from .._kernels.arrays import AnyArray, carry_zeros, cast, inexact_dtype, namespace, to_common_dtype
from .._kernels.basis import barycentric_basis, hidden
from .._kernels.chunks import map_points
from .._kernels.train import States, absorbed, advanced
from .box import fence_of, fenced, roundings
from .evaluation import LEAST_CHUNK_POINTS, chunk_points
from .meshes import call_automatically, outside_any_mesh
from .variables import stacked

# A train up to this length is compiled variable by variable, and spends no work on padding.
MOST_UNROLLED = 8

# The nodes and both trains' transposed cores: stacked for all variables but the last, and its own.
Packed: TypeAlias = tuple[Sequence[AnyArray], Sequence[AnyArray]]

# By model and x64 setting, while the model lives: packing costs more than a few points do.
_kept: dict[tuple[int, np.dtype], Any] = {}


def at_points_packed(model: Any, coordinates: Sequence[Any], box: Array | None) -> Array:
    model._require_single()
    if model.order != tuple(range(len(coordinates))):
        coordinates = model._chained(coordinates)
        box = box if box is None else box[np.array(model.order)]
    values = call_automatically(_at_points, (packed(model), box), coordinates, True)
    return values.reshape(values.shape[:-1] + model.output_shape)


def at_rows_packed(model: Any, points: Inexact[np.ndarray, "m n"]) -> np.ndarray:
    """For a model under trial. Rows go in batches of one size, so that one program serves."""
    train, size = jax.device_put(_pack(model)), LEAST_CHUNK_POINTS
    table = cast(points[:, model.order].T, np.finfo(model.nodes[0].dtype).dtype)
    table = np.pad(table, [(0, 0), (0, -len(points) % size)], "edge")
    parts = [_evaluate(train, None, None, x) for x in np.split(table, table.shape[1] // size, 1)]
    return np.concatenate(parts)[: len(points)]


def _at_points(pair: tuple[Packed, Any], coordinates: Sequence[Any]) -> Array:
    return _evaluate(*pair, roundings(coordinates), stacked(coordinates, pair[0][1][1].dtype))


def packed(model: Any) -> Packed:
    leaves = [*model.nodes, *model.numerator, *model.denominator]
    # NumPy leaves could change in place.
    if any(isinstance(leaf, jax.core.Tracer | np.ndarray) for leaf in leaves):
        return _pack(model)
    if (key := (id(model), jax.dtypes.canonicalize_dtype(float))) not in _kept:
        # Made at once also inside a trace, which then holds six constants, not thousands.
        with outside_any_mesh(), jax.ensure_compile_time_eval():
            place = next((leaf.sharding for leaf in leaves if leaf.committed), None)
            place = place if place is not None and place.is_fully_replicated else None
            _kept[key] = jax.device_put(_pack(jax.device_get(model)), place)
        weakref.finalize(model, _kept.pop, key, None)
    return _kept[key]


def _pack(model: Any) -> Packed:
    trains = ([core.T for core in train] for train in (model.numerator, model.denominator))
    parts = model._chained(model.nodes), *trains
    return [_padded_stack(part[:-1]) for part in parts], [part[-1] for part in parts]


def _padded_stack(arrays: Sequence[AnyArray]) -> AnyArray:
    """Along a new first axis, padded with zeros to one shape, whose two ranks are equal."""
    xp, kinds = namespace(*arrays), {}
    # Arrays of one shape are padded together.
    for at, array in enumerate(to_common_dtype(*arrays)):
        kinds.setdefault(array.shape, {})[at] = array
    sides = np.max([*kinds, *(shape[::-1] for shape in kinds)], axis=0)
    groups = [xp.concatenate([*own.values()]).reshape(-1, *shape) for shape, own in kinds.items()]
    groups = [xp.pad(x, [(0, 0), *((0, gap) for gap in sides - x.shape[1:])]) for x in groups]
    return xp.concatenate(groups)[np.argsort([at for own in kinds.values() for at in own])]


@jax.jit
def _evaluate(train: Packed, box: Any, rounding: Array, points: Inexact[Array, "n ..."]) -> Array:
    (nodes, *cores), (_, last, _) = train
    size = chunk_points(nodes.shape[1] * (len(points) + 2 * max(x.shape[1] for x in cores)))
    flat = points.reshape(len(points), math.prod(points.shape[1:]))
    fence = jax.tree.map(lambda sides: sides.T[None, ..., None], fence_of(box, rounding))
    values = map_points([functools.partial(fenced, _values_at)], size, (train, fence), [flat])
    return values.reshape(*points.shape[1:], len(last))


def _values_at(train: Packed, coordinates: Sequence[Array]) -> Inexact[Array, "m outputs"]:
    (points,), (leading, last) = coordinates, train
    dtype, inputs = inexact_dtype(points, *leading, *last), (points[:-1], *leading)

    def operands(x: Array, nodes: Array, above: Array, below: Array) -> tuple[Array, Array, Array]:
        used = hidden(jax.lax.stop_gradient(nodes), (below != 0).any(axis=(0, 2)))
        return above, below, barycentric_basis(x, used).astype(dtype)

    def step(states: States, variable: Sequence[Array]) -> tuple[States, None]:
        return advanced(states, *operands(*variable)), None

    zeros = (carry_zeros((x.shape[1], points.shape[1]), dtype, *inputs) for x in leading[1:])
    states, _ = jax.lax.scan(step, (next(zeros).at[0].set(1), next(zeros).at[0].set(1)), inputs)
    above, below, basis = operands(points[-1], *last)
    return (absorbed(states[0], above, basis) / absorbed(states[1], below, basis)).T
