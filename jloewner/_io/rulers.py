"""Laying a variable's points, real or complex, along an axis of a picture."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._models.base import Model
from .._models.variables import bind_arguments

# A range wider than this, on one side of zero, is crossed in even ratios.
_WIDE_RATIO = 30
# Points this close to a line or a circle, for their size, lie on it.
_ROUNDING = 1e-6


class Ruler(NamedTuple):
    """Where the points lie along the axis, its label, and `"linear"` or `"log"`."""

    positions: np.ndarray
    label: str
    scale: str


def ruler_of(points: np.ndarray, name: str) -> Ruler:
    points = np.ravel(points)
    if _is_arc(points):
        return Ruler(np.angle(points), f"arg {name}", "linear")
    is_imaginary = np.ptp(np.imag(points)) > np.ptp(np.real(points))
    positions = np.imag(points) if is_imaginary else np.real(points)
    label = f"Im {name}" if is_imaginary else name
    return Ruler(positions, label, "log" if _is_logarithmic(np.sort(positions)) else "linear")


def _is_arc(points: np.ndarray) -> bool:
    radii = np.abs(points)
    is_curved = len(points) > 2 and np.real(points).any() and np.imag(points).any()
    return bool(is_curved and np.ptp(radii) <= _ROUNDING * radii.max())


def _is_logarithmic(positions: np.ndarray) -> bool:
    """Whether sorted points span a decade, and the logarithm spreads them more evenly."""
    if len(positions) < 3 or not 0 < 10 * positions[0] <= positions[-1]:
        return False
    even = np.linspace(0, 1, len(positions))
    spreads = [(x - x[0]) / (x[-1] - x[0]) for x in (positions, np.log(positions))]
    unevenness = np.abs(spreads - even).mean(axis=1)
    return bool(unevenness.argmin() == 1)


def refined(points: np.ndarray, factor: int) -> np.ndarray:
    """Sorted points with more between them, along their line or arc."""
    if len(points) == 1:
        return points
    if _is_arc(points):
        logarithms = np.log(np.abs(points).mean()) + 1j * np.angle(points)
        return np.exp(refined(logarithms, factor))
    return np.linspace(points[:-1], points[1:], factor + 1).T.ravel()


def across_box(model: Model, axis: int, count: int) -> np.ndarray:
    """Points from one end of a variable's bounds to the other."""
    name = model.names[axis]
    bounds = model.bounds
    if bounds is None:
        raise ValueError(f"The model has no `bounds`, so the points for {name} must be given.")
    low, high = bounds[axis]
    width = complex(high - low)
    if min(width.real, width.imag) > _ROUNDING * abs(width):
        raise ValueError(f"The samples of {name} lie on a curve, so its points must be given.")
    if low and abs(np.angle(high / low)) < _ROUNDING and abs(high / low) > _WIDE_RATIO:
        return low * np.geomspace(1, abs(high / low), count)
    return np.linspace(low, high, count)


def sampled_band(model: Model) -> np.ndarray:
    """Frequencies over the first variable's bounds. From zero, they start three decades down."""
    ends = across_box(model, 0, 2)
    if not np.imag(ends).any():
        raise ValueError(f"{model.names[0]} was sampled at real points, so `omega` must be given.")
    low, high = np.sort(np.abs(np.imag(ends)))
    is_one_sided = np.prod(np.imag(ends)) > 0
    return np.geomspace(low if is_one_sided else high / 1e3, high, 2000)


def cell_edges(ruler: Ruler) -> np.ndarray:
    """Halfway between sorted points, as the axis shows them, and the two ends."""
    x = ruler.positions
    middles = np.sqrt(x[:-1] * x[1:]) if ruler.scale == "log" else (x[:-1] + x[1:]) / 2
    return np.concatenate([x[:1], middles, x[-1:]])


def sweep_of(
    model: Model, positional: Sequence[Any], named: Mapping[str, Any], count: int
) -> tuple[list[np.ndarray], Ruler]:
    """The parameters, and the ruler of the one that is swept; if none is, it has no label.

    A parameter left out is in the middle of its bounds; if none is swept, the first such is.
    """
    names = model.names[1:]
    named = dict(named)
    for axis, name in enumerate(names, 1):
        if axis > len(positional) and name not in named and model.bounds is not None:
            is_swept = any(np.ndim(value) for value in (*positional, *named.values()))
            points = across_box(model, axis, 3 if is_swept else count)
            named[name] = points[1] if is_swept else points
    others = [np.asarray(value) for value in bind_arguments(names, positional, named)]
    swept = [ruler_of(value, name) for name, value in zip(names, others, strict=True) if value.ndim]
    if sum(value.ndim for value in others) > 1:
        raise ValueError("Only one parameter can be swept, as a 1-D array; the rest are scalars.")
    return others, swept[0] if swept else ruler_of(np.zeros(1), "")
