"""The box that a model's samples covered. A complex variable's side of it is a rectangle."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, Inexact

from .._kernels.arrays import AnyArray
from .display import abbreviated
from .meshes import call_automatically
from .variables import stacked

# Per variable: the low and the high end, each as its real and its imaginary part.
Box: TypeAlias = Float[AnyArray, "n 2 2"]
Bounds: TypeAlias = tuple[tuple[Any, Any], ...]

# An end that is computed anew, as `2j * pi * f`, may differ by a few roundings.
_ROUNDINGS = 4


def box_around(covered: Sequence[Any]) -> Box:
    """The smallest box that holds one array of points per variable."""
    xp: Any = jnp if any(isinstance(points, Tracer) for points in covered) else np
    parts = ([x.real.ravel(), x.imag.ravel()] for x in map(xp.asarray, covered))
    tables = (xp.stack(pair).astype(float) for pair in parts)
    return xp.stack([xp.stack([table.min(axis=1), table.max(axis=1)]) for table in tables])


def as_bounds(box: Box, nodes: Sequence[AnyArray]) -> Bounds:
    """`(low, high)` per variable: Python numbers, or arrays for a traced or stacked model."""
    if isinstance(box, Tracer) or box.ndim > 3:
        real, both = box[..., 0], jax.lax.complex(box[..., 0], box[..., 1])
        ends = [both if jnp.iscomplexobj(axis) else real for axis in nodes]
        return tuple((each[..., at, 0], each[..., at, 1]) for at, each in enumerate(ends))
    # Through its shortest text, float32's 0.1 is 0.1 again.
    sides = np.asarray(box).astype(str).astype(float).tolist()
    return tuple((complex(*a), complex(*b)) if a[1] or b[1] else (a[0], b[0]) for a, b in sides)


def box_summary(names: Sequence[str], box: Box | None) -> dict[str, str]:
    """The row that a printed model has for its box, where that is one of known numbers."""
    if not isinstance(box, np.ndarray | jax.Array) or isinstance(box, Tracer) or box.ndim != 3:
        return {}

    def number(value: complex) -> str:
        return f"{value.imag:.6g}j" if value.imag and not value.real else f"{value or 0:.6g}"

    pairs = zip(names, as_bounds(box, ()), strict=True)
    return {"bounds": abbreviated(f"{name}: {number(a)} to {number(b)}" for name, (a, b) in pairs)}


def contains_points(box: Box, coordinates: Sequence[Any], conjugate: bool) -> Bool[Array, "..."]:
    """Whether the box holds each point, or for a conjugate model its mirror image."""
    dtypes = {box.dtype, *(x.dtype for x in coordinates if hasattr(x, "dtype"))}
    epsilon = max(float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.inexact))
    is_mirrored = (np.arange(len(box)) == 0) & conjugate
    return call_automatically(_contains, (box, is_mirrored, epsilon), coordinates, True)


def _contains(arguments: tuple[Box, Any, Any], coordinates: Sequence[Any]) -> Array:
    return _is_inside(stacked(coordinates, arguments[0].dtype), *arguments)


@jax.jit
def _is_inside(points: Inexact[Array, "n ..."], box: Box, is_mirrored: Any, epsilon: Any) -> Array:
    spread = (..., *[None] * (points.ndim - 1))
    ends = box.astype(points.real.dtype).transpose(1, 2, 0)[spread]
    slack = _ROUNDINGS * epsilon * abs(ends).max(axis=1, keepdims=True)
    low, high = ends[0] - slack[0], ends[1] + slack[1]
    images = (jnp.stack([points.real, sign * points.imag]) for sign in (1, -1))
    direct, mirrored = (((low <= parts) & (parts <= high)).all(axis=0) for parts in images)
    return (direct | (is_mirrored[spread] & mirrored)).all(axis=0)
