"""Where a function is large, if it is nearly zero at random points, as a density is.

About the peak, the logarithm of its size is close to a quadratic (Laplace's approximation). That
gives each variable a *ridge*: the line of points that are highest for each of its values. The
fibres and tails that matter pass through those.
"""

import numpy as np
from jaxtyping import Inexact

from ..._data.samples.box import Box
from ..._data.samples.function_grid import FunctionGrid

Ridges = Inexact[np.ndarray, "n count n"]
# Random points show nothing of a function whose median is below this share of its peak.
_VANISHING = 1e-4
# The work grows as the square of the variables.
_MOST_VARIABLES = 256
# The share of each range over which differences are taken.
_STRIDE = 1 / 128
# Along a level direction, the box sets the width: this share of it.
_WIDEST = 1 / 3
# A smaller correlation may be the differences' rounding.
_LEAST_CORRELATION = 1e-6
# A ridge's points, and the standard deviations that they reach, where 1e-8 of the peak is left.
_POINTS = 48
_REACH = 6
# A mean of more points on ridges would hardly leave the peak.
_MIXED = 3


def ridges(grid: FunctionGrid) -> Ridges:
    """The points on each variable's ridge; none unless the function vanishes off a known peak."""
    assert grid.box
    count = len(grid.axes)
    if not _has_lone_peak(grid):
        return np.zeros((count, 0, count))
    top = np.real(grid.box.shares(grid.hard_points[0]))
    gradient, hessian = _derivatives(grid, grid.box, top)
    curvatures, directions = np.linalg.eigh(-hessian)
    covariance = directions / curvatures.clip(_WIDEST**-2) @ directions.T
    # A climb in many variables ends short of the peak. Newton's step goes the rest of the way.
    peak = (top + covariance @ gradient).clip(0, 1)
    widths = np.sqrt(np.diag(covariance))
    is_correlated = np.abs(covariance) > _LEAST_CORRELATION * np.outer(widths, widths)
    lines = np.where(is_correlated, covariance, 0) / widths[:, None]
    # Steps of the golden ratio spread any first few points. They crowd to the peak.
    steps = 2 * (np.arange(1, _POINTS + 1) * 0.618 % 1) - 1
    deviations = _REACH * np.arcsin(steps) / (np.pi / 2)
    shares = peak + deviations[:, None] * lines[:, None]
    return _points(grid.box, shares)


def between_ridges(box: Box, ridges: Ridges, count: int, random: np.random.Generator) -> np.ndarray:
    """Random points where the function is large: each is a weighted mean of a few on ridges."""
    corners = random.choice(np.concatenate(ridges), (count, _MIXED))
    means = np.einsum("pk,pkn->pn", random.dirichlet(np.ones(_MIXED), count), corners)
    return _points(box, np.real(box.shares(means)))


def is_oblique(ridge: Inexact[np.ndarray, "count n"], at: int) -> bool:
    """Whether any other variable changes along this one's ridge."""
    return bool(np.delete(ridge != ridge[:1], at, axis=1).any())


def _has_lone_peak(grid: FunctionGrid) -> bool:
    """And whether its curvature takes only a small part of the budget."""
    count = len(grid.axes)
    if not len(grid.hard_points) or count > _MOST_VARIABLES or 8 * count**2 > grid.affordable:
        return False
    _, values = grid.at_hand()
    return bool(np.median(np.abs(values).max(axis=1)) < _VANISHING)


def _derivatives(grid: FunctionGrid, box: Box, peak: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the logarithm, in the unit cube, by differences towards its centre."""
    count = len(peak)
    strides = np.where(peak < 0.5, _STRIDE, -_STRIDE)
    moves = np.vstack([np.diag(strides), np.zeros(count)])
    first, second = np.triu_indices(count + 1)
    values = grid.anywhere(_points(box, peak + moves[first] + moves[second]))
    sizes = np.nan_to_num(np.abs(values)).max(axis=1).clip(np.finfo(float).tiny)
    heights = np.zeros((count + 1, count + 1))
    heights[first, second] = heights[second, first] = np.log(sizes)
    mixed = heights[:-1, :-1] - heights[:-1, -1:] - heights[-1:, :-1] + heights[-1, -1]
    changes = heights[:-1, -1] - heights[-1, -1] - np.diag(mixed) / 2
    return changes / strides, mixed / np.outer(strides, strides)


def _points(box: Box, shares: np.ndarray) -> np.ndarray:
    """From shares of each range. One beyond it gives the very end."""
    low, high = np.transpose(box.bounds)
    points = np.where(shares < 1, low + (high - low) * shares.clip(0), high)
    return box.nearest(points)
