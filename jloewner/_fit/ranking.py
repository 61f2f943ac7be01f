"""Which of two models, or of two factors, is the better."""

import math
from typing import NamedTuple

from .._data.samples.base import Samples
from .._data.samples.grid import Grid
from .goal import TIE, Goal
from .proposals import Candidate

# A model with a larger error misses some part of the box altogether.
_POOR = 0.25
# Errors that are all rounding differ by this factor by chance.
_TIE_AT_ROUNDING = 4.0


class Rank(NamedTuple):
    error: float
    size: int
    is_pole_free: bool


def tie_on_axis(points: float) -> float:
    """The factor within which estimates cannot tell two models apart. Few points widen it."""
    return max(TIE, 1 + 20 / points)


def beats(candidate: Candidate, error: float, samples: Samples, goal: Goal) -> bool:
    """Whether a candidate with this error is better than the best so far."""
    best = goal.best
    if best is None:
        return math.isfinite(error)
    # The largest error cannot rank models that all miss some corner: a constant would win.
    low, high = sorted([error, goal.error])
    are_poor = max(_POOR, 2 * goal.target) < low and high < 4 * max(low, 1)
    if are_poor and candidate.held_out_rms and best.held_out_rms:
        return candidate.held_out_rms < best.held_out_rms
    tie = TIE
    if isinstance(samples, Grid) and not samples.box:
        tie = tie_on_axis(min(samples.shape))
    new = Rank(error, candidate.model.size, candidate.is_pole_free)
    old = Rank(goal.error, best.model.size, best.is_pole_free)
    return prefers(new, old, samples, goal, target=goal.target, tie=tie)


def prefers(
    new: Rank, old: Rank, samples: Samples, goal: Goal, *, target: float, tie: float
) -> bool:
    """The smaller of two that meet `tol`; else the lower error, unless within a `tie`.

    Then the pole-free one wins, or at the level of rounding or noise the smaller one.
    """
    if goal.options.tol and min(new.error, old.error) <= target:
        return new.error <= target and (old.error > target or new.size < old.size)
    if max(new.error, old.error) <= max(goal.near_floor, goal.near_noise(samples)):
        tie = TIE if goal.noise else _TIE_AT_ROUNDING
        is_even = new.size == old.size
        is_favoured = new.size < old.size
    else:
        is_even = new.is_pole_free == old.is_pole_free
        is_favoured = new.is_pole_free
    if is_even:
        return new.error < old.error
    return new.error < (old.error * tie if is_favoured else old.error / tie)
