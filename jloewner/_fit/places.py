"""The places that a cross samples in each variable, and the order of the variables."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Int
from scipy.sparse import csgraph, csr_array

from .._data.samples.grid import Grid
from .._kernels.arrays import or_one
from .._kernels.train import Core
from .._solvers.cross import value_train
from .._solvers.greedy_cross import IndexTable, leaning
from .factors import Estimated, with_factors
from .fibres import Lines
from .search import PROMISING, Candidate
from .variables import Variables, extremes

Order = Int[np.ndarray, " n"]


class Fixed:
    """Factors that were chosen on a grid, with the methods of `Lines`."""

    def __init__(self, grid: Grid, variables: Variables, chosen: Sequence[Estimated]) -> None:
        self.grid, self.chosen = grid, chosen
        self.places = grid.coordinates([each.factor.places for each in chosen])
        self.hard = np.column_stack(grid.coordinates(list(extremes(variables).T)))
        self.through(grid.hard_points)

    def through(self, points: Iterable[np.ndarray]) -> None:
        self.hard = np.vstack([self.hard, *points])

    def refine(self, tol: float) -> float:
        return max(each.error for each in self.chosen)

    def sample(self, table: IndexTable) -> np.ndarray:
        return self.grid.at([c.factor.places[i] for c, i in zip(self.chosen, table.T, strict=True)])

    def candidate(self, cores: Sequence[Core], order: Order, tol: float) -> Candidate:
        model = value_train([each.factor for each in self.chosen], cores, order)
        return with_factors(model, self.chosen, "cross", "tensor-train")


def drawn(space: Lines | Fixed, count: int, random: np.random.Generator) -> IndexTable:
    """The places nearest to the hard points, and `count` others."""
    pairs = zip(space.places, space.hard.T, strict=True)
    hard = np.column_stack([np.abs(own[:, None] - x).argmin(axis=0) for own, x in pairs])
    draws = random.integers(list(map(len, space.places)), size=(count, hard.shape[1]))
    return np.vstack([hard, leaning(draws, hard[:2], random)])


def suited_order(space: Lines | Fixed, draws: IndexTable) -> Order:
    """Variables that interact become neighbours, if that halves their distances."""
    counts = np.array([len(own) for own in space.places])
    base = draws[np.abs(space.sample(draws)).max(axis=1).argmax()]
    moves = np.diag((base + 1) % counts - base)
    first, second = pairs = np.nonzero(np.triu(np.outer(counts > 1, counts > 1), 1))
    f, single = space.sample(base[None]), space.sample(base + moves)
    both, a, b = space.sample(base + moves[first] + moves[second]), single[first], single[second]
    # Mixed differences. Neither the terms of a sum nor the factors of a product interact.
    mixed = np.minimum(np.abs(both - a - b + f), np.abs(both - a * b / or_one(f))).max(axis=1)
    is_strong = mixed > mixed.max() * PROMISING
    graph = csr_array((mixed[is_strong], np.array(pairs, np.int32)[:, is_strong]), moves.shape)
    graphs = graph, csgraph.minimum_spanning_tree(-graph)
    orders = [np.arange(len(base)), *map(csgraph.reverse_cuthill_mckee, graphs)]
    lengths = [mixed @ np.abs(at[first] - at[second]) for at in map(np.argsort, orders)]
    return orders[np.argmin(np.multiply(lengths, [1, 2, 2]))]
