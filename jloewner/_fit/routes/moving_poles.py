"""A model whose denominator is polynomial in the parameters, and proved stable over the box."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._data.samples.grid import Grid
from ..._kernels.arrays import mixed, or_one, spread
from ..._kernels.placement import WORK
from ..._models import trial
from ..._models.base import Model
from ..._solvers.moving_poles import (
    MovingPoles,
    NumeratorProblem,
    Series,
    Sweeps,
    at_rest,
    moving_step,
    refined,
)
from ..._solvers.stability_proof import is_always_stable
from ..._solvers.stable import PoleFit, Poles, vector_fit
from ..estimate import Mask
from ..goal import Goal, Proposals
from ..parts.coupled import hold_out
from ..parts.orders import FEW_POLES, common_fits, pole_worths
from ..parts.responses import PEAK_TO_RMS, FrequencyLines, passive_if_asked, still_stable
from ..proposals import Candidate

# The responses that the numerator is fitted to: in all, and along each parameter.
_MOST_LINES = 400
_MOST_PER_PARAMETER = 64
# The search for the denominator takes fewer of them, and few mixtures of the outputs.
_SEARCH_PER_PARAMETER = 16
_SEARCH_OUTPUTS = 3
# A start from a fit with a larger residual would keep its poles where they should not be.
_POOR_START = 1e-3


def moving_poles(grid: Grid, goal: Goal) -> Proposals[None]:
    options = goal.options
    lines = FrequencyLines(grid, goal.epsilon)
    counts = _line_counts(grid, min(lines.most, _MOST_LINES))
    sides = list(map(spread, grid.shape[1:], counts))
    anchors = np.array(list(itertools.product([0], *sides)))
    # One sample is left over to check a degree, except where there are just the two ends.
    most = np.where(counts > 2, counts - 2, counts - 1)
    most = np.minimum(most, [options.most_nodes(at) - 1 for at in range(1, len(grid.axes))])
    data = lines.sweeps(anchors)
    columns = anchors.T[1:]
    thinned = [side[spread(len(side), _SEARCH_PER_PARAMETER)] for side in sides]
    few = data.lines(np.all(list(map(np.isin, columns, thinned)), axis=0))
    few = few._replace(values=mixed(few.values, _SEARCH_OUTPUTS))
    enough = max(8 * goal.epsilon, (options.tol or 0) / PEAK_TO_RMS)

    def refit(poles: MovingPoles, degrees: np.ndarray, kept: Sequence[Mask]) -> Model:
        part = data.lines(np.all(list(map(np.take, kept[1:], columns)), axis=0))
        part = part._replace(weights=np.where(kept[0][lines.places], part.weights, 0))
        for _ in range(2):
            _, poles = moving_step(part, poles, poles.series.rms, False)
        return _model(lines, NumeratorProblem(part, poles), degrees)

    search = _DenominatorSearch(few, most, enough)
    for poles in search.stable_ones(options.most_nodes(0) - 1, to_beat=goal.error / 4):
        problem = NumeratorProblem(data, poles)
        start = problem.solved(poles.series.degrees)
        numerators = _climbed(start, problem.if_affordable, most, 2 * data.values.size, enough)
        degrees = numerators[-1].degrees
        stable = still_stable(lines, _model(lines, problem, degrees), goal)
        if stable:
            between = hold_out(grid, goal.variables, functools.partial(refit, poles, degrees))
            yield Candidate(passive_if_asked(lines, stable, goal), "moving poles", "full", between)


def _line_counts(grid: Grid, most: int) -> np.ndarray:
    """The values of each parameter, so that all their combinations are at most so many."""
    counts = np.minimum(grid.shape[1:], _MOST_PER_PARAMETER)
    while counts.prod() > most and counts.max() > 2:
        counts[counts.argmax()] -= 1
    return counts


def _model(lines: FrequencyLines, problem: NumeratorProblem, degrees: np.ndarray) -> Model:
    (nodes, *axes), weights, values = problem.barycentric(problem.solved(degrees))
    axes = [np.interp(x, [-1, 1], ends) for x, ends in zip(axes, lines.box, strict=True)]
    return trial.dense([nodes * lines.top, *axes], weights, values * lines.grid.peak)


def _series(fit: Series | MovingPoles) -> Series:
    return fit.series if isinstance(fit, MovingPoles) else fit


def _climbed(start: Any, solve: Callable, most: np.ndarray, equations: int, enough: float) -> list:
    """Raise one degree at a time while that gains. Gives `start` and each fit that did.

    `solve` takes a `Series` or `MovingPoles`, and degrees. It gives None for too large a problem.
    """
    found = [start]
    at = 0
    failures = 0
    while failures < len(most) and _series(found[-1]).rms > enough:
        at = (at + 1) % len(most)
        raised = _raised(found[-1], solve, at, most[at], equations)
        if raised is None:
            failures += 1
        else:
            found.append(raised)
            failures = 0
    return found


def _raised(fit: Any, solve: Callable, at: int, most: int, equations: int) -> Any:
    """With a higher degree in one parameter, if that gains by Schwarz's criterion; else None."""
    old = _series(fit)
    # A pair of moving poles may need several degrees before any gain shows.
    for degree in range(old.degrees[at] + 1, min(old.degrees[at] + 3, most) + 1):
        degrees = np.array(old.degrees)
        degrees[at] = degree
        other = solve(fit, degrees)
        if other is None:
            return None
        new = _series(other)
        added = new.coefficients.size - old.coefficients.size
        if new.rms < old.rms * min(0.99, equations ** (-added / equations / 2)):
            return other
    return None


