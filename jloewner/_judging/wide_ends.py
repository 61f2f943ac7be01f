"""Doubt in a very wide outer cell, as at the top of a coarse logarithmic axis.

The sample at its far end is the only one that shows much of it. Every second opinion keeps that
sample, so all may agree and be wrong.
"""

import numpy as np

from .._kernels.arrays import distinct_rows
from .._kernels.neighbours import Fibres, chordal
from .._samples.axes import make_axis
from .._samples.base import Samples
from .._weights.greedy import greedy_rules
from .diagnosis import Diagnosis
from .goal import Goal

# A cell is very wide if it takes this share of its axis, and three times an even one's.
_WIDE = 0.2
# The error within it is typically a tenth of the least miss at its end. Reports aim at twice that.
_WITHIN = 0.2
# The fibres that are continued, and the samples of each that are used.
_MOST_FIBRES, _MOST_SAMPLES = 4, 32


def wide_end_error(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> float:
    """From how well the rest of a fibre foretells that sample."""
    if samples.box or samples.scattered or samples.is_weighted or diagnosis.is_matched(goal):
        return 0.0
    worst = 0.0
    for at, axis in enumerate(samples.axes):
        (places,) = np.nonzero(~axis.mirrored)
        cells = np.abs(np.diff(axis.points[places]))
        for inward, cell in ((places, cells[:1]), (places[::-1], cells[-1:])):
            is_wide = cell.sum() > cells.sum() * max(_WIDE, 3 / max(1, len(cells)))
            if is_wide and (fibres := diagnosis.doubtful_fibres.get(at)) is not None:
                near = inward[:_MOST_SAMPLES]
                for fibre in distinct_rows(fibres[near].T)[-_MOST_FIBRES:]:
                    worst = max(worst, _least_miss(axis.points[near], fibre[:, None]))
    return float(_WITHIN * worst / samples.peak.max())


def _least_miss(points: np.ndarray, fibre: Fibres) -> float:
    """At the first point, of two AAA rules of the rest in a row: one may meet it by luck."""
    rest = make_axis(points[1:])
    known = fibre[1:][rest.origin]
    rules = greedy_rules(rest, known, rest.size)
    guesses = [rule.predict(rest, known, points[:1]) for rule, _ in rules]
    misses = chordal(np.concatenate(guesses), fibre[:1])
    return float(np.maximum(misses[1:], misses[:-1]).min(initial=2))
