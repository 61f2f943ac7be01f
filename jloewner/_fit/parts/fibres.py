"""Fibres first: each variable is resolved on a few fibres, and then stands for a few points.

A fibre is a combination of the others, so its values at as many points give all of it. A cross
then samples those points alone (Stroessner, Sun and Kressner 2024).
"""

import contextlib
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Inexact

from ..._data.samples.base import Values
from ..._data.samples.box import Box
from ..._data.samples.function_grid import FunctionGrid
from ..._data.sources.memo import Points
from ..._kernels.basis import cardinal_basis
from ..._kernels.placement import CHUNK_NUMBERS, padded_to
from ..._kernels.train import Core
from ..._solvers.cross import value_train
from ..._solvers.greedy_cross import IndexTable, with_pivots
from ..._solvers.separable import Factor, chebyshev_weights
from ..estimate import MANY_VARIABLES
from ..options import Options
from ..proposals import Candidate

FibreValues = Inexact[np.ndarray, "coordinates anchors outputs"]
# A variable is resolved when so many more fibres are predicted, beyond the hard ones.
_TEST_FIBRES = 3
# The cells of a variable that has just turned out not to be idle.
_FIRST_CELLS = 8
# A variable's most cells; and fewer where samples are plenty, since AAA then does better.
_MOST_CROSS_CELLS = 1024
_MOST_CELLS_BEFORE_AAA = 128


class NotFiniteError(Exception):
    """A fibre needs every one of its samples."""


class FibreRequest(NamedTuple):
    """The anchors of some fibres, and the coordinates at which to sample each."""

    anchors: list[int]
    coordinates: np.ndarray

    @property
    def size(self) -> int:
        return len(self.anchors) * len(self.coordinates)


Requests = Generator[FibreRequest, FibreValues, None]


class FibreBasis:
    """One variable's fibres, on nested Chebyshev points. An idle variable keeps one point.

    Attributes:
        matrix: a constant column, then one for each fibre and output.
        rows, core: the points that stand for the variable, and the map from them to all.
        tails: entry `d` bounds what degree `d` leaves out.
        error: the largest that is known to be left.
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

    @property
    def cells(self) -> int:
        return len(self.points) - 1

    def reopen(self) -> None:
        self.error = np.inf

    def refined(self, space: "ResolvedFibres", tol: float) -> Requests:
        """More fibres while the next are mispredicted; more points while the series is cut off."""
        while self.error > tol:
            used = len(self.anchors)
            count = _TEST_FIBRES + len(space.hard)
            tests = [at for at in space.queue[: used + count] if at not in self.anchors][:count]
            loosest = np.abs(self.core).sum(axis=1).argmax()
            rows = [*self.rows, loosest, 3 * self.cells // 8][: len(self.points)]
            values = yield FibreRequest(tests, self.points[rows])
            anchors = self.anchors + tests
            misses = self._misses(space, anchors, rows, values)
            cut_off = self.tails[self.cells - max(1, self.cells // 8)]
            rough = max(cut_off, misses[:used].max(initial=0))
            self.error = max(rough, misses.max())
            if self.error <= tol:
                return
            if self.cells and misses[used:].max(initial=0) > max(tol, 4 * rough):
                yield from self._add_fibre(anchors[misses.argmax()])
            elif self.cells < space.most_cells:
                yield from self._double()
            else:
                return
            self.rows, self.core = with_pivots(self.matrix, self.rows, max(tol / 4, rough / 64))
            self.tails = self._series_tails(space.grid.epsilon)

    def _misses(
        self, space: "ResolvedFibres", anchors: list[int], rows: list, values: FibreValues
    ) -> np.ndarray:
        """For the fibres in use, and then for those under test, whose `values` are at `rows`."""
        used = len(self.anchors)
        own = self.matrix[:, 1:].reshape(len(self.points), used, values.shape[2])
        predicted = np.tensordot(self.core, values[: len(self.rows)], 1)
        fibres = np.hstack([own, predicted])
        # An anchor is a sample between the points, and costs nothing.
        cardinal = self._cardinal(space.points[anchors, self.at])
        misses = np.abs(np.einsum("ak,kao->ao", cardinal, fibres) - space.values[anchors])
        misses[used:] = np.maximum(misses[used:], np.abs(predicted[rows] - values).max(axis=0))
        return (misses / np.abs(fibres).max(axis=0).clip(1)).max(axis=1)

    def _cardinal(self, x: np.ndarray) -> np.ndarray:
        return cardinal_basis(x, self.points, chebyshev_weights(len(self.points))).T

    def _add_fibre(self, anchor: int) -> Requests:
        values = yield FibreRequest([anchor], self.points)
        self.matrix = np.hstack([self.matrix, values[:, 0]])
        self.anchors = [*self.anchors, anchor]

    def _double(self) -> Requests:
        if not self.cells:
            self.points = self.box.points(self.at, np.linspace(0, 1, _FIRST_CELLS + 1))
            self.matrix = np.ones((_FIRST_CELLS + 1, 1))
            self.rows = [_FIRST_CELLS // 2]
            return
        points = self.box.points(self.at, np.linspace(0, 1, 2 * self.cells + 1))
        values = yield FibreRequest(self.anchors, points[1::2])
        matrix = np.ones((len(points), self.matrix.shape[1]), np.result_type(self.matrix, values))
        matrix[::2] = self.matrix
        matrix[1::2, 1:] = values.reshape(self.cells, -1)
        self.points = points
        self.matrix = matrix
        self.rows = [2 * row for row in self.rows]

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
        points, values: the anchors, and `queue` the order in which they are tested.
        hard: first the corners where the function should be lowest and highest, then the others.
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
        columns, self.values = grid.at_hand()
        self.points = np.column_stack(columns)
        self.queue = list(range(len(self.points)))
        self.hard = self.points[:0]
        highest = np.where(slopes(grid) > 0, 1, 0)
        self.through([*grid.box.rows(np.array([1 - highest, highest])), *grid.hard_points])

    @property
    def is_smooth(self) -> bool:
        return all(basis.cells < self.most_cells for basis in self.bases)

    def sample(self, table: IndexTable) -> Values:
        return _finite(self.grid, self.table[np.arange(len(self.bases)), table])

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
        self.values = np.vstack([self.values, _finite(self.grid, new)])
        self.queue = [*range(len(self.points), len(self.values)), *self.queue]
        self.points = np.vstack([self.points, new])
        self.hard = np.vstack([self.hard, new])
        for basis in self.bases:
            basis.reopen()

    def refine(self, tol: float) -> float:
        """The sum of the errors left. All variables' requests are sampled together."""
        tasks = [basis.refined(self, tol) for basis in self.bases]
        requests = {}
        for at, task in enumerate(tasks):
            with contextlib.suppress(StopIteration):
                requests[at] = next(task)
        while requests:
            granted = self._granted(requests)
            requests = {}
            for at, values in zip(granted, _along(self.grid, self.points, granted), strict=True):
                with contextlib.suppress(StopIteration):
                    requests[at] = tasks[at].send(values)
        self.places = [basis.points[basis.rows] for basis in self.bases]
        most = max(map(len, self.places))
        self.table = np.array([padded_to(own, most) for own in self.places])
        return sum(basis.error for basis in self.bases)

    def _granted(self, requests: dict[int, FibreRequest]) -> dict[int, FibreRequest]:
        """The cheap ones first, and only while they leave the cross a third of the budget."""
        order = sorted(requests, key=lambda at: requests[at].size)
        if self.grid.is_recorded:
            spent = np.cumsum([requests[at].size for at in order])
            order = order[: np.count_nonzero(3 / 2 * spent < self.grid.affordable)]
        return {at: requests[at] for at in order}


