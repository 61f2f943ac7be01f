"""Within bounds: sample each variable until its fibres are resolved, round after round."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._data.samples.axis import make_axis
from ..._data.samples.base import POOL, distance
from ..._data.samples.box import Stations
from ..._data.samples.function_grid import FunctionGrid
from ..._data.samples.grid import Grid
from ..._kernels.arrays import spread
from ..._kernels.placement import CHUNK_NUMBERS, WORK, padded_size
from ..._solvers.aaa import Fibres
from ..._solvers.separable import Factor, chebyshev
from ..goal import Goal, Proposals
from ..parts.factors import all_trials, choices_among
from ..parts.variables import Variable, Variables, greedy_steps, many_fibres, survey_variable
from ..proposals import Choice, Limit, RatedFactor, Survey

# The documented limit per variable. A model of that degree takes a second at its own samples.
_MOST_CELLS = 2**15
# Beyond this many nodes, a polynomial is cheaper to find.
_MOST_GREEDY = 160
# Enough to come within rounding of a branch point.
_MOST_REFINEMENTS = 40
# AAA is given up after so many cuts in a row that did not halve its error.
_MOST_STALLS = 4
# The fibres that a variable's first factor is fitted to.
_FIRST_FIBRES = 6
# Up to so many variables, more fibres are affordable. With more, the factors only aim lower.
_FEW_VARIABLES = 3
# Factors cannot be told to fit fibres more closely than this many times their noise.
_NOISE_DEVIATIONS = 16


def finer_grids(grid: FunctionGrid, goal: Goal) -> Proposals[None]:
    """Each round refines the grid through the worst point so far, and looks at more fibres."""
    options = goal.options
    axes = range(len(grid.axes))
    refinement = Refinement(grid, goal)
    target = goal.target / (2 * len(axes)) if options.tol else 4 * goal.epsilon
    fibres = _FIRST_FIBRES
    # The share of an error that factors aim at: the fibres of the rounds before were too kind.
    share = 1.0
    while True:
        least = _NOISE_DEVIATIONS * goal.noise
        count = min(fibres, int(grid.affordable // (4 * sum(grid.shape))) + 1)
        choices = refinement.resolve(max(target * share, least), count)
        if refinement.is_cut_short:
            yield Limit.BUDGET
        grid = refinement.grid
        variables = resurveyed(grid, goal.variables)
        # Noise averages out over all the samples.
        if options.stable or (least > target and 4 * math.prod(grid.shape) < grid.affordable):
            choices = choices_among(all_trials(grid, goal, may_be_noisy=False), goal)
        tightened = [functools.partial(_tightened, choose, share) for choose in choices]
        _, goal = yield Survey(grid, variables, tightened)
        if goal.worst is not None:
            refinement.add(goal.worst)
        if goal.noise or options.stable:
            refinement.double([at for at in axes if refinement.can_afford(2 * grid.shape[at])])
        if len(axes) <= _FEW_VARIABLES:
            fibres *= 3
            share /= 4
        else:
            share /= 32


def _tightened(choose: Choice, share: float, error: float) -> RatedFactor:
    return choose(error * share)


def resurveyed(grid: Grid, variables: Variables) -> list[Variable]:
    """Those that have new points are surveyed again."""
    return [
        variable if variable.fibres.axis.size == grid.axes[at].size else survey_variable(grid, at)
        for at, variable in enumerate(variables)
    ]


class _Greedy(NamedTuple):
    """What AAA makes of a variable's fibres.

    Attributes:
        rated: the steps whose residual is their error, since they have samples to spare.
        best: its best step, for the next samples to test.
        is_crowded: for each cell, whether its nodes are too close to have samples between them.
    """

    rated: list[RatedFactor]
    best: Factor | None
    is_crowded: Bool[np.ndarray, " cells"]
    is_resolved: bool


class Refinement:
    """Each variable's nested Chebyshev points, and those added where its fibres are rough."""

    def __init__(self, grid: FunctionGrid, goal: Goal) -> None:
        assert grid.box
        self.grid = grid
        self.box = grid.box
        self.is_cut_short = False
        given = [int((~axis.mirrored).sum()) - 1 for axis in grid.axes]
        self.cells = [padded_size(max(cells, 2)) for cells in given]
        self._added = [np.zeros(0) for _ in grid.axes]
        self._options = goal.options
        self._floor = goal.floor

    def can_afford(self, count: int) -> bool:
        """Whether every variable could have this many points, with most of the budget left over."""
        return count <= _MOST_CELLS + 1 and 8 * count * len(self.cells) < self.grid.affordable

    def double(self, variables: Sequence[int]) -> None:
        for at in variables:
            self.cells[at] *= 2
        self.grid = self._regridded(variables)

    def add(self, point: np.ndarray) -> None:
        """Fibres now run through this point."""
        for at, station in enumerate(self.box.stations(point)):
            # A point that is nearly there already would only make the fibres ill-conditioned.
            room = min(station, 1 - station, 1 / self.cells[at]) / 100
            if np.abs(self._stations(at) - station).min() > room:
                self._added[at] = np.append(self._added[at], station)
        self.grid = self._regridded(range(len(point))).through(point)

    def resolve(self, target: float, count: int) -> list[Choice]:
        """Refine every variable until `count` of its fibres are matched between the samples."""
        choices = []
        for at in range(len(self.cells)):
            rated = sorted(self._resolved(at, target, count), key=lambda r: len(r.factor.nodes))
            choices.append(functools.partial(_smallest_within, rated))
            is_spent = not self.can_afford(2 * len(self._stations(at)))
            if is_spent and self.cells[at] < _MOST_CELLS // 2:
                self.is_cut_short = True
        self.grid = self._regridded(range(len(self.cells)))
        return choices

    def _stations(self, at: int) -> Stations:
        return np.union1d(np.linspace(0, 1, self.cells[at] + 1), self._added[at])

    def _regridded(self, variables: Iterable[int]) -> FunctionGrid:
        axes = list(self.grid.axes)
        for at in variables:
            is_mirrored = self._options.conjugate and at == 0
            axes[at] = make_axis(self.box.points(at, self._stations(at)), is_mirrored)
        return self.grid.on(axes)

    def _resolved(self, at: int, target: float, count: int) -> list[RatedFactor]:
        """By AAA with samples to spare between its nodes, or by Chebyshev interpolation."""
        enough = max(target, self._floor / 4)
        rated = []
        last = None
        least = math.inf
        stalls = 0
        for _ in range(_MOST_REFINEMENTS):
            fibres = many_fibres(self._regridded([at]), at, count)
            rated = self._polynomials(at, fibres)
            if last:
                # The samples that are new test the last round's factor.
                tested = _tested(last._replace(places=fibres.axis.nearest(last.nodes)), fibres)
                rated.append(tested)
                stalls = stalls + 1 if least / 2 <= tested.error <= 0.1 else 0
                least = min(least, tested.error)
            is_resolved = any(each.error <= enough for each in rated)
            if stalls < _MOST_STALLS and fibres.axis.size <= POOL / 2:
                greedy = self._greedy(at, fibres, target, enough)
            else:
                greedy = _Greedy([], None, np.zeros(len(self._stations(at)) - 1, bool), False)
            rated += greedy.rated
            last = greedy.best
            if is_resolved or greedy.is_resolved or not self._cut(at, greedy.is_crowded):
                break
        return rated or [_constant(many_fibres(self._regridded([at]), at, count))]

    def _greedy(self, at: int, fibres: Fibres, target: float, enough: float) -> _Greedy:
        axis = fibres.axis
        most = self._options.most_nodes(at)
        limit = min(most, _MOST_GREEDY, int((WORK / 4 / fibres.values.size) ** 0.5))
        places, weights, _, scores = greedy_steps(self.grid, fibres, target / 2, limit)
        size = 1 + int(np.maximum(scores, target / 2).argmin())
        given = axis.nearest(self.box.points(at, self._stations(at)))
        is_node = np.isin(given, [places[:size], axis.partner[places[:size]]])
        # For each cell, which of the gaps between nodes it lies in.
        gap = np.append(0, is_node[1:-1]).cumsum()
        is_crowded = np.bincount(gap)[gap] < 3
        has_spare = not is_crowded.any()
        rated = []
        factor = None
        for k in range(1, size + 1):
            factor = Factor(axis.points[places[:k]], weights[k - 1, :k], places[:k])
            if has_spare or (3 * k <= len(given) and scores[k - 1] > enough):
                rated.append(RatedFactor(factor, scores[k - 1]))
        is_resolved = has_spare and (scores[size - 1] <= enough or size >= most)
        return _Greedy(rated, factor, is_crowded, is_resolved)

    def _cut(self, at: int, is_crowded: np.ndarray) -> bool:
        """Cut the crowded cells in four if they are few, else all in two. False if it cannot."""
        stations = self._stations(at)
        if not self.can_afford(2 * len(stations)):
            return False
        widths = np.diff(stations)[is_crowded]
        if 0 < widths.sum() < 1 / 3:
            cuts = stations[:-1][is_crowded, None] + widths[:, None] * np.arange(1, 4) / 4
            self._added[at] = np.append(self._added[at], cuts)
            return True
        room = self.grid.affordable ** (1 / min(2, len(self.cells)))
        if self.cells[at] < 2 * min(self._options.most_nodes(at), room) + 16:
            self.cells[at] *= 2
            return True
        return False

    def _polynomials(self, at: int, fibres: Fibres) -> list[RatedFactor]:
        """On the coarser Chebyshev grids, which the other samples test."""
        rated = []
        cells = self.cells[at] // 2
        # Only `tol` has a use for the smallest.
        while cells and (len(rated) < 4 or self._options.tol):
            places = fibres.axis.nearest(self.box.points(at, np.linspace(0, 1, cells + 1)))
            places = places[fibres.is_present[places]]
            factor = chebyshev(fibres.axis, places) if len(places) else None
            if factor and len(factor.nodes) <= self._options.most_nodes(at):
                rated.append(_tested(factor, fibres)._replace(is_pole_free=True))
            cells //= 2
        return rated


def _constant(fibres: Fibres) -> RatedFactor:
    """For fibres with too few samples present to rate any other."""
    places = fibres.is_present.argmax(keepdims=True)
    return RatedFactor(Factor(fibres.axis.points[places], np.ones(1), places), math.inf)


def _smallest_within(rated: Sequence[RatedFactor], error: float) -> RatedFactor:
    """Of factors in order of size. If none is within this `error`, the best."""
    return min(rated, key=lambda each: max(each.error, error))


def _tested(factor: Factor, fibres: Fibres) -> RatedFactor:
    """At the samples that are not its own."""
    axis, values, weights = fibres
    places = np.setdiff1d(np.flatnonzero(fibres.is_present), factor.places)
    places = places[spread(len(places), 4 * CHUNK_NUMBERS // len(factor.nodes))]
    if len(places) == 0:
        return RatedFactor(factor, math.inf)
    misses = distance(factor.predict(values, axis.points[places]), values[places]) * weights[places]
    return RatedFactor(factor, float(misses.max()))
