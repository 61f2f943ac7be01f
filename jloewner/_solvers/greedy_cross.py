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
Matrix = Inexact[np.ndarray, "rows columns"]
# A core of this rank takes some hundred thousand samples. Several outputs make it cheaper.
MOST_RANK = 128
# The worst points that each core is tested at, in one sweep.
_PROBES = 4


def with_pivots(matrix: Matrix, rows: list[int], tol: float) -> tuple[list[int], Matrix]:
    """More rows, until their combinations give all others to `tol`; and those combinations."""
    # Far above the peak, a column's rounding would hide the others' directions.
    matrix = matrix / np.abs(matrix).max(axis=0).clip(1)
    span, triangle = thin_qr(matrix[rows].conj().T)
    misses, more = matrix - (within := matrix @ span) @ span.conj().T, list(rows)
    misses[rows] = 0
    # A row that only rounding sets apart, as a symmetry gives them, would make the others huge.
    tol = max(tol, 4 * epsilon_of(matrix) * squares(matrix).sum(axis=1).max() ** 0.5)
    while len(more) < min(*matrix.shape, 4 * MOST_RANK) and np.abs(misses).max() > tol:
        more.append(at := int(squares(misses).sum(axis=1).argmax()))
        misses -= np.outer(misses @ misses[at].conj() / squares(misses[at]).sum(), misses[at])
        misses[at] = 0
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
        self.sample, self.pool, self.values = sample, pool, sample(pool)
        start = pool[np.abs(self.values).max(axis=1).argmax()]
        self.tails, self.errors = [start[None]] * len(start), np.full(len(pool), np.inf)
        self.pivots = [np.array([[0], [place]]) for place in start]
        self.slabs = [self.values[:0, None, None]] * len(start)
        self.cores: list[Core] = []

    @property
    def size(self) -> int:
        return sum(slab.size for slab in self.slabs)

    @property
    def is_full(self) -> bool:
        return max(map(len, self.tails)) == MOST_RANK or max(map(len, self.slabs)) == 4 * MOST_RANK

    def step(self, counts: Sequence[int], fresh: IndexTable, tol: float) -> None:
        """A sweep, and a test at `fresh` points. The `counts` of nodes may have grown."""
        probes = self.pool[:_PROBES][self.errors[:_PROBES] > tol]
        self.cores = self._sweep(counts, probes, tol)
        pool, first = np.unique(np.vstack([self.pool, fresh]), axis=0, return_index=True)
        values, states = np.vstack([self.values, self.sample(fresh)])[first], np.ones((1, 1))
        for core, places in zip(self.cores, pool.T, strict=True):
            states = np.tensordot(states, core, 1)[np.arange(len(states)), places]
        errors = (np.abs(states - values) / np.abs(values).clip(1)).max(axis=1)
        worst = np.argsort(-errors)[: 16 * _PROBES]
        self.pool, self.values, self.errors = pool[worst], values[worst], errors[worst]

    def _sweep(self, counts: Sequence[int], probes: IndexTable, tol: float) -> list[Core]:
        cores, heads = [], 0 * self.tails[0][:1]
        for at, count in enumerate(counts[:-1]):
            if count == 1:
                rows, core = list(range(len(heads))), np.eye(len(heads))
                self.tails[at] = self.tails[max(0, at - 1)]
            else:
                rows = (self.pivots[at][0] * count + self.pivots[at][1]).tolist()
                rows, core = with_pivots(self._slab(at, heads, count), rows, tol)
                is_new = (probes[:, None] != self.tails[at])[..., at + 1 :].any(axis=2).all(axis=1)
                if (
                    len(new := probes[is_new])
                    and len(rows) < len(core)
                    and len(self.tails[at]) < MOST_RANK
                ):
                    own = np.arange(len(heads)) * count + new[:, at, None]
                    head, place = np.divmod(np.hstack([own, [rows] * len(new)]), count)
                    values = self._at(at, heads[head], place, new[:, None])
                    misses = np.abs(values[:, : len(heads)] - core[own] @ values[:, len(heads) :])
                    if misses.max() > tol * max(1, np.abs(values).max()):
                        tail = new[misses.max(axis=(1, 2)).argmax()]
                        self.tails[at] = np.vstack([self.tails[at], tail])
                        rows, core = with_pivots(self._slab(at, heads, count), rows, tol)
            cores.append(core.reshape(len(heads), count, -1))
            head, place = self.pivots[at] = np.array(np.divmod(rows, count))
            heads = heads[head]
            heads[:, at] = place
        last = self._slab(len(cores), heads, counts[-1])
        return [*cores, last.reshape(len(heads), counts[-1], -1)]

    def _slab(self, at: int, heads: IndexTable, count: int) -> Matrix:
        """A row per head and node, a column per tail and output. Only what is new is sampled."""
        is_new = np.ones(shape := (len(heads), count, len(self.tails[at])), bool)
        is_new[tuple(map(slice, self.slabs[at].shape[:3]))] = False
        if is_new.any():
            slab, (head, place, tail) = padded_to(self.slabs[at], *shape), np.nonzero(is_new)
            values = self._at(at, heads[head], place, self.tails[at][tail])
            self.slabs[at] = slab = slab.astype(np.result_type(slab, values), copy=False)
            slab[is_new] = values
        return self.slabs[at].reshape(len(heads) * count, -1)

    def _at(self, at: int, heads: np.ndarray, places: np.ndarray, tails: np.ndarray) -> np.ndarray:
        table = np.where(np.arange(len(self.tails)) < at, heads, tails)
        table[..., at] = places
        return self.sample(table.reshape(-1, len(self.tails))).reshape(*places.shape, -1)


def leaning(draws: IndexTable, ends: IndexTable, random: np.random.Generator) -> IndexTable:
    """Every other one becomes a corner, somewhere between the two `ends`.

    Sums over many variables concentrate, so random points miss a function's extremes.
    """
    # Steps of the golden ratio spread any first few leanings. They crowd to the extremes.
    shares = np.sin((np.arange(1, len(draws) + 1) * 0.618 + 0.5) % 1 * np.pi / 2) ** 2
    draws[1::2] = np.where(random.random(draws.shape) < shares[:, None], *ends)[: len(draws) // 2]
    return draws