def slopes(grid: FunctionGrid) -> np.ndarray:
    """The change from end to end of each variable, through the first sample."""
    assert grid.box
    columns, _ = grid.at_hand()
    anchor = np.column_stack(columns)[:1]
    ends = (grid.box.points(at, np.arange(2)) for at in range(len(grid.axes)))
    requests = {at: FibreRequest([0], x) for at, x in enumerate(ends)}
    changes = np.array([values[1, 0] - values[0, 0] for values in _along(grid, anchor, requests)])
    return np.real(changes[:, np.abs(changes).sum(axis=0).argmax()])


def _along(
    grid: FunctionGrid, anchors: Points, requests: dict[int, FibreRequest]
) -> Iterator[FibreValues]:
    """Each request's samples. They are taken in few batches."""
    batch = []
    numbers = 0
    for at, request in requests.items():
        points = np.repeat(anchors[None, request.anchors], len(request.coordinates), axis=0)
        points[..., at] = request.coordinates[:, None]
        batch.append(points)
        numbers += points.size
        if numbers > CHUNK_NUMBERS:
            yield from _sampled_together(grid, batch)
            batch = []
            numbers = 0
    if batch:
        yield from _sampled_together(grid, batch)


def _sampled_together(grid: FunctionGrid, batch: Sequence[np.ndarray]) -> Iterator[FibreValues]:
    rows = [points.reshape(-1, points.shape[2]) for points in batch]
    values = _finite(grid, np.vstack(rows))
    parts = np.split(values, np.cumsum([len(each) for each in rows[:-1]], dtype=int))
    for points, part in zip(batch, parts, strict=True):
        yield part.reshape(*points.shape[:2], grid.outputs)


def _finite(grid: FunctionGrid, points: Points) -> Values:
    values = grid.anywhere(points)
    if np.isnan(values).any():
        raise NotFiniteError
    return values
