"""Mapping a function over many points in chunks, so that memory does not grow with their number."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Inexact

Coordinates = Sequence[Inexact[Array, " m"]]
# Of parameters and coordinates. It treats each point by itself, and is holomorphic in them.
Pointwise = Callable[[Any, Coordinates], Inexact[Array, "m outputs"]]


def map_points(
    function: Pointwise, parameters: Any, coordinates: Coordinates, size: int
) -> Inexact[Array, "m outputs"]:
    """`function(parameters, coordinates)`, at most `size` points at a time."""
    if len(coordinates[0]) <= size:
        return function(parameters, coordinates)
    return _chunked(function, size, parameters, list(coordinates))


def _in_chunks(function: Callable[[Coordinates], Any], coordinates: Coordinates, size: int) -> Any:
    count = len(coordinates[0])
    chunks = -(-count // size)
    size = -(-count // chunks)

    def fill(index: Array, results: Any) -> Any:
        # The last chunk slides back over the one before it, so nothing is padded or copied.
        start = jnp.minimum(index * size, count - size)
        parts = function([jax.lax.dynamic_slice_in_dim(axis, start, size) for axis in coordinates])
        update = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(update, results, parts)

    like = jax.eval_shape(function, [axis[:size] for axis in coordinates])
    empty = jax.tree.map(lambda part: jnp.zeros((count, *part.shape[1:]), part.dtype), like)
    return jax.lax.fori_loop(0, chunks, fill, empty)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _chunked(function: Pointwise, size: int, parameters: Any, coordinates: Coordinates) -> Array:
    return _in_chunks(functools.partial(function, parameters), coordinates, size)


def _chunked_jvp(
    function: Pointwise, size: int, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """Find slopes chunk by chunk, in cache. Reverse mode would keep every chunk's residuals."""
    (parameters, coordinates), (parameter_tangents, directions) = primals, tangents
    like = jax.eval_shape(function, parameters, coordinates)
    if like.shape[1] > 1 or not all(map(_is_zero, jax.tree.leaves(parameter_tangents))):

        def plain(parameters: Any, coordinates: Coordinates) -> Array:
            return _in_chunks(
                jax.checkpoint(functools.partial(function, parameters)), coordinates, size
            )

        filled = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype) if _is_zero(t) else t, tangents)
        return jax.jvp(plain, primals, filled)

    def with_slopes(points: Coordinates) -> tuple[Array, Coordinates]:
        points = [axis.astype(like.dtype) for axis in points]
        values, pull_back = jax.vjp(functools.partial(function, parameters), points)
        slopes = zip(pull_back(jnp.ones_like(values))[0], directions, strict=True)
        return values, [slope for slope, direction in slopes if not _is_zero(direction)]

    values, slopes = _in_chunks(with_slopes, coordinates, size)
    moving = [direction.astype(like.dtype) for direction in directions if not _is_zero(direction)]
    changes = (slope * direction for slope, direction in zip(slopes, moving, strict=True))
    return values, sum(changes, jnp.zeros(len(values), like.dtype))[:, None]


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


_chunked.defjvp(_chunked_jvp, symbolic_zeros=True)
