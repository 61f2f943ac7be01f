"""Within bounds: sample each variable until its fibres are resolved."""

import math
from collections.abc import Sequence

import numpy as np

from .._data.samples.axis import make_axis
from .._data.samples.base import POOL, distance, random_stream
from .._data.samples.box import Stations
from .._data.samples.grid import FunctionGrid
from .._kernels.arrays import spread
from .._kernels.placement import CHUNK_NUMBERS, WORK
from .._solvers.aaa import Fibres
from .._solvers.separable import Factor, chebyshev
from .factors import Choice, Estimated
from .search import Search
from .variables import greedy_steps, many_fibres

# The documented limit per variable. A model of that degree takes a second at its own samples.
MOST_CELLS = 2**15
# Beyond this many nodes, a polynomial is cheaper to find.
_MOST_GREEDY = 160
# Enough to come within rounding of a branch point.
_MOST_ROUNDS = 40


class Refinement:
    """Each variable's nested Chebyshev points, and those added where its fibres are rough."""

    def __init__(self, search: Search, grid: FunctionGrid) -> None:
        assert grid.box
        self.search, self.grid, self.box = search, grid, grid.box
        self.cells = [int((~axis.mirrored).sum()) - 1 for axis in grid.axes]
        self.cells = [1 << (max(cells, 2) - 1).bit_length() for cells in self.cells]
        self.added = [np.zeros(0) for _ in grid.axes]

    def stations(self, at: int) -> Stations:
        return np.union1d(np.linspace(0, 1, self.cells[at] + 1), self.added[at])

    def updated(self, grid: FunctionGrid, variables: Sequence[int]) -> FunctionGrid:
        axes = list(grid.axes)
        for at in variables:
            is_mirrored = self.search.options.conjugate and at == 0
            axes[at] = make_axis(self.box.points(at, self.stations(at)), is_mirrored)
        return grid.on(axes)

    def doubled(self, variables: Sequence[int]) -> FunctionGrid:
        for at in variables:
            self.cells[at] *= 2
        self.grid = self.updated(self.grid, variables)
        return self.grid

    def can_afford(self, count: int) -> bool:
        """Whether every variable could have this many points, with most of the budget left over."""
        return count <= MOST_CELLS + 1 and 8 * count * len(self.cells) < self.grid.affordable

    def through(self, point: np.ndarray) -> None:
        """Fibres now run through this point."""
        for at, station in enumerate(self.box.stations(point)):
            # A point that is nearly there already would only make the fibres ill-conditioned.
            room = min(station, 1 - station, 1 / self.cells[at]) / 100
            if np.abs(self.stations(at) - station).min() > room:
                self.added[at] = np.append(self.added[at], station)
        self.grid = self.updated(self.grid, range(len(point)))
        self.grid.hard_points = np.concatenate([self.grid.hard_points, point[None]])

    def resolve(self, target: float, count: int) -> list[Choice]:
        """Refine every variable until `count` of its fibres are matched between the samples."""
        found = [self._resolved(at, target, count) for at in range(len(self.cells))]
        self.grid = self.updated(self.grid, range(len(found)))
        return found

    def _resolved(self, at: int, target: float, count: int) -> Choice:
        """By AAA with samples to spare between its nodes, or by Chebyshev interpolation."""
        most, enough = self.search.options.most_nodes(at), max(target, self.search.floor / 4)
        last, least, stalls, found = None, math.inf, 0, []
        for _ in range(_MOST_ROUNDS):
            grid, stations = self.updated(self.grid, [at]), self.stations(at)
            axis, values, _ = fibres = many_fibres(grid, at, count)
            index = axis.nearest(self.box.points(at, stations))
            found = self._polynomials(at, fibres, most)
            if last:
                # The samples that are new test the last round's factor.
                found.append(_measured(last._replace(places=axis.nearest(last.nodes)), fibres))
                stalls = stalls + 1 if least / 2 <= found[-1].error <= 0.1 else 0
                least, last = min(least, found[-1].error), None
            is_resolved = any(each.error <= enough for each in found)
            is_crowded = np.zeros(len(stations) - 1, bool)
            if stalls < 4 and axis.size <= POOL / 2:
                limit = min(most, _MOST_GREEDY, int((WORK / 4 / values.size) ** 0.5))
                places, weights, _, scores = greedy_steps(grid, fibres, target / 2, limit)
                best = 1 + int(np.maximum(scores, target / 2).argmin())
                is_node = np.isin(index, [places[:best], axis.partner[places[:best]]])
                gap = np.append(0, is_node[1:-1]).cumsum()
                has_spare = not (is_crowded := np.bincount(gap)[gap] < 3).any()
                for k in range(1, best + 1):
                    last = Factor(axis.points[places[:k]], weights[k - 1, :k], places[:k])
                    # Only a step with samples to spare shows its error in its residual.
                    if has_spare or (3 * k <= len(index) and scores[k - 1] > enough):
                        found.append(Estimated(last, scores[k - 1], 0, False))
                is_resolved |= has_spare and (scores[best - 1] <= enough or best >= most)
            cells = np.diff(stations)[is_crowded]
            room = grid.affordable ** (1 / min(2, len(grid.axes)))
            if is_resolved or not self.can_afford(2 * len(stations)):
                break
            if 0 < cells.sum() < 1 / 3:
                cuts = stations[:-1][is_crowded, None] + cells[:, None] * np.arange(1, 4) / 4
                self.added[at] = np.append(self.added[at], cuts)
            elif self.cells[at] < 2 * min(most, room) + 16:
                self.cells[at] *= 2
            else:
                break
        is_spent = not self.can_afford(2 * len(self.stations(at)))
        self.search.is_cut_short |= is_spent and self.cells[at] < MOST_CELLS // 2
        found.sort(key=lambda each: len(each.factor.nodes))
        return lambda target: min(found, key=lambda each: max(each.error, target))

    def _polynomials(self, at: int, fibres: Fibres, most: int) -> list[Estimated]:
        """On the coarser Chebyshev grids, which the other samples test."""
        axis, found, cells = fibres.axis, [], self.cells[at]
        while (cells := cells // 2) and (len(found) < 4 or self.search.options.tol):
            places = axis.nearest(self.box.points(at, np.linspace(0, 1, cells + 1)))
            places = places[fibres.is_present[places]]
            if len(places) and len((factor := chebyshev(axis, places)).nodes) <= most:
                found.append(_measured(factor, fibres)._replace(is_pole_free=True))
        return found

    def noise(self) -> float:
        """From points so close together that any function is smooth among them.

        Samples that are merely too few look like noise on a grid, but not here.
        """
        grid, count, order = self.grid, 16, 8
        if 32 * count > grid.affordable:
            return 0.0
        starts = (1 + 2 * random_stream(grid.seed, "noise").random((3, 1, len(self.cells)))) / 4
        # Values that were rounded to few digits show it only over a stride that changes them.
        for stride in (1e-6, 1e-4, 4e-3):
            points = self.box.rows(np.concatenate(starts + stride * np.arange(count)[:, None]))
            values = grid.anywhere(points).reshape(len(starts), count, -1)
            weights = grid.weights(grid.columns(points[::count]), values[:, 0])
            lines = np.nan_to_num(values * weights[:, None])
            if (np.diff(lines, axis=1) != 0).any(axis=2).mean() > 0.5:
                rough = np.sqrt((np.abs(np.diff(lines, order, 1)) ** 2).mean(axis=1)).max(axis=1)
                noise = float(np.median(rough)) / math.comb(2 * order, order) ** 0.5
                return noise * (noise > max(4 * grid.epsilon, self.search.floor / 100))
        return 0.0


def _measured(factor: Factor, fibres: Fibres) -> Estimated:
    axis, values, weights = fibres
    places = np.setdiff1d(np.flatnonzero(fibres.is_present), factor.places)
    if len(places := places[spread(len(places), 4 * CHUNK_NUMBERS // len(factor.nodes))]) == 0:
        return Estimated(factor, math.inf, 0, False)
    misses = distance(factor.predict(values, axis.points[places]), values[places]) * weights[places]
    return Estimated(factor, float(misses.max()), 0, False)
