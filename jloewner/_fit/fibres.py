"""Fibres first: each variable is resolved on a few fibres, and then stands for a few points.

A fibre is a combination of the others, so its values at as many points give all of it. A cross
then samples those points alone (Stroessner, Sun and Kressner 2024).
"""

import contextlib
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.fft
from jaxtyping import Inexact

from .._data.samples.base import Values
from .._data.samples.box import Box
from .._data.samples.grid import FunctionGrid
from .._kernels.basis import cardinal_basis
from .._kernels.placement import CHUNK_NUMBERS, padded_to
from .._kernels.train import Core
from .._solvers.cross import value_train
from .._solvers.greedy_cross import IndexTable, with_pivots
from .._solvers.separable import Factor, chebyshev_weights
from .options import Options
from .search import Candidate

# The anchors of some fibres, and the coordinates at which to sample each.
Request = tuple[list[int], np.ndarray]
# A variable is resolved when so many more fibres are predicted, beyond the hard ones.
_TESTS = 3


class NotFiniteError(Exception):
    """A fibre needs every one of its samples."""


class Line:
    """One variable's fibres, on nested Chebyshev points. An idle variable keeps one point.

    Attributes:
        matrix: a constant column, then one for each fibre and output.
        rows, core: the points that stand for the variable, and the map from them to all.
        error: the largest that is known to be left.
    """

    def __init__(self, box: Box, at: int) -> None:
        self.box, self.at, self.points = box, at, box.points(at, np.full(1, 0.5))
        self.matrix, self.rows, self.core = np.ones((1, 1)), [0], np.ones((1, 1))
        self.anchors: list[int] = []
        self.error, self.tails = np.inf, np.zeros(2)

    def refined(self, lines: "Lines", tol: float) -> Generator[Request, Values, None]:
        """More fibres while the next are mispredicted; more points while the series is cut off."""
        while self.error > tol:
            cells, used, count = len(self.points) - 1, len(self.anchors), _TESTS + len(lines.hard)
            tests = [at for at in lines.queue[: used + count] if at not in self.anchors][:count]
            loosest = np.abs(self.core).sum(axis=1).argmax()
            rows = [*self.rows, loosest, 3 * cells // 8][: 1 + cells]
            values = yield tests, self.points[rows]
            anchors = self.anchors + tests
            weights = chebyshev_weights(len(self.points))
            at_own = cardinal_basis(lines.points[anchors, self.at], self.points, weights).T
            own = self.matrix[:, 1:].reshape(cells + 1, used, values.shape[2])
            fibres = np.hstack([own, np.tensordot(self.core, values[: len(self.rows)], 1)])
            # An anchor is a sample between the points, and costs nothing.
            misses = np.abs(np.einsum("ak,kao->ao", at_own, fibres) - lines.values[anchors])
            misses[used:] = np.maximum(misses[used:], np.abs(fibres[rows, used:] - values).max(0))
            misses = (misses / np.abs(fibres).max(axis=0).clip(1)).max(axis=1)
            rough = max(self.tails[cells - max(1, cells // 8)], misses[:used].max(initial=0))
            self.error, worst = max(rough, misses.max()), anchors[misses.argmax()]
            if self.error <= tol:
                return
            if cells and misses[used:].max(initial=0) > max(tol, 4 * rough):
                column = (yield [worst], self.points)[:, 0]
                self.matrix, self.anchors = np.hstack([self.matrix, column]), [*self.anchors, worst]
            elif cells < lines.most_cells:
                yield from self._doubled()
            else:
                return
            self.rows, self.core = with_pivots(self.matrix, self.rows, max(tol / 4, rough / 64))
            sizes = np.abs(self.matrix).max(axis=0).clip(1) * (len(self.points) - 1)
            series = (np.abs(scipy.fft.dct(self.matrix, 1, axis=0)) / sizes).max(axis=1)
            # Entry `d` bounds what degree `d` leaves out. Rounding does not add up.
            sums = (series - lines.grid.epsilon).clip(0)[::-1].cumsum()[::-1]
            self.tails = np.append(sums[1:], 0)

    def _doubled(self) -> Generator[Request, Values, None]:
        if len(self.points) == 1:
            self.points = self.box.points(self.at, np.linspace(0, 1, 9))
            self.matrix, self.rows = np.ones((9, 1)), [4]
            return
        points = self.box.points(self.at, np.linspace(0, 1, 2 * len(self.points) - 1))
        new = (yield self.anchors, points[1::2]).reshape(len(points) // 2, -1)
        matrix = np.ones((len(points), self.matrix.shape[1]), np.result_type(self.matrix, new))
        matrix[::2], matrix[1::2, 1:] = self.matrix, new
        self.points, self.matrix, self.rows = points, matrix, [2 * row for row in self.rows]

    def factor(self, count: int, tol: float, most: int) -> Factor:
        """From the first `count` of its points, at the lowest degree that is within `tol`."""
        degree = min(int((self.tails > tol).sum()), most - 1) * (count > 1)
        nodes = self.box.points(self.at, np.linspace(0 if degree else 0.5, 1, degree + 1))
        weights = chebyshev_weights(len(self.points))
        core = with_pivots(self.matrix, self.rows[:count], np.inf)[1]
        to_nodes = cardinal_basis(nodes, self.points, weights).T @ core
        return Factor(nodes, chebyshev_weights(len(nodes)), np.arange(count), to_nodes.__matmul__)


def along(grid: FunctionGrid, points: np.ndarray, requests: dict[int, Request]) -> Iterator[Any]:
    """Each variable's samples, `(coordinates, anchors, outputs)`. They are taken in few batches."""
    tables, count = [], 0
    for left, (at, (anchors, x)) in zip(range(len(requests), 0, -1), requests.items(), strict=True):
        tables.append(np.repeat(points[None, anchors], len(x), axis=0))
        tables[-1][..., at], count = x[:, None], count + tables[-1].size
        if count > CHUNK_NUMBERS or left == 1:
            values = finite(grid, np.vstack([t.reshape(-1, t.shape[2]) for t in tables]))
            parts = np.split(values, np.cumsum([t[..., 0].size for t in tables]))
            for table, part in zip(tables, parts, strict=False):
                yield part.reshape(*table.shape[:2], grid.outputs)
            tables, count = [], 0


def finite(grid: FunctionGrid, points: Inexact[np.ndarray, "m n"]) -> Values:
    if np.isnan(values := grid.anywhere(points)).any():
        raise NotFiniteError
    return values


def slopes(grid: FunctionGrid, box: Box) -> np.ndarray:
    """The change from end to end of each variable, through the first sample."""
    anchor = np.column_stack(grid.at_hand()[0])[:1]
    requests = {at: ([0], box.points(at, np.arange(2))) for at in range(len(box.bounds))}
    changes = np.array([ends[1, 0] - ends[0, 0] for ends in along(grid, anchor, requests)])
    return np.real(changes[:, np.abs(changes).sum(axis=0).argmax()])


class Lines:
    """All variables. Their anchors are the hard points, two corners, and the random samples.

    Attributes:
        hard: first the corners where the function should be lowest and highest, then the others.
        places, table: each variable's points for the cross; and the same, padded with zeros.
    """

    def __init__(self, grid: FunctionGrid, box: Box, options: Options, most_cells: int) -> None:
        self.grid, self.options, self.most_cells = grid, options, most_cells
        # Without the bend, a polynomial keeps its degree.
        self.lines = [Line(box._replace(bend=1), at) for at in range(len(box.bounds))]
        points, self.values = grid.at_hand()
        self.points, is_rising = np.column_stack(points), slopes(grid, box) > 0
        self.queue, self.hard = list(range(len(self.points))), self.points[:0]
        self.through([*box.rows(np.array([~is_rising, is_rising]) * 1), *grid.hard_points])

    def sample(self, table: IndexTable) -> Values:
        return finite(self.grid, self.table[np.arange(len(self.lines)), table])

    def candidate(self, cores: Sequence[Core], order: np.ndarray, tol: float) -> Candidate:
        counts = (cores[at].shape[1] for at in np.argsort(order))
        pairs = zip(self.lines, counts, strict=True)
        factors = [line.factor(k, tol, self.options.most_nodes(line.at)) for line, k in pairs]
        model = value_train(factors, cores, order)
        return Candidate(model, "cross", "tensor-train", is_pole_free=True)

    def through(self, points: Iterable[np.ndarray]) -> None:
        """The fibres through these points are tested from now on."""
        new = np.vstack([*points])
        self.values = np.vstack([self.values, finite(self.grid, new)])
        self.queue[:0] = range(len(self.points), len(self.values))
        self.points, self.hard = (np.vstack([old, new]) for old in (self.points, self.hard))
        for line in self.lines:
            line.error = np.inf

    def refine(self, tol: float) -> float:
        """The sum of the errors left. Cheap steps go first, and each leaves the cross some room."""
        tasks = [line.refined(self, tol) for line in self.lines]
        requests = {at: asked for at, task in enumerate(tasks) if (asked := next(task, None))}
        while requests:
            costs = {at: len(anchors) * len(x) for at, (anchors, x) in requests.items()}
            order = sorted(costs, key=costs.__getitem__)
            spent = np.cumsum([costs[at] for at in order]) * (self.grid.is_recorded * 3 / 2)
            granted = {at: requests[at] for at in order[: (spent < self.grid.affordable).sum()]}
            requests = {}
            for at, values in zip(granted, along(self.grid, self.points, granted), strict=True):
                with contextlib.suppress(StopIteration):
                    requests[at] = tasks[at].send(values)
        self.places = [line.points[line.rows] for line in self.lines]
        most = max(map(len, self.places))
        self.table = np.array([padded_to(own, most) for own in self.places])
        return sum(line.error for line in self.lines)
