"""Pure steps over the slabs of an array of samples, for the host or the device."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._kernels.arrays import AnyArray, namespace
from .._models.trial import bases_at

Shape = tuple[int, ...]
Corners = Int[np.ndarray, "slabs n"]


def doubled(values: AnyArray) -> AnyArray:
    dtype = complex if values.dtype.kind == "c" else float
    return np.asarray(values, dtype) if namespace(values) is np else values.astype(dtype)


def gathered(values: jax.Array, indices: jax.Array) -> jax.Array:
    return values.at[tuple(indices)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def slab(values: AnyArray, corner: AnyArray, shape: Shape) -> AnyArray:
    """A piece with flat outputs. An axis of length 1 is kept, to broadcast."""
    for at, size in enumerate(shape):
        values = _window(values, corner[at], size, at) if values.shape[at] > size else values
    return doubled(values).reshape(*values.shape[: len(shape)], -1)


def slab_sizes(values: AnyArray, corners: Corners, shape: Shape) -> tuple[AnyArray, ...]:
    """In each slab, each output's largest magnitude; not finite if a sample is not."""
    xp = namespace(values)

    def largest(corner: AnyArray) -> tuple[AnyArray, ...]:
        sizes = abs(slab(values, corner, shape))
        # XLA's maximum may pass over NaN.
        sizes = sizes if xp is np else xp.where(xp.isnan(sizes), xp.inf, sizes)
        return (sizes.reshape(-1, sizes.shape[-1]).max(axis=0),)

    return _each(largest, corners)


def slab_misses(
    values: AnyArray,
    corners: Corners,
    source: Any,
    ceiling: AnyArray,
    scale: AnyArray,
    sizes: AnyArray,
    shape: Shape,
    by_value: bool,
) -> tuple[AnyArray, ...]:
    """In each slab, the largest error and the sum of squares.

    `source` is a model and the grid, or its values there. With `by_value`, `sizes` serve for zeros.
    """
    xp, bases = namespace(values), bases_at(*source) if isinstance(source, tuple) else None

    def misses(corner: AnyArray) -> tuple[AnyArray, ...]:
        given, size = slab(values, corner, shape), slab(sizes, corner, shape)
        if bases is None:
            actual = slab(source, corner, shape)
        else:
            parts = [_window(basis, corner[at], shape[at], 1) for at, basis in enumerate(bases)]
            actual = source[0]._on_grid(parts)
        expected = given * (1 / scale)
        size = xp.where((given == 0) | xp.isinf(size), size, abs(expected)) if by_value else size
        is_present = (abs(given) <= ceiling).all(axis=-1, keepdims=True)
        errors = xp.where(is_present, abs(actual - expected) * (1 / size), 0).ravel()
        squares = (errors * errors).sum()
        return xp.where(xp.isfinite(squares), errors.max(), xp.inf), squares

    return _each(misses, corners)


def _window(array: AnyArray, start: Any, size: int, axis: int) -> AnyArray:
    if namespace(array) is np:
        return array[(slice(None),) * axis + (slice(start, start + size),)]
    return jax.lax.dynamic_slice_in_dim(array, start, size, axis)


def _each(
    step: Callable[[AnyArray], tuple[AnyArray, ...]], corners: AnyArray
) -> tuple[AnyArray, ...]:
    """One loop on the device, which reuses its buffers."""
    if namespace(corners) is np:
        return tuple(map(np.array, zip(*map(step, corners), strict=True)))
    return jax.lax.map(step, corners)
