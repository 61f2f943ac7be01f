"""Mapping a function over many points in chunks, so that memory does not grow with their number.

The map is a primitive, so that `vmap` over points and slopes at points keep to the chunks too.
Plain JAX cannot do this: `custom_vmap` has no reverse mode, and `scan` drops a `custom_jvp` around
it. `bench/evaluation.py` measures what the primitive saves.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Inexact

from .arrays import Arrays, carry_zeros, ceil_divide

# From parameters, and coordinates whose last axis runs over the points, to arrays whose first does.
ChunkFunction = Callable[[Arrays, Arrays], Arrays]
# The function for chunks, and perhaps a fused form of it that takes all points at once.
Forms = tuple[ChunkFunction, ...]
# Fewer points would not regain the time that a fused form takes to compile.
_LEAST_FUSED = 2**14
# The least of two sizes, which under `jax.export` may be symbols.
_min_dim: Callable[[Any, Any], Any] = jax.core.min_dim


def map_points(
    functions: Sequence[Callable[[Any, Arrays], Inexact[Array, "m outputs"]]],
    size: int,
    parameters: Any,
    coordinates: Sequence[Inexact[Array, "... m"]],
) -> Inexact[Array, "m outputs"]:
    """`function(parameters, coordinates)`, at most `size` points at a time.

    It must treat each point by itself, be holomorphic in the coordinates, and close over no array.
    A second of `functions` is the same with no working memory, and so takes all points at once. It
    serves for values and first slopes in the coordinates only.
    """
    leaves, structure = jax.tree.flatten(parameters)

    def on_leaves(function: Callable, leaves: Arrays, points: Arrays) -> Arrays:
        return [function(jax.tree.unflatten(structure, leaves), points)]

    return _bind(_each(on_leaves, functions), size, leaves, coordinates)[0]


def _each(wrapper: Callable, functions: Sequence[Callable]) -> Forms:
    return tuple(functools.partial(wrapper, function) for function in functions)


def _in_chunks(
    function: ChunkFunction, size: int, parameters: Arrays, coordinates: Arrays
) -> Arrays:
    """The points make a table of `rows` rows, and a chunk is `width` of its columns."""
    count: Any = coordinates[0].shape[-1]
    if not isinstance(count, int):
        # Under `jax.export` the count may be a symbol.
        rows = 1
        chunks = (count + size - 1) // size
        width = _min_dim(count, size)
    elif count <= size:
        return function(parameters, coordinates)
    else:
        # Points may be split over a mesh. A chunk that takes some from each device gathers none.
        devices = max(jax.typeof(axis).sharding.mesh.size for axis in coordinates)
        rows = math.gcd(count, max(1, devices))
        chunks = ceil_divide(count, size)
        width = ceil_divide(count, rows * chunks)
    length: Any = count // rows
    table = [axis.reshape(*axis.shape[:-1], rows, length) for axis in coordinates]

    # Reverse mode then keeps one chunk's residuals at a time.
    @jax.checkpoint
    def on_chunk(start: Array | int) -> Arrays:
        parts = (jax.lax.dynamic_slice_in_dim(axis, start, width, axis.ndim - 1) for axis in table)
        results = function(parameters, [_merged(part) for part in parts])
        return [part.reshape(rows, width, *part.shape[1:]) for part in results]

    def fill(results: Arrays, index: Array) -> tuple[Arrays, None]:
        # The last chunk slides back over the one before it, so nothing is padded or copied.
        start = jnp.minimum(index * width, length - width)
        filled = [
            jax.lax.dynamic_update_slice_in_dim(whole, part, start, axis=1)
            for whole, part in zip(results, on_chunk(start), strict=True)
        ]
        return filled, None

    like = jax.eval_shape(on_chunk, 0)
    empty = [carry_zeros((rows, length, *part.shape[2:]), part.dtype, part) for part in like]
    results, _ = jax.lax.scan(fill, empty, jnp.arange(chunks))
    return [whole.reshape(count, *whole.shape[2:]) for whole in results]


def _merged(table: Inexact[Array, "... rows width"]) -> Inexact[Array, "... m"]:
    return table.reshape(*table.shape[:-2], table.shape[-2] * table.shape[-1])


def _bind(forms: Forms, size: int, parameters: Arrays, coordinates: Arrays) -> Arrays:
    count = coordinates[0].shape[-1]
    has_few_points = isinstance(count, int) and count < _LEAST_FUSED
    if len(forms) == 1 or has_few_points:
        chosen = functools.partial(_in_chunks, forms[0], size)
    else:
        chosen = forms[1]
    program = jax.make_jaxpr(chosen)(parameters, coordinates)
    return _primitive.bind(
        *parameters, *coordinates, program=program, forms=forms, size=size, split=len(parameters)
    )


def _run(*arrays: Array, program: Any, **_: Any) -> Arrays:
    return jaxpr_as_fun(program)(*arrays)


def _as_function_of(
    moving: Sequence[int], arrays: Arrays, forms: Forms, size: int, split: int, **_: Any
) -> Callable[..., Arrays]:
    """The map in plain JAX, with all arguments frozen but those at the positions `moving`."""

    def plain(*moved: Array) -> Arrays:
        changed = dict(zip(moving, moved, strict=True))
        whole = [changed.get(at, array) for at, array in enumerate(arrays)]
        return _in_chunks(forms[0], size, whole[:split], whole[split:])

    return plain


def _jvp(arrays: Arrays, tangents: Sequence[Any], **settings: Any) -> tuple[Arrays, Arrays]:
    """Find slopes chunk by chunk, in cache. Reverse mode would keep every chunk's residuals."""
    moving = [at for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    split = settings["split"]
    like, *others = settings["program"].out_avals
    has_several_outputs = len(others) > 0 or like.shape[1] > 1
    if has_several_outputs or min(moving) < split:
        plain = _as_function_of(moving, arrays, **settings)
        return jax.jvp(plain, [arrays[at] for at in moving], [tangents[at] for at in moving])

    def with_slopes(function: ChunkFunction, parameters: Arrays, points: Arrays) -> Arrays:
        points = [axis.astype(like.dtype) for axis in points]
        values, pull_back = jax.vjp(lambda points: function(parameters, points)[0], points)
        (slopes,) = pull_back(jnp.ones_like(values))
        return [values, *(slopes[at - split].T for at in moving)]

    forms = _each(with_slopes, settings["forms"])
    # The residuals need their room in the cache too.
    size = ceil_divide(settings["size"], 2)
    values, *slopes = _bind(forms, size, arrays[:split], arrays[split:])
    changes = []
    for at, slope in zip(moving, slopes, strict=True):
        term = slope * tangents[at].astype(like.dtype).T
        changes.append(term.sum(axis=tuple(range(1, term.ndim))))
    return [values], [functools.reduce(jnp.add, changes)[:, None]]


def _transpose(cotangents: Sequence[Any], *arrays: Any, **settings: Any) -> list[Array | None]:
    """A linear map is its own derivative, anywhere."""
    linear = [at for at, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    if max(linear) >= settings["split"]:
        raise TypeError("A model is linear in its values, not in its arguments: use `jax.vjp`.")
    origin = [ad.instantiate_zeros(ad.Zero(arrays[at].aval)) for at in linear]
    _, pull_back = jax.vjp(_as_function_of(linear, arrays, **settings), *origin)
    pulled = pull_back([ad.instantiate_zeros(cotangent) for cotangent in cotangents])
    found = dict(zip(linear, pulled, strict=True))
    return [found.get(at) for at in range(len(arrays))]


def _taylor(arrays: Arrays, series: Sequence[Arrays], **settings: Any) -> tuple[Arrays, list[Any]]:
    """Taylor coefficients along a polynomial curve, by forward mode: `jet` cannot enter loops."""
    plain = _as_function_of(range(len(arrays)), arrays, **settings)

    def on_curve(time: Array) -> list[Arrays]:
        def horner(total: Array, term: Array) -> Array:
            return total * time.astype(term.dtype) + term

        moved = [
            functools.reduce(horner, reversed([array, *terms]))
            for array, terms in zip(arrays, series, strict=True)
        ]
        return [plain(*moved)]

    def one_order_more(lower: Callable[[Array], list[Arrays]], time: Array) -> list[Arrays]:
        known, slopes = jax.jvp(lower, (time,), (jnp.ones_like(time),))
        return [*known, [slope / len(known) for slope in slopes[-1]]]

    expansion = on_curve
    for _ in series[0]:
        expansion = functools.partial(one_order_more, expansion)
    values, *terms = expansion(jnp.zeros(()))
    return values, [list(column) for column in zip(*terms, strict=True)]


def _batch(
    arrays: Arrays, axes: Sequence[int | None], forms: Forms, size: int, split: int, **_: Any
) -> tuple[Arrays, list[int]]:
    """A batch of points is more points. A batch of parameters takes each chunk together."""
    if any(axis is not None for axis in axes[:split]):
        plain = _as_function_of(range(len(arrays)), arrays, forms=forms, size=size, split=split)
        results = jax.vmap(plain, tuple(axes))(*arrays)
    else:
        # Every coordinate gets the batch axis, just before that of the points.
        aligned = jax.vmap(lambda *points: points, in_axes=tuple(axes[split:]), out_axes=-2)
        table = aligned(*arrays[split:])

        merged = _bind(forms, size, arrays[:split], [_merged(axis) for axis in table])
        results = [part.reshape(table[0].shape[-2:] + part.shape[1:]) for part in merged]
    return results, [0] * len(results)


_primitive = Primitive("map_points")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(lambda *_, program, **__: program.out_avals)
mlir.register_lowering(_primitive, mlir.lower_fun(_run))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
# An experimental module may go, and the library must still import.
with contextlib.suppress(ImportError):
    from jax.experimental.jet import jet_rules

    jet_rules[_primitive] = _taylor