class _DenominatorSearch:
    """Which poles move, and with degrees up to `most`. It ends after a few seconds of work."""

    def __init__(self, data: Sweeps, most: np.ndarray, enough: float) -> None:
        self.data = data
        self.most = most
        self.enough = enough
        self.equations = 2 * data.values.size
        self.work = 0

    def stable_ones(self, most_poles: int, to_beat: float) -> Iterator[MovingPoles]:
        """Each is proved stable, and has a lower residual than `to_beat` and than the last."""
        for groups, promised in _starts(self.data, min(most_poles, FEW_POLES), self.enough):
            near = 1.03 * max(promised, self.enough)
            # Ever more of the poles move. The fewer do, the fewer can stray across the axis.
            for count in np.unique(np.geomspace(1, len(groups), 8).round().astype(int)):
                if to_beat < near or self.work > WORK:
                    break
                for poles in reversed(self._with_moving(groups, count, near)):
                    if poles.series.rms < 0.9 * to_beat and self._is_proved(poles):
                        to_beat = poles.series.rms
                        yield poles

    def _is_proved(self, poles: MovingPoles) -> bool:
        return is_always_stable(poles.reference, poles.series.coefficients, self.data.epsilon)

    def _with_moving(self, groups: Sequence[Poles], count: int, near: float) -> list[MovingPoles]:
        """At rising degrees, with the first `count` groups of poles moving."""
        common = np.concatenate([[], *groups[count:]])
        rest = at_rest(np.concatenate(groups[:count]), common, len(self.most))
        start = refined(self.data, rest, rest.series.degrees)
        solve = functools.partial(self._solved, rest)
        return _climbed(start, solve, self.most, self.equations, near)[1:]

    def _solved(
        self, rest: MovingPoles, poles: MovingPoles, degrees: np.ndarray
    ) -> MovingPoles | None:
        lines = len(self.data.values)
        terms = np.prod(degrees + 1)
        moving = len(poles.reference.poles)
        self.work += self.equations * (moving + len(poles.common) + 8) ** 2
        self.work += lines * terms**2 * moving**3
        if terms >= lines or self.work >= WORK:
            return None
        return refined(self.data, poles if poles.series.rms < _POOR_START else rest, degrees)


def _starts(data: Sweeps, most: int, enough: float) -> Iterator[tuple[list[Poles], float]]:
    """Poles of the line that needs most, by rising order, with the residual that each promises."""
    # The lines nearest to the middle of the box, and to two of its corners.
    lines = [int(np.abs(data.parameters - x).sum(axis=1).argmin()) for x in (0, -1, 1)]
    by_line = {at: common_fits(data.line(at), most, enough) for at in dict.fromkeys(lines)}
    at = max(by_line, key=lambda at: len(by_line[at][-1].poles))
    floor = max(fits[-1].rms for fits in by_line.values())
    # Of its orders, those whose residuals lie far apart.
    chosen = by_line[at][-1:]
    for fit in reversed(by_line[at]):
        if fit.rms > 30 * chosen[-1].rms:
            chosen.append(fit)
    for fit in reversed(chosen):
        if len(fit.poles):
            yield _by_effect(data, at, fit), max(fit.rms, floor)


def _by_effect(data: Sweeps, at: int, fit: PoleFit) -> list[Poles]:
    """A line's real poles and pairs: first those whose movement changes the response most."""
    by_distance = np.argsort(np.abs(data.parameters - data.parameters[at]).sum(axis=1))
    shifts = []
    for other in by_distance[1 : 1 + 2 * data.parameters.shape[1]]:
        moved = vector_fit(data.line(other), fit.poles, fit.rms).poles
        shifts.append(abs(fit.poles[:, None] - moved).min(axis=1))
    # A sharp pole shows most, and one far from the samples hardly at all.
    distances = or_one(np.abs(fit.poles[:, None] - data.points).min(axis=1))
    changes = np.minimum(1, np.max(shifts, axis=0) / distances)
    effects = changes * pole_worths(data.line(at), fit.poles) ** 0.5
    upper = [pole for pole in fit.poles[np.argsort(-effects)] if pole.imag >= 0]
    return [np.unique([pole, pole.conj()]) for pole in upper]
