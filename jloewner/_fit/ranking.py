"""Which of two models, or of two factors, is the better."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._data.samples.base import POOL, Samples
from .._data.samples.grid import Grid
from .goal import TIE, Goal
from .proposals import Candidate

# Errors that are all rounding differ by this factor by chance.
_TIE_AT_ROUNDING = 4.0
# A model that strays this many times as far as another must lead by two standard errors, not one.
_FAR_WILDER = 100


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
    meets_tol = goal.options.tol and min(error, goal.error) <= goal.target
    if candidate.held_out and best.held_out and not meets_tol:
        # All models are unsure in an empty corner, and a constant is the least so.
        count = min(len(candidate.held_out.squares), len(best.held_out.squares))
        new = candidate.held_out.squares[:count]
        old = best.held_out.squares[:count]
        if samples.box:
            # Runs reach all of their box, so a model has no excuse for being unsure in a corner.
            new = new + min(error, 1) ** 2 / POOL
            old = old + min(goal.error, 1) ** 2 / POOL
        standard_errors = 2 if max(error, goal.error) > _FAR_WILDER * min(error, goal.error) else 1
        is_exact = max(new.mean(), old.mean()) <= goal.floor**2
        if not (is_exact or are_tied(new, old, standard_errors)):
            return bool(new.mean() < old.mean())
    tie = TIE
    if isinstance(samples, Grid) and not samples.box:
        tie = tie_on_axis(min(samples.shape))
    challenger = Rank(error, candidate.model.size, candidate.is_pole_free)
    holder = Rank(goal.error, best.model.size, best.is_pole_free)
    return prefers(challenger, holder, samples, goal, target=goal.target, tie=tie)


def are_tied(
    first: Float[np.ndarray, " rows"], second: Float[np.ndarray, " rows"], standard_errors: int = 1
) -> bool:
    """Whether two models' squared errors at the same held-out rows cannot tell them apart."""
    gains = first - second
    is_chance = abs(gains.mean()) <= standard_errors * gains.std() / len(gains) ** 0.5
    # A few rows may hold most of an error, so that test alone would tie too much.
    low, high = sorted([first.mean(), second.mean()])
    return bool(is_chance and high <= TIE**2 * low)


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
