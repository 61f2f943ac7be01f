"""The box that a model's samples covered. A complex variable's side of it is a rectangle."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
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
    xp: Any = jnp if any(isinstance(points, jax.core.Tracer) for points in covered) else np
    sides = []
    for points in map(xp.asarray, covered):
        parts = xp.stack([points.real.ravel(), points.imag.ravel()]).astype(float)
        sides.append(xp.stack([parts.min(axis=1), parts.max(axis=1)]))
    return xp.stack(sides)


def as_bounds(box: Box, nodes: Sequence[AnyArray]) -> Bounds:
    """`(low, high)` per variable: Python numbers, or arrays for a traced or stacked model."""
    if isinstance(box, jax.core.Tracer) or box.ndim > 3:
        real, both = box[..., 0], jax.lax.complex(box[..., 0], box[..., 1])
        ends = [both if jnp.iscomplexobj(axis) else real for axis in nodes]
        return tuple((each[..., at, 0], each[..., at, 1]) for at, each in enumerate(ends))
    # Through its shortest text, float32's 0.1 is 0.1 again.
    sides = np.asarray(box).astype(str).astype(float).tolist()
    return tuple(
        (complex(*low), complex(*high)) if low[1] or high[1] else (low[0], high[0])
        for low, high in sides
    )


def box_summary(names: Sequence[str], box: Box | None) -> dict[str, str]:
    """The row that a printed model has for its box, where that is one of known numbers."""
    if not isinstance(box, np.ndarray | jax.Array) or isinstance(box, jax.core.Tracer):
        return {}

    def number(value: complex) -> str:
        return f"{value.imag:.6g}j" if value.imag and not value.real else f"{value or 0:.6g}"

    pairs = zip(names, as_bounds(box, ()), strict=True) if box.ndim == 3 else ()
    sides = [f"{name}: {number(low)} to {number(high)}" for name, (low, high) in pairs]
    return {"bounds": abbreviated(sides)} if sides else {}


def contains_points(box: Box, coordinates: Sequence[Any], conjugate: bool) -> Bool[Array, "..."]:
    dtypes = {box.dtype, *(x.dtype for x in coordinates if hasattr(x, "dtype"))}
    epsilon = max(float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.inexact))
    is_mirrored = (np.arange(len(box)) == 0) & conjugate
    return call_automatically(_contains, (box, is_mirrored, epsilon), coordinates, True)


def _contains(arguments: tuple[Box, Any, Any], coordinates: Sequence[Any]) -> Array:
    box, is_mirrored, epsilon = arguments
    return _is_inside(box, stacked(coordinates, box.dtype), is_mirrored, epsilon)


@jax.jit
def _is_inside(
    box: Box, points: Inexact[Array, "n *batch"], is_mirrored: Bool[Array, " n"], epsilon: float
) -> Bool[Array, "*batch"]:
    """Whether the box holds each point, or in the mirrored variables its conjugate."""
    spread = (..., *[None] * (points.ndim - 1))
    box = box.astype(points.real.dtype)
    slack = _ROUNDINGS * epsilon * jnp.abs(box).max(axis=2, keepdims=True)
    low, high = box[:, 0] - slack[:, 0], box[:, 1] + slack[:, 1]

    def within(part: int, values: Array) -> Array:
        return (low[:, part][spread] <= values) & (values <= high[:, part][spread])

    imaginary = within(1, points.imag) | (is_mirrored[spread] & within(1, -points.imag))
    return (within(0, points.real) & imaginary).all(axis=0)
