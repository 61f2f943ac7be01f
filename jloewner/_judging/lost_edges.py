"""Outliers at the end of a real variable, which a thin layer or a kink would leave as well.

No sample lies beyond them to tell which they are, so the fit without them has to bear them out.
"""

from typing import NamedTuple

import numpy as np

from .._models.trial import values_at
from .._samples.base import Samples
from .._samples.records import Rows
from .goal import Goal

# An outlier is missed by this many times the error of the fit to the rest.
_CONFIRMED = 30
# A value this many times the largest of the rest is a sentinel.
_SENTINEL = 100


class LostEdge(NamedTuple):
    """How far the model is from such samples, and whether the fit with them should stand."""

    error: float = 0
    is_real: bool = False


def lost_edge(given: Samples, sound: Samples, goal: Goal) -> LostEdge:
    """`goal` holds the best fit to `sound`, which is `given` less its outliers."""
    if not (sound.outliers and goal.best):
        return LostEdge()
    where, is_beyond = [], np.zeros(len(sound.outliers), bool)
    for axis, rest, origins in zip(
        given.axes, sound.axes, np.transpose(sound.outliers), strict=True
    ):
        order = axis.origin.argsort()
        where.append(order[axis.origin.searchsorted(origins, sorter=order)])
        # A response has no kink, and instruments often make up its sample at zero frequency.
        if not np.iscomplexobj(points := axis.points[where[-1]]):
            is_beyond |= (points < rest.points[0]) | (points > rest.points[-1])
    values = sound.normalised(
        (given.observed(where) * given.scale).reshape(-1, *given.output_shape)
    )
    is_beyond &= (np.abs(values) < _SENTINEL * sound.peak).all(axis=1)
    if not is_beyond.any():
        return LostEdge()
    rows = Rows(given.coordinates([index[is_beyond] for index in where]), values[is_beyond])
    continued = values_at(goal.best.candidate.model, rows.points)
    error = float(np.nan_to_num(sound.relative_misses(continued, rows), nan=1).max())
    # In `error` a large sample raises the peak. Here it must not make itself look small.
    excess = (np.abs(continued - rows.values) / sound.sizes(rows)).max() / goal.best_error
    is_all = bool(is_beyond.all()) and not sound.hopeless
    return LostEdge(error, is_all and bool(excess < _CONFIRMED))
