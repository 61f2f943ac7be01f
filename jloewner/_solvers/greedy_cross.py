"""The greedy cross: a tensor train whose ranks grow one pivot at a time, where its error is.

For samples that are expensive. The heads are nested, so at any point the train's error is a sum of
one residual per core, and `rank` samples measure each. A core that misses takes that point as a
tail, and its worst row as a head. Almost every sample ends up in a core, `rank^2 * nodes` in each.
After Savostyanov (2014), but with whole points as tails, which see distant variables interact.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Inexact, Int

from .._kernels.arrays import epsilon_of, squares
from .._kernels.linalg import solve_upper, thin_qr
from .._kernels.placement import padded_to
from .._kernels.train import Core

IndexTable = Int[np.ndarray, "count n"]
Unfolding = Inexact[np.ndarray, "rows columns"]
# A core of this rank takes some hundred thousand samples. Several outputs make it cheaper.
MOST_RANK = 128
# The worst points that each core is tested at, in one sweep.
_PROBES = 4
# The worst points that are remembered from sweep to sweep.
_POOL_SIZE = 16 * _PROBES
# With several outputs a tail gives several columns, so there can be more heads than tails.
_MOST_HEADS = 4 * MOST_RANK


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


class GreedyCross:
    """`sample` maps a table of node indices to rows of outputs. The `pool` holds a start.

    Attributes:
        cores: the latest whole train. It outlives an exception from `sample`.
        pool, errors: the points where it is worst, and by how much.
    """

    def __init__(self, sample: Callable[[IndexTable], np.ndarray], pool: IndexTable) -> None:
        self.sample = sample
        self.pool = pool
        self.values = sample(pool)
        self.errors = np.full(len(pool), np.inf)
        start = pool[np.abs(self.values).max(axis=1).argmax()]
        self.tails = [start[None]] * len(start)
        # For each variable, the head and the node of each of its pivot rows.
        self.pivots = [np.array([[0], [place]]) for place in start]
        self.slabs = [self.values[:0, None, None]] * len(start)
        self.cores: list[Core] = []

    @property
    def size(self) -> int:
        return sum(slab.size for slab in self.slabs)

    @property
    def is_full(self) -> bool:
        most_tails = max(len(tails) for tails in self.tails)
        most_heads = max(len(slab) for slab in self.slabs)
        return most_tails == MOST_RANK or most_heads == _MOST_HEADS

    def step(self, counts: Sequence[int], fresh: IndexTable, tol: float) -> None:
        """A sweep, and a test at `fresh` points. The `counts` of nodes may have grown."""
        probes = self.pool[:_PROBES][self.errors[:_PROBES] > tol]
        self.cores = self._sweep(counts, probes, tol)
        pool, first = np.unique(np.vstack([self.pool, fresh]), axis=0, return_index=True)
        values = np.vstack([self.values, self.sample(fresh)])[first]
        predicted = _train_at(self.cores, pool)
        errors = (np.abs(predicted - values) / np.abs(values).clip(1)).max(axis=1)
        worst = np.argsort(-errors)[:_POOL_SIZE]
        self.pool = pool[worst]
        self.values = values[worst]
        self.errors = errors[worst]

    def _sweep(self, counts: Sequence[int], probes: IndexTable, tol: float) -> list[Core]:
        cores = []
        heads = np.zeros_like(self.tails[0][:1])
        for at, count in enumerate(counts[:-1]):
            if count == 1:
                rows = list(range(len(heads)))
                core = np.eye(len(heads))
                self.tails[at] = self.tails[max(0, at - 1)]
            else:
                rows, core = self._core(at, heads, count, probes=probes, tol=tol)
            cores.append(core.reshape(len(heads), count, -1))
            self.pivots[at] = np.array(np.divmod(rows, count))
            head, place = self.pivots[at]
            heads = heads[head]
            heads[:, at] = place
        last = self._slab(len(cores), heads, counts[-1])
        return [*cores, last.reshape(len(heads), counts[-1], -1)]

    def _core(
        self, at: int, heads: IndexTable, count: int, *, probes: IndexTable, tol: float
    ) -> tuple[list[int], Unfolding]:
        """One variable's pivot rows and core. The probe that it misses most becomes a tail."""
        head, place = self.pivots[at]
        rows = (head * count + place).tolist()
        rows, core = with_pivots(self._slab(at, heads, count), rows, tol)
        differs = (probes[:, None] != self.tails[at])[..., at + 1 :].any(axis=2)
        new = probes[differs.all(axis=1)]
        can_grow = len(rows) < len(core) and len(self.tails[at]) < MOST_RANK
        if len(new) == 0 or not can_grow:
            return rows, core

        # With each probe as the tail: do the pivot rows give the rows at the probe's own node?
        own_rows = np.arange(len(heads)) * count + new[:, at, None]
        head, place = np.divmod(np.hstack([own_rows, [rows] * len(new)]), count)
        values = self._at(at, heads[head], place, new[:, None])
        predicted = core[own_rows] @ values[:, len(heads) :]
        misses = np.abs(values[:, : len(heads)] - predicted)
        if misses.max() > tol * max(1, np.abs(values).max()):
            tail = new[misses.max(axis=(1, 2)).argmax()]
            self.tails[at] = np.vstack([self.tails[at], tail])
            return with_pivots(self._slab(at, heads, count), rows, tol)
        return rows, core

    def _slab(self, at: int, heads: IndexTable, count: int) -> Unfolding:
        """A row per head and node, a column per tail and output. Only what is new is sampled."""
        shape = len(heads), count, len(self.tails[at])
        old_heads, old_count, old_tails = self.slabs[at].shape[:3]
        is_new = np.ones(shape, bool)
        is_new[:old_heads, :old_count, :old_tails] = False
        if is_new.any():
            slab = padded_to(self.slabs[at], *shape)
            head, place, tail = np.nonzero(is_new)
            values = self._at(at, heads[head], place, self.tails[at][tail])
            slab = slab.astype(np.result_type(slab, values), copy=False)
            self.slabs[at] = slab
            slab[is_new] = values
        return self.slabs[at].reshape(len(heads) * count, -1)

    def _at(self, at: int, heads: np.ndarray, places: np.ndarray, tails: np.ndarray) -> np.ndarray:
        table = np.where(np.arange(len(self.tails)) < at, heads, tails)
        table[..., at] = places
        return self.sample(table.reshape(-1, len(self.tails))).reshape(*places.shape, -1)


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
