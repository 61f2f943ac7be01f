"""Doubt where missing samples leave an end or a corner of the grid, and the model extrapolates.

The other second opinions are asked only between samples. A sample is often missing for a reason,
as that of `x log(x)` is at 0.
"""

import itertools
import math

import numpy as np
from jaxtyping import Inexact, Int

from .._kernels.contraction import digits
from .._kernels.neighbours import WIDTH, Fibres, chordal, polynomial_at_zero
from .._models.base import Model
from .._models.trial import values_at
from .._samples.base import Samples
from .._samples.gaps import WINDOW, predicted
from .._samples.records import Rows
from .._samples.streams import Stream, random_stream
from .diagnosis import Diagnosis
from .goal import Goal

# Missing samples at which the model is questioned, and corners among which they are looked for.
_MOST_GAPS = 16
_MOST_CORNERS = 256
# Variables along which one gap is approached.
_MOST_DIRECTIONS = 4
# The share of the way to the last sample that the question stays clear of, for a pole's sake.
_CLEARANCE = 1e-3


def overhang_error(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> float:
    """The worst over the outer gaps, each seen along the variable that knows it best."""
    if not (samples.missing and goal.best) or samples.box or samples.scattered:
        return 0.0
    if diagnosis.is_matched(goal):
        return 0.0
    model, whole = goal.best.candidate.model, samples.untrimmed()
    longest, worst = np.argsort(whole.shape)[::-1].tolist(), 0.0
    for gap in _outer_gaps(whole):
        errors = filter(math.isfinite, (_along(model, samples, whole, at, gap) for at in longest))
        worst = max(worst, min(itertools.islice(errors, _MOST_DIRECTIONS), default=0))
    return worst


def _outer_gaps(whole: Samples) -> Int[np.ndarray, "gaps n"]:
    """Missing samples among the corners, and among a few random points of each face."""
    count, last = len(whole.axes), whole.diagonal[1]
    if 2**count <= _MOST_CORNERS:
        is_high = np.column_stack(digits(np.arange(2**count), [2] * count))
    else:
        is_high = random_stream(whole.seed, Stream.EDGES).integers(0, 2, (_MOST_CORNERS, count))
    inner, is_own = whole.random_indices(8, Stream.EDGES), np.eye(count, dtype=bool)[:, None]
    faces = [np.where(is_own, end, inner).reshape(-1, count) for end in whole.diagonal]
    points = np.unique(np.concatenate([whole.diagonal, is_high * last, *faces]), axis=0)
    points = random_stream(whole.seed, Stream.EDGES).permutation(points)
    points = points[: int(min(len(points), whole.affordable / 2))]
    if len(points):
        points = points[np.isnan(whole.observed(list(points.T))[:, 0])]
    return points[: int(min(_MOST_GAPS, whole.affordable / sum(whole.shape)))]


def _along(
    model: Model, samples: Samples, whole: Samples, at: int, gap: Int[np.ndarray, " n"]
) -> float:
    """The model's distance from the gap's fibre, continued with and without its last sample.

    It is 0 if the fibre has samples on both sides of the gap, and infinite if it has too few.
    """
    places, (fibre,) = whole.axes[at].points, whole.observed(whole.along(at, gap[None]))
    present = np.flatnonzero(np.isfinite(fibre[:, 0]))
    if len(present) < 2:
        return np.inf
    if present[0] < gap[at] < present[-1]:
        return 0.0
    inward = present if gap[at] < present[0] else present[::-1]
    point = whole.coordinates(list(gap[:, None]))
    point[at] = point[at] + _CLEARANCE * (places[inward[0]] - point[at])
    own = values_at(model, point)
    offsets, values = places[inward] - point[at], fibre[inward] / samples.peak
    # Beside a branch point all err the same way, and a single one may meet the model.
    others = np.array([_continued(offsets[skip:], values[skip:]) for skip in (0, 1)])
    distances = chordal(own / samples.peak, others) * samples.emphasis(Rows(point, own))
    return float(distances.max(axis=(0, 2)).min())


def _continued(offsets: Inexact[np.ndarray, " m"], values: Fibres) -> Fibres:
    """At offset 0, a row each: a fraction for poles, a cubic for noise, a high degree for waves."""
    fraction, _ = predicted(offsets[None, :WINDOW], values[None, :WINDOW])
    powers = (polynomial_at_zero(offsets[None, :k], values[None, :k]) for k in (4, WIDTH))
    return np.concatenate([fraction, *powers])
