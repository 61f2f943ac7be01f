"""From `points=`, or a grid that is full of holes, to scattered samples."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._samples.array import ArraySamples
from .._samples.base import Samples
from .._samples.missing import TooManyMissingError
from .._samples.scattered import RowSamples
from .goal import Goal

# A grid of more samples than this is refused for its holes, since rows are held on the host.
_MOST_ROWS = 2**22


def row_samples(values: Any, columns: Sequence[np.ndarray], goal: Goal) -> Samples:
    if option := grid_option(goal):
        raise ValueError(
            f"`{option}` applies to a grid or to `bounds`, not to `points`. Leave it out."
        )
    if goal.max_samples is not None:
        raise ValueError(
            "`max_samples` limits the calls to a function. With `points`, leave it out."
        )
    return RowSamples(columns, np.asarray(values), goal.names, goal.conjugate, goal.seed)


def grid_samples(values: Any, grid: Sequence[np.ndarray], goal: Goal) -> Samples:
    """An array on its grid, or as rows if it has too many holes to fill."""
    count = math.prod(shape := tuple(map(len, grid)))
    try:
        return ArraySamples(values, grid, goal.names, goal.conjugate, goal.seed)
    except TooManyMissingError:
        if grid_option(goal) or count > _MOST_ROWS:
            raise
    columns = [column.ravel() for column in np.meshgrid(*grid, indexing="ij")]
    values = np.asarray(values).reshape(count, *values.shape[len(grid) :])
    samples = RowSamples(columns, values, goal.names, goal.conjugate, goal.seed, grid, None, shape)
    samples.notices += (
        f"The grid has {samples.missing:,} holes in {count:,} points, too many to fill, so the "
        "rest were fitted as scattered samples.",
    )
    return samples


def grid_option(goal: Goal) -> str | None:
    """An option that was given, and that only a grid can follow."""
    if goal.stable:
        return "passive" if goal.passive else "stable"
    if goal.algorithm != "auto":
        return "algorithm"
    return "weights" if goal.weights != "auto" else None if goal.mesh is None else "mesh"
