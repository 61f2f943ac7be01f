"""The noise of rows and of a function. On a given grid, `surveys.factors` finds it."""

import math

import numpy as np

from ..._data.samples.base import random_stream
from ..._data.samples.function_grid import FunctionGrid
from ..._data.samples.rows import Rows
from ..goal import Goal, Proposals
from ..proposals import Noise

# The short lines that a function is sampled on, their points, and the order of differences.
_LINES = 3
_POINTS = 16
_ORDER = 8
# Values that were rounded to few digits show it only over a stride that changes them.
_STRIDES = (1e-6, 1e-4, 4e-3)
# A smaller budget has no samples to spare for this.
_LEAST_BUDGET = 512


def of_replicates(rows: Rows, goal: Goal) -> Proposals[None]:
    yield Noise(rows.noise if rows.noise > 8 * goal.epsilon else 0.0)


def within_bounds(grid: FunctionGrid, goal: Goal) -> Proposals[None]:
    """From points so close together that any function is smooth among them.

    Samples that are merely too few look like noise on a grid, but not here.
    """
    level = _roughness(grid) if grid.affordable >= _LEAST_BUDGET else 0.0
    yield Noise(level if level > max(4 * grid.epsilon, goal.floor / 100) else 0.0)


def _roughness(grid: FunctionGrid) -> float:
    assert grid.box
    draws = random_stream(grid.seed, "noise").random((_LINES, 1, len(grid.axes)))
    starts = (1 + 2 * draws) / 4
    for stride in _STRIDES:
        points = grid.box.rows(np.concatenate(starts + stride * np.arange(_POINTS)[:, None]))
        values = grid.anywhere(points).reshape(_LINES, _POINTS, -1)
        weights = grid.weights(grid.columns(points[::_POINTS]), values[:, 0])
        lines = np.nan_to_num(values * weights[:, None])
        has_changed = (np.diff(lines, axis=1) != 0).any(axis=2)
        if has_changed.mean() > 0.5:
            differences = np.abs(np.diff(lines, _ORDER, axis=1))
            by_line = np.sqrt((differences**2).mean(axis=1)).max(axis=1)
            # What such a difference makes of white noise.
            gain = math.comb(2 * _ORDER, _ORDER) ** 0.5
            return float(np.median(by_line)) / gain
    return 0.0
