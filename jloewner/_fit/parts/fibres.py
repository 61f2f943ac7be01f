"""Fibres first: each variable is resolved on a few fibres, and then stands for a few points.

A fibre is a combination of the others, so its values at as many points give all of it. A cross
then samples those points alone (Stroessner, Sun and Kressner 2024).
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Bool

from ..._data.samples.base import Values
from ..._data.samples.box import Box
from ..._data.samples.function_grid import FunctionGrid
from ..._data.sources.memo import Points
from ..._kernels.basis import cardinal_basis
from ..._kernels.placement import padded_to
from ..._kernels.train import Core
from ..._solvers.cross import value_train
from ..._solvers.greedy_cross import Demand, IndexTable, at_pivots, serve, with_pivots
from ..._solvers.separable import Factor, chebyshev_weights
from ..estimate import MANY_VARIABLES
from ..options import Options
from ..proposals import Candidate
from .peaks import is_oblique, ridges

# A variable is resolved when so many more fibres are predicted, beyond the hard ones.
_TEST_FIBRES = 3
# The cells of a variable that has just turned out not to be idle.
_FIRST_CELLS = 8
# A variable's most cells; and fewer where samples are plenty, since AAA then does better.
_MOST_CROSS_CELLS = 1024
_MOST_CELLS_BEFORE_AAA = 128
# A test shows a fibre's value at a new pivot only if that pivot has this weight at one of its rows.
_LEAST_WEIGHT = 1 / 8


class NotFiniteError(Exception):
    """A fibre needs every one of its samples."""


class _FibreStep(NamedTuple):
    """A variable's next points and fibres, and the anchors of those that it tests at `rows`.

    `is_new` marks what is not sampled yet, by point and fibre. The `rows` start with the pivots.
    """

    points: np.ndarray
    anchors: list[int]
    is_new: Bool[np.ndarray, "points anchors"]
    tests: list[int]
    rows: list[int]

    @property
    def size(self) -> int:
        """About its samples. Most of a test is known from the one before."""
        return int(self.is_new.sum()) + len(self.tests)


class FibreBasis:
    """One variable's fibres, on nested Chebyshev points. An idle variable keeps one point.

    Attributes:
        matrix: a constant column, then one for each fibre and output.
        rows, core: the points that stand for the variable, and the map from them to all.
        tails: entry `d` bounds what degree `d` leaves out.
        error: the largest that is known to be left.
        rough: the part of it that more points would mend.
        worst: the anchor of the fibre that was predicted worst; None while a test is due.
    """

    def __init__(self, box: Box, at: int) -> None:
        self.box = box
        self.at = at
        self.points = box.points(at, np.full(1, 0.5))
        self.anchors: list[int] = []
        self.matrix = np.ones((1, 1))
        self.rows = [0]
        self.core = np.ones((1, 1))
        self.tails = np.zeros(2)
        self.error = np.inf
        self.rough = 0.0
        self.worst: int | None = None

    @property
    def cells(self) -> int:
        return len(self.points) - 1

    def reopen(self) -> None:
        self.error = np.inf
        self.worst = None

    def next_step(self, space: "ResolvedFibres", tol: float) -> _FibreStep | None:
        """A fibre more if one was mispredicted; more points if the series is cut off; a test."""
        if self.error <= tol:
            return None
        anchors = self.anchors
        cells = self.cells
        if self.worst is not None:
            needs_fibre = self.error > 4 * self.rough
            if needs_fibre:
                anchors = [*anchors, self.worst]
            if not cells:
                cells = _FIRST_CELLS
            elif cells < space.most_cells and (self.rough > tol or not needs_fibre):
                cells *= 2
            elif not needs_fibre:
                return None
        points = self.points
        if cells > self.cells:
            points = self.box.points(self.at, np.linspace(0, 1, cells + 1))
        old = self._among(cells)
        is_new = np.ones((cells + 1, len(anchors)), bool)
        is_new[old, : len(self.anchors)] = False
        loosest = old[np.abs(self.core).sum(axis=1).argmax()] if self.cells else 0
        rows = [*old[self.rows], loosest, 3 * cells // 8][: cells + 1]
        return _FibreStep(points, anchors, is_new, space.tests(self.at, anchors), rows)

    def _among(self, cells: int) -> np.ndarray:
        """Where its points lie among those of so many cells."""
        if not self.cells:
            return np.array([cells // 2])
        return np.arange(0, cells + 1, cells // self.cells)

    def demand(self, space: "ResolvedFibres", step: _FibreStep, tol: float) -> Demand:
        """The new entries, the tests, and the anchors themselves: samples between the points."""
        row, fibre = np.nonzero(step.is_new)
        anchors = space.points[step.anchors + step.tests]
        tested = np.tile(anchors[len(step.anchors) :], (len(step.rows), 1))
        moved = np.vstack([anchors[fibre], tested])
        moved[:, self.at] = step.points[np.append(row, np.repeat(step.rows, len(step.tests)))]

        def receive(values: Values) -> None:
            new, at_rows, at_anchors = np.split(values, [len(row), len(moved)])
            known = len(self.rows)
            if len(new):
                self._extend(step, new, tol, space.grid.epsilon)
            weights = np.abs(self.core[step.rows, known:])
            self.worst = None
            # With more new pivots, nothing would be left over to test.
            if len(self.rows) == known or (weights.shape[1] == 1 and weights.max() > _LEAST_WEIGHT):
                at_rows = at_rows.reshape(len(step.rows), -1)
                self._test(step, known, at_rows, anchors[:, self.at], at_anchors)

        return Demand(np.vstack([moved, anchors]), receive)

    def _extend(self, step: _FibreStep, values: Values, tol: float, epsilon: float) -> None:
        old = self._among(len(step.points) - 1)
        outputs = values.shape[1]
        fibres = np.zeros((*step.is_new.shape, outputs), np.result_type(self.matrix, values))
        fibres[~step.is_new] = self.matrix[:, 1:].reshape(-1, outputs)
        fibres[step.is_new] = values
        self.matrix = np.hstack([np.ones((len(fibres), 1)), fibres.reshape(len(fibres), -1)])
        self.points = step.points
        self.anchors = step.anchors
        least = max(tol / 4, self.rough / 64)
        self.rows, self.core = with_pivots(self.matrix, old[self.rows].tolist(), least)
        self.tails = self._series_tails(epsilon)

    def _test(
        self, step: _FibreStep, known: int, at_rows: np.ndarray, x: np.ndarray, at_anchors: Values
    ) -> None:
        """The fibres in use at their anchors' coordinates `x`; those under test at `rows` too."""
        used = len(self.anchors)
        predicted = self.core @ at_pivots(self.core[step.rows], at_rows, known)
        fibres = np.hstack([self.matrix[:, 1:], predicted]).reshape(-1, *at_anchors.shape)
        misses = np.abs(np.einsum("ak,kao->ao", self._cardinal(x), fibres) - at_anchors)
        off_rows = np.abs(predicted[step.rows] - at_rows).max(axis=0)
        misses[used:] = np.maximum(misses[used:], off_rows.reshape(misses[used:].shape))
        misses = (misses / np.abs(fibres).max(axis=0).clip(1)).max(axis=1)
        cut_off = self.tails[self.cells - max(1, self.cells // 8)]
        self.rough = max(cut_off, misses[:used].max(initial=0))
        self.error = max(self.rough, misses.max())
        self.worst = (step.anchors + step.tests)[misses.argmax()]

    def _cardinal(self, x: np.ndarray) -> np.ndarray:
        return cardinal_basis(x, self.points, chebyshev_weights(len(self.points))).T

    def _series_tails(self, epsilon: float) -> np.ndarray:
        sizes = np.abs(self.matrix).max(axis=0).clip(1) * self.cells
        coefficients = np.asarray(scipy.fft.dct(self.matrix, 1, axis=0))
        series = (np.abs(coefficients) / sizes).max(axis=1)
        # Rounding does not add up.
        sums = (series - epsilon).clip(0)[::-1].cumsum()[::-1]
        return np.append(sums[1:], 0)

    def factor(self, count: int, tol: float, most: int) -> Factor:
        """From the first `count` of its points, at the lowest degree that is within `tol`."""
        degree = min(int((self.tails > tol).sum()), most - 1) if count > 1 else 0
        stations = np.linspace(0, 1, degree + 1) if degree else np.full(1, 0.5)
        nodes = self.box.points(self.at, stations)
        _, core = with_pivots(self.matrix, self.rows[:count], np.inf)
        to_nodes = self._cardinal(nodes) @ core
        return Factor(nodes, chebyshev_weights(len(nodes)), np.arange(count), to_nodes.__matmul__)


class ResolvedFibres:
    """All variables. Their anchors are the hard points, two corners, and the random samples.

    Attributes:
        points: the anchors, and `queue` the order in which they are tested.
        hard: first the corners where the function should be lowest and highest, then the others.
        ridges: each variable's own anchors, beside a lone peak. They are the first `points`.
        places, table: each variable's points for the cross; and the same, padded with zeros.
    """

    def __init__(self, grid: FunctionGrid, options: Options) -> None:
        assert grid.box
        self.grid = grid
        self.options = options
        count = len(grid.axes)
        are_plenty = not options.max_samples and count <= MANY_VARIABLES
        self.most_cells = _MOST_CELLS_BEFORE_AAA if are_plenty else _MOST_CROSS_CELLS
        # Without the bend, a polynomial keeps its degree.
        self.bases = [FibreBasis(grid.box._replace(bend=1), at) for at in range(count)]
        columns, _ = grid.at_hand()
        self.ridges = ridges(grid)
        self.points = np.vstack([*self.ridges, np.column_stack(columns)])
        self.queue = list(range(count * self.ridges.shape[1], len(self.points)))
        self.hard = self.points[:0]
        highest = np.where(slopes(grid) > 0, 1, 0)
        self.through([*grid.box.rows(np.array([1 - highest, highest])), *grid.hard_points])
        self._list_places()

    @property
    def is_smooth(self) -> bool:
        return all(basis.cells < self.most_cells for basis in self.bases)

    @property
    def error(self) -> float:
        return sum(basis.error for basis in self.bases)

    def sample(self, table: IndexTable) -> Values:
        return _finite(self.grid, self._points_of(table))

    def _points_of(self, table: IndexTable) -> Points:
        return self.table[np.arange(len(self.bases)), table]

    def candidate(self, cores: Sequence[Core], order: np.ndarray, tol: float) -> Candidate:
        factors = []
        for basis, place in zip(self.bases, np.argsort(order), strict=True):
            count = cores[place].shape[1]
            factors.append(basis.factor(count, tol, self.options.most_nodes(basis.at)))
        model = value_train(factors, cores, order)
        # Fresh points check it.
        return Candidate(model, "cross", "tensor-train", between=0.0, is_pole_free=True)

    def through(self, points: Iterable[np.ndarray]) -> None:
        """The fibres through these points are tested from now on, and first."""
        new = np.vstack([*points])
        self.queue = [*range(len(self.points), len(self.points) + len(new)), *self.queue]
        self.points = np.vstack([self.points, new])
        self.hard = np.vstack([self.hard, new])
        for basis in self.bases:
            basis.reopen()

    def tests(self, at: int, used: list[int]) -> list[int]:
        """The anchors of the next fibres of a variable."""
        count = _TEST_FIBRES + len(self.hard)
        shared = [each for each in self.queue[: len(used) + count] if each not in used][:count]
        # All points of a ridge along the variable lie on one fibre.
        if not is_oblique(self.ridges[at], at):
            return shared
        length = self.ridges.shape[1]
        own = range(at * length, (at + 1) * length)[: _TEST_FIBRES + 2 * len(used)]
        return shared + [each for each in own if each not in used]

    def refine(self, tol: float) -> None:
        while self.advance(tol, []):
            pass

    def advance(self, tol: float, others: Iterable[Demand]) -> bool:
        """A step of each variable, in one batch with a cross's demands. False if none was due."""
        steps = self._granted(tol)
        own = (basis.demand(self, step, tol) for basis, step in steps)
        placed = (Demand(self._points_of(table), receive) for table, receive in others)
        try:
            serve(itertools.chain(placed, own), lambda points: _finite(self.grid, points))
        finally:
            self._list_places()
        return bool(steps)

    def _granted(self, tol: float) -> list[tuple[FibreBasis, _FibreStep]]:
        """The cheap ones first, and only while they leave the cross a third of the budget."""
        pairs = [(basis, basis.next_step(self, tol)) for basis in self.bases]
        steps = [(basis, step) for basis, step in pairs if step]
        if not self.grid.is_recorded:
            return steps
        steps.sort(key=lambda pair: pair[1].size)
        spent = np.cumsum([step.size for _, step in steps])
        return steps[: np.count_nonzero(3 / 2 * spent < self.grid.affordable)]

    def _list_places(self) -> None:
        self.places = [basis.points[basis.rows] for basis in self.bases]
        most = max(map(len, self.places))
        self.table = np.array([padded_to(own, most) for own in self.places])


def slopes(grid: FunctionGrid) -> np.ndarray:
    """The change from end to end of each variable, through the first sample."""
    box = grid.box
    assert box
    columns, _ = grid.at_hand()
    anchor = np.column_stack(columns)[:1]
    at_ends = []

    def demands() -> Iterator[Demand]:
        for at in range(len(grid.axes)):
            ends = np.repeat(anchor, 2, axis=0)
            ends[:, at] = box.points(at, np.arange(2))
            yield Demand(ends, at_ends.append)

    serve(demands(), lambda points: _finite(grid, points))
    changes = np.array([high - low for low, high in at_ends])
    return np.real(changes[:, np.abs(changes).sum(axis=0).argmax()])


def _finite(grid: FunctionGrid, points: Points) -> Values:
    values = grid.anywhere(points)
    if np.isnan(values).any():
        raise NotFiniteError
    return values
