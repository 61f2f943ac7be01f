"""The greedy cross: a tensor train whose ranks grow one pivot at a time, where its error is.

For samples that are expensive. The heads are nested, so at any point the train's error is a sum of
one residual per core, and `rank` samples measure each. A core that misses takes that point as a
tail, and its worst row as a head. Almost every sample ends up in a core, `rank^2 * nodes` in each.
After Savostyanov (2014), but with whole points as tails, which see distant variables interact.

All cores work at once, as in Dolgov and Savostyanov's parallel cross, so a round takes one batch. A
tail that is found in one round is sampled in the next, and the head that it gives in the third.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from .._kernels.arrays import epsilon_of, squares
from .._kernels.linalg import solve_upper, thin_qr
from .._kernels.placement import CHUNK_NUMBERS, padded_to
from .._kernels.train import Core

IndexTable = Int[np.ndarray, "count n"]
Unfolding = Inexact[np.ndarray, "rows columns"]
# A core of this rank takes some hundred thousand samples. Several outputs make it cheaper.
MOST_RANK = 128
# Each core is tested in a round at so many of the worst points, among those that are not its tails.
_PROBES = 3
_SUSPECTS = 16
# The worst points that are remembered from round to round.
_POOL_SIZE = 256
# With several outputs a tail gives several columns, so there can be more heads than tails.
_MOST_HEADS = 4 * MOST_RANK


class Demand(NamedTuple):
    """Some points, one per row, and what is to be done with their rows of outputs."""

    points: np.ndarray
    receive: Callable[[np.ndarray], None]


def serve(demands: Iterable[Demand], sample: Callable[[np.ndarray], np.ndarray]) -> None:
    """In one batch, unless that would fill the memory."""
    for batch in _batches(demands):
        values = sample(np.vstack([demand.points for demand in batch]))
        ends = np.cumsum([len(demand.points) for demand in batch])
        for demand, own in zip(batch, np.split(values, ends[:-1]), strict=True):
            demand.receive(own)


def _batches(demands: Iterable[Demand]) -> Iterator[list[Demand]]:
    batch = []
    numbers = 0
    for demand in demands:
        batch.append(demand)
        numbers += demand.points.size
        if numbers > CHUNK_NUMBERS:
            yield batch
            batch = []
            numbers = 0
    if numbers:
        yield batch


def with_pivots(matrix: Unfolding, rows: list[int], tol: float) -> tuple[list[int], Unfolding]:
    """More rows, until their combinations give all others to `tol`; and those combinations."""
    # Far above the peak, a column's rounding would hide the others' directions.
    matrix = matrix / np.abs(matrix).max(axis=0).clip(1)
    span, triangle = thin_qr(matrix[rows].conj().T)
    within = matrix @ span
    misses = matrix - within @ span.conj().T
    misses[rows] = 0
    # A row that only rounding sets apart, as a symmetry gives them, would make the others huge.
    longest_row = squares(matrix).sum(axis=1).max() ** 0.5
    tol = max(tol, 4 * epsilon_of(matrix) * longest_row)
    more = list(rows)
    while len(more) < min(*matrix.shape, _MOST_HEADS) and np.abs(misses).max() > tol:
        worst = int(squares(misses).sum(axis=1).argmax())
        more.append(worst)
        multiples = misses @ misses[worst].conj() / squares(misses[worst]).sum()
        misses -= np.outer(multiples, misses[worst])
        misses[worst] = 0
    if len(more) > len(rows):
        return with_pivots(matrix, more, np.inf)
    return rows, solve_upper(triangle, within.conj().T).conj().T


def at_pivots(core_rows: np.ndarray, values: np.ndarray, known: int) -> np.ndarray:
    """Columns at all pivots, from their `values` at some rows of a core. Batches lead.

    Those rows start with the `known` pivots. Pivots that were found since are fitted to the others.
    """
    at_known = values[..., :known, :]
    rest = values - core_rows[..., :known] @ at_known
    return np.concatenate([at_known, np.linalg.pinv(core_rows[..., known:]) @ rest], axis=-2)


class _WorstProbe(NamedTuple):
    """The probe that a core missed most, and the head and node of the row where it did."""

    size: float
    probe: IndexTable
    row: Int[np.ndarray, "2 1"]


class _Slab:
    """One variable's samples: a row per head and node, a column per tail and output.

    Attributes:
        pivots: the head and the node of each pivot row.
        core: the map from the pivot rows to all.
    """

    def __init__(self, at: int, start: Int[np.ndarray, " n"], outputs: int) -> None:
        self.at = at
        self.tails = start[None]
        self.pivots = np.array([[0], [start[at]]])
        self.values = np.zeros((0, 1, 1, outputs))
        self.core = np.ones((1, 1))
        self.miss = _WorstProbe(0.0, self.tails, self.pivots)

    @property
    def is_last(self) -> bool:
        return self.at == self.tails.shape[1] - 1

    @property
    def matrix(self) -> Unfolding:
        return self.values.reshape(len(self.values) * self.values.shape[1], -1)

    @property
    def rows(self) -> list[int]:
        head, place = self.pivots
        return (head * self.values.shape[1] + place).tolist()

    def demand(self, heads: IndexTable, count: int, probes: IndexTable, tol: float) -> Demand:
        """The entries that are new, and some rows with each probe as the tail."""
        tails = self.tails
        common = self.pivots
        if self.miss.size > tol:
            tails = np.vstack([tails, self.miss.probe])
            # This row stands in for the pivot that the new tail will give.
            common = np.hstack([common, self.miss.row])
        is_new = np.ones((len(heads), count, len(tails)), bool)
        is_new[tuple(map(slice, self.values.shape[:3]))] = False
        head, place, tail = np.nonzero(is_new)
        entries = self._table(heads[head], place, tails[tail])

        differs = (probes[:, None] != tails)[..., self.at + 1 :].any(axis=2)
        can_grow = common.shape[1] < len(heads) * count and len(tails) < MOST_RANK
        probes = probes[differs.all(axis=1) & can_grow][:_PROBES]
        own_rows = np.arange(len(heads)) * count + probes[:, self.at, None]
        rows = np.hstack([np.tile(common[0] * count + common[1], (len(probes), 1)), own_rows])
        tests = self._table(heads[rows // count], rows % count, probes[:, None])

        def receive(values: np.ndarray) -> None:
            slab = padded_to(self.values, *is_new.shape)
            self.values = slab.astype(np.result_type(slab, values), copy=False)
            self.values[is_new] = values[: len(entries)]
            self.tails = tails
            if not self.is_last:
                self._adopt(probes, rows, values[len(entries) :], tol)

        return Demand(np.vstack([entries, tests]), receive)

    def _adopt(self, probes: IndexTable, rows: np.ndarray, values: np.ndarray, tol: float) -> None:
        """More pivots. Then, with each probe as the tail: do they give its `values` at `rows`?"""
        count = self.values.shape[1]
        known = self.pivots.shape[1]
        pivot_rows, self.core = with_pivots(self.matrix, self.rows, tol)
        self.pivots = np.array(np.divmod(pivot_rows, count))
        self.miss = self.miss._replace(size=0.0)
        if len(probes):
            values = values.reshape(*rows.shape, -1)
            predicted = self.core[rows] @ at_pivots(self.core[rows], values, known)
            misses = np.abs(predicted - values).max(axis=2) / max(1, np.abs(values).max())
            misses[:, :known] = 0
            probe, worst = np.unravel_index(misses.argmax(), misses.shape)
            row = np.array(np.divmod(rows[probe, [worst]], count))
            self.miss = _WorstProbe(misses.max(), probes[[probe]], row)

    def core_of_rank(self, rank: int) -> Core:
        """From the first pivots. The next variable may not have been sampled at the others yet."""
        if len(self.values) == 0:
            return np.eye(rank)[:, None]
        core = self.core
        if rank < core.shape[1]:
            _, core = with_pivots(self.matrix, self.rows[:rank], np.inf)
        return core.reshape(*self.values.shape[:2], rank)

    def _table(self, heads: np.ndarray, places: np.ndarray, tails: np.ndarray) -> IndexTable:
        count = self.tails.shape[1]
        table = np.where(np.arange(count) < self.at, heads, tails)
        table[..., self.at] = places
        return table.reshape(-1, count)


class GreedyCross:
    """Points are rows of node indices. It starts from the largest of the `values` at the `pool`.

    Attributes:
        cores: the latest whole train.
        pool, errors: the points where it is worst, and by how much.
    """

    def __init__(self, pool: IndexTable, values: np.ndarray) -> None:
        self.pool = pool
        self.values = values
        self.errors = np.full(len(pool), np.inf)
        start = pool[np.abs(values).max(axis=1).argmax()]
        self.slabs = [_Slab(at, start, values.shape[1]) for at in range(len(start))]
        self.cores: list[Core] = []

    @property
    def size(self) -> int:
        return sum(slab.values.size + slab.pivots.shape[1] for slab in self.slabs)

    @property
    def largest_miss(self) -> float:
        """At a lower tolerance, the next round takes another tail."""
        return max(slab.miss.size for slab in self.slabs)

    @property
    def is_full(self) -> bool:
        most_tails = max(len(slab.tails) for slab in self.slabs)
        most_heads = max(len(slab.values) for slab in self.slabs)
        return most_tails == MOST_RANK or most_heads == _MOST_HEADS

    def demands(self, counts: Sequence[int], fresh: IndexTable, tol: float) -> Iterator[Demand]:
        """One round, with a test at `fresh` points. The `counts` of nodes may have grown."""
        probes = self.pool[self.errors > tol][:_SUSPECTS]
        heads = np.zeros_like(self.pool[:1])
        for at, slab in enumerate(self.slabs):
            if counts[at] > 1 or slab.is_last:
                yield slab.demand(heads, counts[at], probes, tol)
            else:
                # An idle variable passes the heads on.
                slab.pivots = np.array(np.divmod(np.arange(len(heads)), 1))
                slab.tails = self.slabs[max(0, at - 1)].tails
            head, place = slab.pivots
            heads = heads[head]
            heads[:, at] = place
        yield Demand(fresh, lambda values: self._test(fresh, values))

    def _test(self, fresh: IndexTable, values: np.ndarray) -> None:
        cores = [self.slabs[-1].values[:, :, 0]]
        for slab in reversed(self.slabs[:-1]):
            cores.append(slab.core_of_rank(len(cores[-1])))
        self.cores = cores[::-1]
        pool, first = np.unique(np.vstack([self.pool, fresh]), axis=0, return_index=True)
        values = np.vstack([self.values, values])[first]
        predicted = _train_at(self.cores, pool)
        errors = (np.abs(predicted - values) / np.abs(values).clip(1)).max(axis=1)
        worst = np.argsort(-errors)[:_POOL_SIZE]
        self.pool = pool[worst]
        self.values = values[worst]
        self.errors = errors[worst]


def _train_at(cores: Sequence[Core], table: IndexTable) -> Inexact[np.ndarray, "count outputs"]:
    states = np.ones((1, 1))
    for core, places in zip(cores, table.T, strict=True):
        states = np.tensordot(states, core, 1)[np.arange(len(states)), places]
    return states


def leaning(draws: IndexTable, ends: IndexTable, random: np.random.Generator) -> IndexTable:
    """Every other one becomes a corner, somewhere between the two `ends`.

    Sums over many variables concentrate, so random points miss a function's extremes.
    """
    # Steps of the golden ratio spread any first few leanings. They crowd to the extremes.
    steps = (np.arange(1, len(draws) + 1) * 0.618 + 0.5) % 1
    shares = np.sin(steps * np.pi / 2) ** 2
    one_end, other_end = ends
    corners = np.where(random.random(draws.shape) < shares[:, None], one_end, other_end)
    draws[1::2] = corners[: len(draws) // 2]

    return draws
