"""The scattered runs of a fit within bounds: Sobol points, corners, and the check of a model."""

import itertools

import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from ..._data.samples.base import POOL, random_stream
from ..._data.samples.box import Box, edge_stations
from ..._data.samples.rows import Rows, even_places
from ..._data.sources.memo import Points, among, first_of_each, listed, places_among
from ..._data.sources.runs import any_in_row
from ..._data.sources.sampler import Sampler
from ..._kernels.arrays import spread
from ..options import Options
from . import coverage

# Beyond this many runs, a train makes better use of them than a regression does.
MOST_ROWS = 10_000
# Up to so many variables, no model is a success before every corner has been run.
_MOST_FOR_ALL_CORNERS = 4
# Of the budget, one part in so many is kept back for a check, and an early check may take more.
_KEPT_PARTS = 16
_MOST_CHECK_PARTS = 4
# A check takes a few runs, a part of those before it, and more for each further variable.
_FEW_RUNS = 6
_RUN_PARTS = 4
_MOST_CHECK = 128


def least_rows(options: Options) -> int:
    """Twice what a linear function takes, or the highest of `degrees`, so that some can check."""
    return 2 * (max(len(options.names), *options.degrees or [0]) + 1)


class Experiment:
    """It keeps back enough of a stated budget for a last check.

    Args:
        stored, added: a black box's points within the bounds, in the order they came; and those
            of them that were added.

    Attributes:
        points: the runs so far that follow no route's pattern, and so can test every route.
    """

    def __init__(
        self, sampler: Sampler, box: Box, options: Options, stored: Points, added: Points
    ) -> None:
        self.sampler = sampler
        self.box = box
        self.options = options
        self.points = added
        self._stored = stored[~among(stored, added)]
        self._budget = sampler.budget
        self._gap = coverage.widest_gap(box, self._successes())
        self._kept_back = 0
        self._adopted = 0
        if options.max_samples and not self.is_covered():
            # A fit needs two runs.
            spare = max(0, sampler.affordable + sampler.free - 2)
            self._kept_back = min(max(1, self._budget // _KEPT_PARTS), _MOST_CHECK, spare)
        sampler.keep_back(self._kept_back)

    @property
    def can_check(self) -> bool:
        return self.is_covered() or self._room > 0

    @property
    def has_rows(self) -> bool:
        """Whether enough runs have succeeded for a fit."""
        return len(self._successes()) >= 2

    def is_covered(self, is_exact: bool = False) -> bool:
        """Whether runs that were given, when held out, can stand in for a check."""
        return coverage.is_narrow(self.box, self._gap, is_exact)

    @property
    def _room(self) -> int:
        """The runs that a check may take. Other fits' runs in a part of the box leave it room."""
        sampler = self.sampler
        room = sampler.budget + sampler.free + self._kept_back - sampler.count
        if self._adopted and not coverage.reach_faces(self.box, self._successes()):
            room += self._adopted
        return max(0, room)

    def sobol(self, count: int) -> Points:
        """The first points of one scrambled sequence."""
        from scipy.stats import qmc  # It takes half a second to import.

        sequence = qmc.Sobol(len(self.box.bounds), rng=random_stream(self.options.seed, "batches"))
        return self.box.evenly(sequence.random_base2(count.bit_length())[:count])

    def corners(self) -> Points:
        """If they are few, those that were not run yet. The farthest from the runs come first."""
        count = len(self.box.bounds)
        if count > _MOST_FOR_ALL_CORNERS:
            return self.points[:0]
        corners = self.box.rows(np.array(list(itertools.product([0.0, 1.0], repeat=count))))
        if not self.sampler.count:
            return corners
        corners = corners[~self.sampler.has(corners)]
        distances = coverage.distances(self.box, corners, self.runs(POOL)[0])
        return corners[np.argsort(-distances, kind="stable")]

    def extend(self, points: Points, count: int) -> None:
        """Run `count` of these points that are new to the fit, or stored runs in their place."""
        ordered = self._in_stored_order(self._safest_first(points))
        chosen = ordered[~self.sampler.has(ordered)][: max(0, count)]
        self.sampler.beyond_budget(chosen)
        self._adopted += int(np.sum(~among(chosen, points)))
        self.run(points[self.sampler.has(points)])

    def check_points(self) -> Points:
        """Corners that were not run yet, and fresh points: inside, and beside faces and corners."""
        size = self._check_size()
        # The sequence goes on, and so fills the gaps between the runs.
        inner = self.sobol(len(self.points) + 2 * size)
        inner = inner[np.argsort(self.sampler.has(inner), kind="stable")[: 2 * size]]
        random = random_stream(self.options.seed, "check", self.sampler.count)
        outer = edge_stations((2 * size, len(self.box.bounds)), random)
        outer[2::4] = outer[2::4].round()
        # The two kinds take turns, so that any first few have both.
        fresh = np.hstack([inner, self.box.evenly(outer)]).reshape(4 * size, -1)
        corners = self.corners()
        fresh = self._safest_first(fresh[~self.sampler.has(fresh)])
        # Corners alone would pass any model that is linear in each variable.
        points = _distinct(np.vstack([fresh[:1], corners, fresh]))
        return points[: min(len(corners) + size, self._room)]

    def take_stored(self, but: Points) -> bool:
        """Take what other fits have left in the box, beyond the budget. False if there is none."""
        others = self._stored[~(self.sampler.has(self._stored) | among(self._stored, but))]
        if not len(others):
            return False
        self.sampler.beyond_budget(others)
        self._gap = coverage.widest_gap(self.box, self._successes())
        return True

    def runs(self, most: int) -> tuple[Points, Bool[np.ndarray, " m"]]:
        """The scattered runs, the highest, and up to `most` others; and which are scattered."""
        others, _ = self.sampler.taken(lambda count: spread(count, most))
        points = _distinct(np.vstack([self.points, self.sampler.highest()[0], others]))
        return points, np.arange(len(points)) < len(self.points)

    def rows(self) -> Rows:
        """The runs as a table. Points on a fibre predict each other, so they are not held out."""
        points, is_scattered = self.runs(MOST_ROWS)
        least = least_rows(self.options)
        rows = Rows(
            self.box.columns(points),
            self.sampler(points),
            (1,),
            self.options,
            sampler=self.sampler,
            box=self.box,
            is_held_first=is_scattered if len(self.points) >= 2 * least else None,
        )
        if self._budget + self.sampler.free >= least or self.options.degrees:
            return rows
        return rows.with_notice(
            f"`max_samples` is {self._budget}, but the least useful budget for "
            f"{len(self.box.bounds)} variables is {least}: twice what a linear function takes, so "
            "that some samples can check it."
        )

    def run(self, points: Points) -> None:
        """As scattered runs, whatever is left of the budget."""
        self.sampler.beyond_budget(points)
        self.points = _distinct(np.vstack([self.points, points]))

    def are_near_failures(self, points: Points) -> Bool[np.ndarray, " m"]:
        """Whether one of the two nearest runs failed. Fits are least sure where runs fail."""
        none = np.zeros(len(points), bool)
        if not self.sampler.count:
            return none
        taken, values = self.sampler.taken(lambda count: spread(count, POOL))
        has_failed = any_in_row(~np.isfinite(values))
        if not has_failed.any():
            return none
        columns = list(taken.T)
        tree = KDTree(even_places(columns, columns))
        _, nearest = tree.query(even_places(list(points.T), columns), min(2, len(taken)))
        return any_in_row(has_failed[nearest])

    def _safest_first(self, points: Points) -> Points:
        return points[np.argsort(self.are_near_failures(points), kind="stable")]

    def _check_size(self) -> int:
        size = _FEW_RUNS + self.sampler.count // _RUN_PARTS
        size += (len(self.box.bounds) - 1) * self._budget // _KEPT_PARTS
        return max(2, min(size, self._budget // _MOST_CHECK_PARTS, _MOST_CHECK))

    def _in_stored_order(self, points: Points) -> Points:
        """Each point after the stored runs that are older. One that is not stored is the newest.

        So a repeated fit retraces its steps, and what other fits left comes before any new run.
        """
        stored = self._stored
        if not len(stored):
            return _distinct(points)
        newest = np.maximum.accumulate(places_among(points, stored))
        turns = np.searchsorted(newest, np.arange(len(stored)))
        order = np.argsort(np.append(turns, np.arange(len(points))), kind="stable")
        # Runs that are newer than all of the points wait for their turn.
        order = order[: np.count_nonzero(turns < len(points)) + len(points)]
        return _distinct(np.vstack([stored, points])[order])

    def _successes(self) -> Points:
        if not self.sampler.count:
            return self.points
        runs, _ = self.runs(POOL)
        return runs[~any_in_row(~np.isfinite(self.sampler(runs)))]


def _distinct(points: Points) -> Points:
    return points[first_of_each(listed(points).keys)]
