"""One variable's rules for separable weights, from the best to the smallest, with their errors."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.arrays import middle
from .._kernels.neighbours import cubic_misses
from .._kernels.placement import CHUNK_NUMBERS
from .._kernels.replay import Replayed
from .._samples.axes import Axis
from .._samples.base import Samples
from .._samples.inquiries import Asked, Inquiry
from .._weights.pole_free import chebyshev_rule
from .._weights.rule import Fibres
from .candidate import Verdict
from .cross_validation import best_greedy_rule, best_pole_free_rule
from .errors import Errors, measured
from .goal import Goal
from .greedy_steps import Rated, Spanned, interpolating_steps, refitted

# The worst fibre's error is about this many times the mean over fibres.
WORST_FIBRE = 4


class Ladder(NamedTuple):
    """The best rule, and `lower` ones, each smaller and worse than the one before.

    `floor` is the best pole-free rule. It is None where a greedy one left no doubt.
    `through` makes the ladder anew, with the fibres through some grid points as well.
    """

    top: Rated
    lower: Iterable[Rated]
    floor: Rated | None
    rate: Callable[[Rated], Rated]
    fibres: Fibres
    through: Callable[[np.ndarray], "Ladder"]


def axis_goal(goal: Goal) -> float:
    """One variable's share of the error."""
    return goal.error / (WORST_FIBRE * len(goal.names) ** 0.5)


def axis_ladders(samples: Samples, goal: Goal, noises: Mapping[int, float]) -> list[Ladder]:
    """Of the variables that have an entry in `noises`."""
    return samples.answers(_ladder(samples, at, goal, noise) for at, noise in noises.items())


def _ladder(samples: Samples, at: int, goal: Goal, noise: float) -> Inquiry[Ladder]:
    enough, fibres = axis_goal(goal), (yield from spanning_fibres(samples, at, goal))
    rungs = Replayed(interpolating_steps(fibres, enough, noise))

    def rate(rung: Rated) -> Rated:
        return rung if samples.box else refitted(fibres, rung)

    def through(anchors: np.ndarray) -> Ladder:
        return axis_ladders(samples.through(anchors), goal, {at: noise})[0]

    def ladder(top: Rated, rungs: Iterable[Rated], floor: Rated | None) -> Ladder:
        lower = Replayed(rung for rung in rungs if rung.rule.size < top.rule.size)
        return Ladder(top, lower, floor, rate, fibres.mixtures, through)

    def is_exact(rung: Rated) -> bool:
        return rung.errors.largest <= max(enough, goal.floor)

    best = _best_rung(rungs, rate, is_exact)
    most = fibres.axis.size // (2 if goal.is_long_line(samples) else 3)
    if best and (is_exact(best) or (best.rule.size <= most and _is_proven(best, fibres, noise))):
        return ladder(next(rung for rung in rungs if rung.rule is best.rule), rungs, None)
    if samples.box and not noise:
        levels = _chebyshev_levels(samples, at, fibres)
        front = _front([*rungs, *levels])[::-1]
        return ladder(front[0], front, min(levels, key=_score, default=None))
    top = floor = best_pole_free_rule(fibres, noise)
    if best and not noise and (not floor or 100 * _score(best) < _score(floor)):
        top = best
    elif floor and floor.errors.largest:
        # Close calls are settled by the same cross-validation for both.
        top = best_greedy_rule(fibres, floor, noise) or floor
        # Where AAA wins on the folds, all the samples may carry it further than a fold could.
        # Both ratings then stop at what a missing sample costs, so a close call goes to the rung.
        # Where it loses, that may be for lack of a fold's samples, and a clear lead still counts.
        if best and not noise and _score(best) < (0.1 if top is floor else 2) * _score(top):
            top = best
    top = top or best
    assert top
    return ladder(top, rungs, floor)


