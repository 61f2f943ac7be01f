"""Doubt in the cells beside the edges of a fixed grid, where a branch point or a layer may hide."""

import numpy as np
from jaxtyping import Inexact

from .._kernels.neighbours import chordal, cubic_misses
from .._models.base import Model
from .._models.trial import Points, values_along
from .._samples.axes import Axis
from .._samples.base import Samples
from .errors import Errors

# Beside a branch point, fits with and without a sample share much of their error.
STEEP_EDGE_DOUBT = 4
# Shares of an edge cell.
_SLIVERS = (1e-2, 1e-4, 1e-6)


def has_steep_edge(axis: Axis, fibres: Inexact[np.ndarray, "m fibres"], noise: float) -> bool:
    """Whether cubics fail far worse towards an end. On smooth data they miss 4 times as much."""
    if axis.size < 7:
        return False
    inward = min(4, axis.size // 2)
    places = np.array([1, -2, inward, -1 - inward]) % axis.size
    ends, inner = cubic_misses(axis.points, fibres, places).max(axis=1).reshape(2, 2)
    return bool((ends > 6 * inner + 30 * noise).any())


def abrupt_change(model: Model, samples: Samples, at: int, lines: Points) -> Errors:
    """A step in a sliver of an edge cell: it meets the sample, but none says how steep it is."""
    points = samples.axes[at].points
    ends, inner = points[[0, -1]], points[[1, -2]]
    places = ends[:, None] + (inner - ends)[:, None] * [0, *_SLIVERS, 0.5]
    values = values_along(model, at, lines, places.ravel())
    values = values.reshape(*places.shape, len(lines[at]), -1) / samples.peak
    changes = chordal(values[:, 1:], values[:, :1])
    sliver, half = changes[:, :-1].max(axis=1), changes[:, -1]
    # A variable that merely turns within the cell changes little on every line.
    if sliver.max() <= half.max() / 4:
        return Errors()
    step = float(np.where(sliver > half / 2, sliver, 0).max())
    # The thinnest sliver counts in the mean, or a model with a step would beat those without.
    return Errors(step, step * (_SLIVERS[-1] / len(points)) ** 0.5)
