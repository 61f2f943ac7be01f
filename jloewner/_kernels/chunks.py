"""Mapping a function over many points in chunks, so that memory does not grow with their number.

The map is a primitive, so that `vmap` over points and slopes at points keep to the chunks too.
`custom_vmap` cannot do this: it has no reverse mode, and `scan` drops a `custom_jvp` around it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Inexact

from .arrays import carry_zeros

Arrays = Sequence[Array]
# From parameters and coordinates to arrays whose first axis runs over the points.
Pointwise = Callable[[Arrays, Arrays], Arrays]


def map_points(
    function: Callable[[Any, Arrays], Inexact[Array, "m outputs"]],
    size: int,
    parameters: Any,
    coordinates: Sequence[Inexact[Array, " m"]],
) -> Inexact[Array, "m outputs"]:
    """`function(parameters, coordinates)`, at most `size` points at a time.

    It must treat each point by itself, be holomorphic in the coordinates, and close over no array.
    """
    leaves, structure = jax.tree.flatten(parameters)

    def on_leaves(leaves: Arrays, points: Arrays) -> Arrays:
        return [function(jax.tree.unflatten(structure, leaves), points)]

    return _bind(on_leaves, size, leaves, coordinates)[0]


def _in_chunks(function: Pointwise, size: int, parameters: Arrays, coordinates: Arrays) -> Arrays:
    count = len(coordinates[0])
    if count <= size:
        return function(parameters, coordinates)
    # Points may be split over a mesh. A chunk that takes some from each device gathers none.
    devices = max(jax.typeof(axis).sharding.mesh.size for axis in coordinates)
    rows = math.gcd(count, max(1, devices))
    table = [axis.reshape(rows, -1) for axis in coordinates]
    chunks, length = -(-count // size), count // rows
    width = -(-length // chunks)

    # Reverse mode then keeps one chunk's residuals at a time.
    @jax.checkpoint
    def on_chunk(start: Array | int) -> Arrays:
        points = [jax.lax.dynamic_slice_in_dim(axis, start, width, 1).ravel() for axis in table]
        return [part.reshape(rows, width, *part.shape[1:]) for part in function(parameters, points)]

    def fill(index: Array, results: Arrays) -> Arrays:
        # The last chunk slides back over the one before it, so nothing is padded or copied.
        start = jnp.minimum(index * width, length - width)
        pairs = zip(results, on_chunk(start), strict=True)
        return [jax.lax.dynamic_update_slice_in_dim(whole, part, start, 1) for whole, part in pairs]

    like = jax.eval_shape(on_chunk, 0)
    empty = [carry_zeros((rows, length, *part.shape[2:]), part.dtype, part) for part in like]
    results = jax.lax.fori_loop(0, chunks, fill, empty)
    return [whole.reshape(count, *whole.shape[2:]) for whole in results]


def _bind(function: Pointwise, size: int, parameters: Arrays, coordinates: Arrays) -> Arrays:
    program = jax.make_jaxpr(functools.partial(_in_chunks, function, size))(parameters, coordinates)
    return _primitive.bind(
        *parameters,
        *coordinates,
        program=program,
        function=function,
        size=size,
        split=len(parameters),
    )


def _run(*arrays: Array, program: Any, **_: Any) -> Arrays:
    return jaxpr_as_fun(program)(*arrays)


def _jvp(
    arrays: Arrays,
    tangents: Sequence[Any],
    function: Pointwise,
    size: int,
    split: int,
    program: Any,
) -> tuple[Arrays, Arrays]:
    """Find slopes chunk by chunk, in cache. Reverse mode would keep every chunk's residuals."""
    moving = [at for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    like, *others = program.out_avals
    if others or like.shape[1] > 1 or min(moving) < split:

        def plain(*moved: Array) -> Arrays:
            changed = dict(zip(moving, moved, strict=True))
            whole = [changed.get(at, array) for at, array in enumerate(arrays)]
            return _in_chunks(function, size, whole[:split], whole[split:])

        return jax.jvp(plain, [arrays[at] for at in moving], [tangents[at] for at in moving])

    def with_slopes(parameters: Arrays, points: Arrays) -> Arrays:
        points = [axis.astype(like.dtype) for axis in points]
        values, pull_back = jax.vjp(lambda points: function(parameters, points)[0], points)
        (slopes,) = pull_back(jnp.ones_like(values))
        return [values, *(slopes[at - split] for at in moving)]

    # The residuals need their room in the cache too.
    values, *slopes = _bind(with_slopes, -(-size // 2), arrays[:split], arrays[split:])
    changes = (
        slope * tangents[at].astype(like.dtype) for at, slope in zip(moving, slopes, strict=True)
    )
    return [values], [functools.reduce(jnp.add, changes)[:, None]]


def _batch(
    arrays: Arrays, axes: Sequence[int | None], function: Pointwise, size: int, split: int, **_: Any
) -> tuple[Arrays, list[int]]:
    """A batch of points is more points. A batch of parameters takes each chunk together."""
    if any(axis is not None for axis in axes[:split]):
        results = jax.vmap(
            lambda *each: _in_chunks(function, size, each[:split], each[split:]), tuple(axes)
        )(*arrays)
    else:
        table = jax.vmap(lambda *points: points, tuple(axes[split:]))(*arrays[split:])
        merged = _bind(function, size, arrays[:split], [axis.ravel() for axis in table])
        results = [part.reshape(table[0].shape + part.shape[1:]) for part in merged]
    return results, [0] * len(results)


_primitive = Primitive("map_points")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(lambda *_, program, **__: program.out_avals)
mlir.register_lowering(_primitive, mlir.lower_fun(_run))
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