def chosen_rungs(ladders: Sequence[Ladder], goal: Goal, tighten: float = 1) -> list[Rated]:
    """The smallest rule of each ladder that meets the goal, or else is about as good as any."""
    # More nodes gain nothing below the samples' rounding, or that of the sums over all variables.
    rounding = 8 * max(goal.epsilon, float(np.finfo(float).eps) * len(ladders) ** 0.5)
    wanted, chosen = axis_goal(goal) / tighten if goal.tol else rounding, []
    for top, lower, _, rate, *_ in ladders:
        enough = max(wanted, top.errors.largest * (0 if top.is_final else 1.5))
        fitting = map(rate, _within(lower, enough)[::-1])
        chosen.append(
            next((r for r in fitting if r.errors.largest <= 2 * enough), None) or rate(top)
        )
    return chosen


def shrunk(
    ladders: Sequence[Ladder], rungs: Sequence[Rated], cost: Callable[[list[int]], int], most: float
) -> list[Rated]:
    """Step down the ladders, where it hurts least, until the rules cost at most `most` samples."""
    rungs = list(rungs)
    while cost([rung.rule.size for rung in rungs]) > most:
        lower = [
            (smaller, at)
            for at, (ladder, now) in enumerate(zip(ladders, rungs, strict=True))
            if (smaller := next((r for r in ladder.lower if r.rule.size < now.rule.size), None))
        ]
        if not lower:
            break
        rung, at = min(lower, key=lambda entry: entry[0].errors.largest)
        rungs[at] = rung
    return rungs


def joint_error(rungs: Sequence[Rated]) -> Errors:
    """The model's error between the samples. The mean is mostly noise, which counts only once."""
    largest, rms = math.hypot(*(r.errors.largest for r in rungs)), max(r.errors.rms for r in rungs)
    return Errors(largest, rms)


def is_to_blame(samples: Samples, rungs: Sequence[Rated], verdict: Verdict) -> bool:
    """Whether the rules themselves miss where a model is worst. Then only new ladders can help."""
    if verdict.worst is None or 8 * sum(samples.shape) > samples.affordable:
        return False
    anchors = [samples.nearest(verdict.worst)] * len(rungs)
    return sum(_misses(samples, rungs, anchors)) > verdict.error / 2


def mended(
    samples: Samples,
    ladders: Sequence[Ladder],
    rungs: Sequence[Rated],
    anchors: Sequence[np.ndarray],
    goal: Goal,
) -> Sequence[Ladder]:
    """New ladders where a rule misses the fibres through its `anchors` by more than it should."""
    cost = sum(len(own) * length for own, length in zip(anchors, samples.shape, strict=True))
    if not samples.cost or 8 * cost > samples.affordable:
        return ladders
    each = zip(ladders, rungs, anchors, _misses(samples, rungs, anchors), strict=True)
    return [
        ladder.through(own)
        if miss > WORST_FIBRE * max(axis_goal(goal), rung.errors.largest)
        else ladder
        for ladder, rung, own, miss in each
    ]


def _misses(
    samples: Samples, rungs: Sequence[Rated], anchors: Sequence[np.ndarray]
) -> Iterator[float]:
    """Each rule's error on the fibres through its variable's anchors."""
    for at, fibres in enumerate(samples.fibres_through(anchors)):
        axis, columns = samples.axes[at], fibres.swapaxes(0, 1)
        predicted = rungs[at].rule.predict(axis, columns.reshape(axis.size, -1), axis.points)
        sizes = samples.sizes_at(samples.along(at, anchors[at]), fibres)
        yield float(
            np.max(np.abs(predicted.reshape(columns.shape).swapaxes(0, 1) - fibres) / sizes)
        )


def _is_proven(rung: Rated, fibres: Spanned, noise: float) -> bool:
    """Where most samples are no nodes, they validate a rule. It need only beat local cubics."""
    if noise or not rung.is_final:
        return False
    misses = cubic_misses(fibres.axis.points, fibres.fibres) * fibres.axis.emphasis[:, None]
    return _score(rung) < measured(misses[1:-1]).eased().score


def _score(rung: Rated) -> float:
    return rung.errors.score


