"""Doubt in a cell of a fixed grid where two smooth pieces meet, in a kink or a jump.

A fraction can follow both pieces, and then switches in the middle of the cell wherever they meet.
Second opinions do the same, so they do not show it.
"""

import numpy as np
from jaxtyping import Float, Inexact

from .._kernels.neighbours import Fibres, chordal, lagrange_factors, polynomial_at_zero
from .._models.base import Model
from .._models.trial import Points, values_along
from .._samples.axes import Axis, Indices
from .._samples.base import Samples
from .errors import Errors

# A piece is continued by the cubic through its last samples.
KINK_WIDTH = 4
# Across a kink it misses by this many times what it did in the steps before.
_STANDS_OUT = 10
# Each costs an evaluation of the model, and the largest error is among the first few.
_MOST_CELLS = 8


def kinked_cells(axis: Axis, fibres: Fibres, noise: float) -> Indices:
    """The cells, by their first sample, up to which each side is smooth. The worst come first."""
    if len(points := axis.points) < 2 * (KINK_WIDTH + 1):
        return np.zeros(0, int)
    forward, expected = _next_misses(points, fibres, noise)
    backward, behind = (each[::-1] for each in _next_misses(points[::-1], fibres[::-1], noise))
    across = np.maximum(forward[:-KINK_WIDTH], backward[KINK_WIDTH:])
    expected = np.maximum(expected[:-KINK_WIDTH], behind[KINK_WIDTH:])
    # Nothing is promised between a band and its mirror image.
    is_inside = axis.is_other(axis.ends())[KINK_WIDTH:-KINK_WIDTH]
    sizes = np.where(
        (across > _STANDS_OUT * expected) & (is_inside[:-1] | is_inside[1:]), across, 0
    )
    return KINK_WIDTH + np.argsort(-sizes)[: min(_MOST_CELLS, np.count_nonzero(sizes))]


def kink_error(model: Model, samples: Samples, at: int, lines: Points, cells: Indices) -> Errors:
    """The model's distance from its own two pieces, each continued to where they are closest."""
    points, shares, worst = samples.axes[at].points, np.linspace(0, 1, 17), 0.0
    for cell in cells:
        near = points[cell + 1 - KINK_WIDTH : cell + 1 + KINK_WIDTH]
        inside = points[cell] * (1 - shares) + points[cell + 1] * shares
        values = values_along(model, at, lines, np.concatenate([near, inside]))
        values = values / np.tile(samples.peak, len(lines[at]))
        left, right = (
            polynomial_at_zero(near[side] - inside[:, None], values[None, side])
            for side in (slice(KINK_WIDTH), slice(KINK_WIDTH, len(near)))
        )
        is_left = np.arange(len(shares))[:, None] < np.abs(left - right).argmin(axis=0)
        gaps = chordal(values[len(near) :], np.where(is_left, left, right))
        worst = max(worst, float(gaps[1:-1].max()))
    return Errors(worst)


def _next_misses(
    points: Inexact[np.ndarray, " m"], fibres: Fibres, noise: float
) -> tuple[Float[np.ndarray, " cells"], Float[np.ndarray, " cells"]]:
    """From cell `KINK_WIDTH` on: the piece's miss at the next sample, and if it went on."""
    behind = np.arange(len(points) - KINK_WIDTH)[:, None] + np.arange(KINK_WIDTH)
    offsets = points[behind] - points[KINK_WIDTH:, None]
    factors = lagrange_factors(offsets)
    misses = np.abs((factors[:, None] @ fibres[behind])[:, 0] - fibres[KINK_WIDTH:]).max(axis=1)
    # A longer reach misses by more, as over a gap between two bands.
    reaches = np.abs(offsets / np.abs(offsets).max()).prod(axis=1)
    rates = misses[:-1] / reaches[:-1]
    # One step may be right by luck, where the next derivative changes sign.
    rates[1:] = np.maximum(rates[1:], rates[:-1])
    return misses[1:], rates * reaches[1:] + noise * np.abs(factors[1:]).sum(axis=1)
