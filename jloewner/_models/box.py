"""The box that a model's samples covered, and what the model does outside it.

A complex variable's side of the box is a rectangle.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, Inexact

from .._kernels.arrays import AnyArray, constant, namespace, or_one
from .display import abbreviated
from .meshes import call_automatically
from .variables import flattened, stacked

# Per variable five pairs: the low and the high end, each as its real and its imaginary part; the
# mode outside; how far below and above the ends "nan" begins; and its reach, the part of that
# margin over which the model extrapolates. In the rest of the margin it is constant.
BoxArray: TypeAlias = Float[AnyArray, "n 5 2"]
Bounds: TypeAlias = tuple[tuple[Any, Any], ...]

# An end that is computed anew, as `2j * pi * f`, may differ by a few roundings.
_ROUNDINGS = 4
# A mode is two signs: integers would stop `jax.grad`, and weight decay changes no sign.
MODES = {"extrapolate": (1, 1), "nan": (1, -1), "clip": (-1, 1), "wrap": (-1, -1)}


@functools.cache
def _epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.inexact) else 0.0


def roundings(coordinates: Sequence[Any]) -> Float[np.ndarray, " n"]:
    """How far, relatively, each coordinate may miss an end that it stands for."""
    return _ROUNDINGS * np.array([_epsilon(getattr(x, "dtype", float)) for x in coordinates], "f")


def margin_of_rows(count: Any) -> Any:
    """The share of each range by which new rows may fall beyond `count` old ones."""
    return namespace(count).maximum(0.1, 5 / or_one(count))


def box_around(covered: Sequence[Any], margin: float, reach: Any = None) -> BoxArray:
    """The smallest box that holds one array of points per variable. It extrapolates.

    `margin` is a share of each range. So is `reach`, for each side, and by default all the margin.
    """
    xp: Any = jnp if any(isinstance(points, Tracer) for points in covered) else np
    sides = []
    for points in map(xp.asarray, covered):
        parts = xp.stack([points.real.ravel(), points.imag.ravel()]).astype(float)
        sides.append(xp.stack([parts.min(axis=1), parts.max(axis=1)]))
    ends = xp.stack(sides)
    # Samples in float32 have rounded ends, also in a float64 model.
    rounding = roundings(covered).astype(ends.dtype)[:, None] * abs(ends[..., 0])
    widths = xp.diff(ends[..., 0])
    outer = xp.maximum(margin * widths, rounding)[:, None]
    inner = outer if reach is None else xp.maximum(reach * widths, rounding)[:, None]
    return xp.concatenate([ends, xp.ones_like(outer), outer, inner], axis=1)


def as_bounds(box: BoxArray, nodes: Sequence[AnyArray]) -> Bounds:
    """`(low, high)` per variable: Python numbers, or arrays for a traced or stacked model."""
    if isinstance(box, Tracer) or box.ndim > 3:
        real_ends = box[..., 0]
        complex_ends = jax.lax.complex(real_ends, box[..., 1])
        ends = [complex_ends if jnp.iscomplexobj(axis) else real_ends for axis in nodes]
        return tuple((each[..., at, 0], each[..., at, 1]) for at, each in enumerate(ends))
    # Through its shortest text, float32's 0.1 is 0.1 again.
    sides = np.asarray(box)[:, :2].astype(str).astype(float).tolist()
    bounds = []
    for (low, low_imag), (high, high_imag) in sides:
        if low_imag or high_imag:
            bounds.append((complex(low, low_imag), complex(high, high_imag)))
        else:
            bounds.append((low, high))
    return tuple(bounds)


def box_summary(names: Sequence[str], box: BoxArray | None) -> dict[str, str]:
    """The row that a printed model has for its box, where that is one of known numbers."""
    if not isinstance(box, np.ndarray | jax.Array) or isinstance(box, Tracer) or box.ndim != 3:
        return {}

    def number(value: complex) -> str:
        return f"{value.imag:.6g}j" if value.imag and not value.real else f"{value or 0:.6g}"

    pairs = zip(names, as_bounds(box, ()), strict=True)
    return {"bounds": abbreviated(f"{name}: {number(a)} to {number(b)}" for name, (a, b) in pairs)}


def contains_points(
    box: BoxArray, coordinates: Sequence[Any], conjugate: bool
) -> Bool[Array, "..."]:
    """Whether the box holds each point, or for a conjugate model its mirror image."""
    share = roundings([box, *coordinates]).max().item()
    is_mirrored = (np.arange(len(box)) == 0) & conjugate
    return call_automatically(_contains, (box, is_mirrored, share), coordinates, pointwise=True)


def _contains(arguments: tuple[BoxArray, Any, Any], coordinates: Sequence[Any]) -> Array:
    box, is_mirrored, share = arguments
    return _is_inside(stacked(coordinates, box.dtype), box, is_mirrored, share)


@jax.jit
def _is_inside(
    points: Inexact[Array, "n ..."], box: BoxArray, is_mirrored: Any, share: Any
) -> Array:
    spread = (..., *[None] * (points.ndim - 1))
    ends = box[:, :2].astype(points.real.dtype).transpose(1, 2, 0)[spread]
    slack = share * abs(ends).max(axis=1, keepdims=True)
    low = ends[0] - slack[0]
    high = ends[1] + slack[1]

    def holds(imag: Array) -> Bool[Array, "n ..."]:
        parts = jnp.stack([points.real, imag])
        return ((low <= parts) & (parts <= high)).all(axis=0)

    direct = holds(points.imag)
    mirrored = holds(-points.imag)
    return (direct | (is_mirrored[spread] & mirrored)).all(axis=0)


def fence_of(box: BoxArray | None, rounding: Float[AnyArray, " n"]) -> Float[Array, "n 7"] | None:
    """Per variable three intervals, and then 1 / period or else 0.

    Beyond the first interval a point is moved into the second, and beyond the third it gives NaN.
    """
    if box is None:
        return None
    ends = constant(box[:, :2, 0])
    signs, margin, reach = constant(box[:, 2:]).swapaxes(0, 1)
    # `stays` and `kind` are the two signs of `MODES`.
    stays, kind = signs.T[..., None]
    # Weight decay on every leaf shrinks the box as it does the signs. The samples stay inside.
    decay = abs(1 / abs(kind) - 1)
    share = rounding.astype(box.dtype).clip(roundings([box]).item())[:, None] + 2 * decay
    slack = share * abs(ends).max(axis=1, keepdims=True)
    is_complex = (box[:, :2, 1] != 0).any(axis=1, keepdims=True)
    slack = jnp.where(((stays > 0) & (kind > 0)) | is_complex, jnp.inf, slack)
    reach = jnp.where(stays > 0, reach, 0)
    margin = jnp.where(stays > 0, margin, jnp.inf)
    depths = [jnp.maximum(slack, reach), jnp.where(reach < margin, reach, 0), margin.clip(slack)]
    outwards = np.array([[-1, 1]], box.dtype)
    rate = jnp.where((stays < 0) & (kind < 0), 1 / or_one(jnp.diff(ends)), 0)
    return jnp.hstack([*(ends + outwards * depth for depth in depths), rate])


def _confined(x: Array, side: Float[Array, "7 ..."]) -> tuple[Array, Array]:
    """The coordinate to evaluate at, and whether the result there is NaN."""
    real = constant(x).real
    first, last, low, high, least, most, rate = side.astype(x.real.dtype)
    # An argument off the real line asks for the continuation.
    is_moved = ((real < first) | (real > last)) & (x.imag == 0)
    shift = (high - low) * jnp.floor((real - low) * rate)
    # A wrapped point keeps its derivative. Any other rests where the model is finite.
    moved = jnp.where(rate > 0, x - shift.astype(x.dtype), real.clip(low, high).astype(x.dtype))
    is_nan = (is_moved & ((real < least) | (real > most))).any(axis=tuple(range(x.ndim - 1)))
    return jnp.where(is_moved, moved, x), is_nan


def confined_point(x: Any, box: BoxArray | None, at: int, dtype: np.dtype) -> tuple[Array, Array]:
    """One variable's point to evaluate at, as an array of one, and a factor: 1 or NaN."""
    (point,), _ = flattened([x], dtype)
    is_nan = np.zeros(1, bool)
    fence = None if box is None else fence_of(box[at : at + 1], roundings([x]))
    if fence is not None:
        point, is_nan = _confined(point, fence[0])
    return point, jnp.where(is_nan[0], jnp.nan, jnp.ones((), jnp.finfo(dtype).dtype))


def fenced(evaluate: Callable, arguments: tuple, points: Sequence[Array]) -> Array:
    """`evaluate(model, points)` for `arguments = model, fence`: one elementwise step each side.

    The result is at scattered points or on their grid, with the outputs last. One array of points
    may hold several variables as rows; its side of the fence then has a column for each.
    """
    model, fence = arguments
    if fence is None:
        return evaluate(model, points)
    points, masks = zip(*map(_confined, points, fence), strict=True)
    values = evaluate(model, points)
    is_on_grid = values.ndim > 2
    if is_on_grid:
        masks = jnp.meshgrid(*masks, indexing="ij", sparse=True)
    is_nan = functools.reduce(jnp.logical_or, masks)
    return jnp.where(is_nan[..., None], jnp.nan, values)