def _within(rungs: Iterable[Rated], error: float) -> list[Rated]:
    return list(itertools.takewhile(lambda rung: rung.errors.largest <= error, rungs))


def _best_rung(
    rungs: Iterable[Rated], rate: Callable[[Rated], Rated], is_enough: Callable[[Rated], bool]
) -> Rated | None:
    """The first, unless that is not enough, and one of the next two proves clearly better."""
    best = None
    for rung in itertools.islice(rungs, 3):
        if best is None or (3 * _score(rung) < _score(best) > 3 * _score(rate(rung))):
            best = rate(rung)
        if is_enough(best):
            break
    return best


def _front(rungs: Sequence[Rated]) -> list[Rated]:
    front = []
    for rung in sorted(rungs, key=lambda rung: rung.rule.size):
        if not front or rung.errors.largest < front[-1].errors.largest:
            front.append(rung)
    return front


def _chebyshev_levels(samples: Samples, at: int, fibres: Spanned) -> list[Rated]:
    """Interpolation on each complete grid. It converges for every Lipschitz function."""
    axis: Axis = fibres.axis
    stations, levels, cells = samples.stations[at][axis.origin], [], 1
    while True:
        places = np.flatnonzero(stations * cells % 1 == 0)
        rule = chebyshev_rule(axis, places)
        if len(np.unique(stations[places])) <= cells or rule.size > fibres.most:
            return levels
        others = np.setdiff1d(np.arange(axis.size), places)
        others = others[:: 1 + len(others) * rule.size // CHUNK_NUMBERS]
        if len(others) == 0:
            return [*levels, Rated(rule, levels[-1].errors.times(0.5) if levels else Errors(1, 1))]
        misses = rule.predict(axis, fibres.mixtures, axis.points[others]) - fibres.mixtures[others]
        levels.append(Rated(rule, measured(np.linalg.norm(misses, axis=1) * axis.emphasis[others])))
        cells *= 2


def spanning_fibres(samples: Samples, at: int, goal: Goal) -> Inquiry[Spanned]:
    """Fibres along one axis: for a function, more only while they bring new directions."""
    axis, length = samples.axes[at], samples.shape[at]
    if samples.cost:
        most = max(1, samples.affordable // (8 * sum(samples.shape[at:])))
        least = max(4, 12 // samples.outputs)
        counts = [int(min(least * 2**doublings, most)) for doublings in range(4)]
    else:
        counts = [max(16, min(512, CHUNK_NUMBERS // (length * samples.outputs)))]
    # Fibres at random are far kinder than those through a corner.
    has_corners = samples.cost and len(samples.axes) > 2 and counts[0] > 2
    diagonal = samples.diagonal
    corners = (
        np.unique(np.concatenate([samples.extremes, diagonal]), axis=0)
        if has_corners
        else diagonal[:0]
    )
    fibres = np.zeros((length, 0))
    for count in counts:
        anchors = np.concatenate([corners, samples.random_anchors(at, count)])
        sampled = yield Asked(at, anchors, np.arange(length))
        # In many variables a whole fibre may lie far above the bulk, and so may its rounding.
        sizes = np.maximum(np.minimum(samples.peak, 1), middle(np.abs(sampled), 1))
        if samples.is_weighted:
            # The sizes are split into a factor per fibre and one per point, which all fibres share.
            given = samples.sizes_at(samples.along(at, anchors), sampled)
            sizes = np.exp(np.log(given).mean(axis=1, keepdims=True))
            axis = axis._replace(emphasis=np.sqrt(np.mean((sizes / given) ** 2, axis=(0, 2))))
        fibres = (sampled / sizes).swapaxes(0, 1).reshape(length, -1)
        if count == counts[-1]:
            break
        level = max(axis_goal(goal) / 100, samples.epsilon) * fibres.size**0.5
        half = fibres[:, : -(count // 2) * samples.outputs or None]
        if np.linalg.matrix_rank(fibres, level) <= np.linalg.matrix_rank(half, level / 30):
            break
    return Spanned(axis, fibres, goal.most_nodes(at), goal.epsilon)
