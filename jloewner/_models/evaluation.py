"""The compiled programs that evaluate any form of model."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._kernels.arrays import inexact_dtype, to_common_dtype
from .._kernels.basis import hidden
from .._kernels.chunks import map_points
from .._kernels.fused import fused_ratio
from .._kernels.placement import platform
from .box import fence_of, fenced, roundings
from .variables import flattened

# Numbers of working memory for one chunk of points: a CPU wants its cache, a GPU a full launch.
_CPU_CHUNK_NUMBERS = 2**17
_ACCELERATOR_CHUNK_NUMBERS = 2**26
# With fewer points the matrix product waits on memory.
LEAST_CHUNK_POINTS = 512


def chunk_points(numbers_per_point: int) -> int:
    """How many points to evaluate at once."""
    numbers = _CPU_CHUNK_NUMBERS if platform() == "cpu" else _ACCELERATOR_CHUNK_NUMBERS
    return max(LEAST_CHUNK_POINTS, numbers // numbers_per_point)


def _values_at(model: Any, points: Sequence[Array]) -> Inexact[Array, "m outputs"]:
    numerator, denominator = model._fraction(model._bases(points))
    return (numerator / denominator).T


def _values_on(model: Any, axes: Sequence[Array]) -> Inexact[Array, "*grid outputs"]:
    return model._on_grid(model._bases(axes))


def _fused_at(model: Any, points: Sequence[Array]) -> Inexact[Array, "m outputs"]:
    numerator, denominator = model._coefficients(inexact_dtype(model.dtype, *points))
    sums = jnp.concatenate([denominator, numerator], axis=-1)
    pairs = [
        to_common_dtype(hidden(nodes, is_used), x)
        for nodes, is_used, x in zip(model.nodes, model._used(), points, strict=True)
    ]
    nodes, points = zip(*pairs, strict=True)
    return fused_ratio(sums, nodes, points)


@jax.jit
def at_points(arguments: tuple[Any, Any], coordinates: Sequence[Array]) -> Array:
    """Of a model and its box."""
    model, box = arguments
    model._require_single()
    points, shape = flattened(coordinates, model.dtype)
    size = chunk_points(model._numbers_per_point())
    fence = fence_of(box, roundings(coordinates))
    forms = [functools.partial(fenced, _values_at)]
    if model._is_small():
        forms.append(functools.partial(fenced, _fused_at))
    values = map_points(forms, size, (model, fence), points)
    return values.reshape(shape + model.output_shape)


@jax.jit
def on_axes(model: Any, axes: Sequence[Array]) -> Array:
    model._require_single()
    fence = fence_of(model._box, roundings(axes))
    flat_axes = []
    for axis in axes:
        (points,), _ = flattened([axis], model.dtype)
        flat_axes.append(points)
    values = fenced(_values_on, (model, fence), flat_axes)
    return values.reshape(values.shape[:-1] + model.output_shape)
