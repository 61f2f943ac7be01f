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
        if box is not None:
            box = box[np.array(model.order)]
    values = call_automatically(_at_points, (packed(model), box), coordinates, pointwise=True)
    return values.reshape(values.shape[:-1] + model.output_shape)


def at_rows_packed(model: Any, points: Inexact[np.ndarray, "m n"]) -> np.ndarray:
    """For a model under trial. Rows go in batches of one size, so that one program serves."""
    train = jax.device_put(_pack(model))
    size = LEAST_CHUNK_POINTS
    table = cast(points[:, model.order].T, np.finfo(model.nodes[0].dtype).dtype)
    table = np.pad(table, [(0, 0), (0, -len(points) % size)], "edge")
    batches = np.split(table, table.shape[1] // size, axis=1)
    parts = [_evaluate(train, None, None, batch) for batch in batches]
    return np.concatenate(parts)[: len(points)]


def _at_points(pair: tuple[Packed, Any], coordinates: Sequence[Any]) -> Array:
    train, box = pair
    _, (_, last_numerator, _) = train
    points = stacked(coordinates, last_numerator.dtype)
    return _evaluate(train, box, roundings(coordinates), points)


def packed(model: Any) -> Packed:
    leaves = [*model.nodes, *model.numerator, *model.denominator]
    # NumPy leaves could change in place.
    if any(isinstance(leaf, jax.core.Tracer | np.ndarray) for leaf in leaves):
        return _pack(model)
    key = (id(model), jax.dtypes.canonicalize_dtype(float))
    if key not in _kept:
        # Made at once also inside a trace, which then holds six constants, not thousands.
        with outside_any_mesh(), jax.ensure_compile_time_eval():
            place = next((leaf.sharding for leaf in leaves if leaf.committed), None)
            if place is not None and not place.is_fully_replicated:
                place = None
            _kept[key] = jax.device_put(_pack(jax.device_get(model)), place)
        weakref.finalize(model, _kept.pop, key, None)
    return _kept[key]


def _pack(model: Any) -> Packed:
    nodes = model._chained(model.nodes)
    above = [core.T for core in model.numerator]
    below = [core.T for core in model.denominator]
    leading = [_padded_stack(part[:-1]) for part in (nodes, above, below)]
    return leading, [nodes[-1], above[-1], below[-1]]


def _padded_stack(arrays: Sequence[AnyArray]) -> AnyArray:
    """Along a new first axis, padded with zeros to one shape, whose two ranks are equal."""
    xp = namespace(*arrays)
    arrays = to_common_dtype(*arrays)
    # Arrays of one shape are padded together.
    members: dict[tuple[int, ...], list[int]] = {}
    for at, array in enumerate(arrays):
        members.setdefault(array.shape, []).append(at)
    sides = np.max([*members, *(shape[::-1] for shape in members)], axis=0)
    groups = []
    order = []
    for shape, places in members.items():
        group = xp.concatenate([arrays[at] for at in places]).reshape(-1, *shape)
        widths = [(0, gap) for gap in sides - shape]
        groups.append(xp.pad(group, [(0, 0), *widths]))
        order += places
    return xp.concatenate(groups)[np.argsort(order)]


@jax.jit
def _evaluate(train: Packed, box: Any, rounding: Array, points: Inexact[Array, "n ..."]) -> Array:
    (nodes, above, below), (_, last, _) = train
    rank = max(above.shape[1], below.shape[1])
    size = chunk_points(nodes.shape[1] * (len(points) + 2 * rank))
    flat = points.reshape(len(points), math.prod(points.shape[1:]))
    fence = fence_of(box, rounding)
    if fence is not None:
        # The points are one array, so the fence has one side, with a column per variable.
        fence = fence.T[None, ..., None]
    values = map_points([functools.partial(fenced, _values_at)], size, (train, fence), [flat])
    return values.reshape(*points.shape[1:], len(last))


def _values_at(train: Packed, coordinates: Sequence[Array]) -> Inexact[Array, "m outputs"]:
    (points,) = coordinates
    leading, last = train
    dtype = inexact_dtype(points, *leading, *last)
    inputs = (points[:-1], *leading)

    def operands(x: Array, nodes: Array, above: Array, below: Array) -> tuple[Array, Array, Array]:
        used = hidden(jax.lax.stop_gradient(nodes), (below != 0).any(axis=(0, 2)))
        return above, below, barycentric_basis(x, used).astype(dtype)

    def step(states: States, variable: Sequence[Array]) -> tuple[States, None]:
        return advanced(states, *operands(*variable)), None

    def first_state(cores: Array) -> Array:
        zeros = carry_zeros((cores.shape[1], points.shape[1]), dtype, *inputs)
        return zeros.at[0].set(1)

    _, numerator, denominator = leading
    states, _ = jax.lax.scan(step, (first_state(numerator), first_state(denominator)), inputs)
    above, below, basis = operands(points[-1], *last)
    return (absorbed(states[0], above, basis) / absorbed(states[1], below, basis)).T
