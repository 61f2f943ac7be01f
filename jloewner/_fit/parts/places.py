"""What the crosses share: the places that they sample, and the order of the variables."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csgraph, csr_array

from ..._data.samples.grid import Grid
from ..._kernels.arrays import or_one
from ..._kernels.train import Core
from ..._solvers.cross import value_train
from ..._solvers.greedy_cross import IndexTable, leaning
from ..goal import Goal
from ..proposals import Candidate, RatedFactor
from .choices import candidate_of
from .fibres import ResolvedFibres
from .variables import Variables, extremes

Order = Int[np.ndarray, " n"]
# A chain of pairs needs no higher rank, if the train has its order.
RANK_IN_ORDER = 5
# Two variables interact if their mixed difference is over this share of the largest.
_STRONG = 1e-3


class FixedFactors:
    """Factors that were chosen on a grid, with the methods of `ResolvedFibres`."""

    def __init__(self, grid: Grid, variables: Variables, chosen: Sequence[RatedFactor]) -> None:
        self.grid = grid
        self.chosen = chosen
        self.places = grid.coordinates([each.factor.places for each in chosen])
        self.hard = np.column_stack(grid.coordinates(list(extremes(variables).T)))
        self.through(grid.hard_points)

    def through(self, points: Iterable[np.ndarray]) -> None:
        self.hard = np.vstack([self.hard, *points])

    def refine(self, tol: float) -> float:
        return max(each.error for each in self.chosen)

    def sample(self, table: IndexTable) -> np.ndarray:
        pairs = zip(self.chosen, table.T, strict=True)
        return self.grid.at([each.factor.places[index] for each, index in pairs])

    def candidate(self, cores: Sequence[Core], order: Order, tol: float) -> Candidate:
        model = value_train([each.factor for each in self.chosen], cores, order)
        return candidate_of(model, self.chosen, "cross", "tensor-train")


Space = ResolvedFibres | FixedFactors


def finest_tol(grid: Grid, goal: Goal) -> float:
    """Below this, a rank or a node would only fit rounding or noise."""
    return max(8 * goal.noise, 4 * grid.epsilon, goal.epsilon / 8)


def drawn(space: Space, count: int, random: np.random.Generator) -> IndexTable:
    """The places nearest to the hard points, and `count` others."""
    pairs = zip(space.places, space.hard.T, strict=True)
    hard = np.column_stack([np.abs(own[:, None] - x).argmin(axis=0) for own, x in pairs])
    draws = random.integers(list(map(len, space.places)), size=(count, hard.shape[1]))
    return np.vstack([hard, leaning(draws, hard[:2], random)])


def suited_order(space: Space, draws: IndexTable) -> Order:
    """Variables that interact become neighbours, if that halves their distances."""
    count = len(space.places)
    is_active = np.array([len(own) > 1 for own in space.places])
    first, second = np.nonzero(np.triu(np.outer(is_active, is_active), 1))
    strengths = _interactions(space, draws, first, second)
    is_strong = strengths > strengths.max() * _STRONG
    edges = np.array([first, second], np.int32)[:, is_strong]
    graph = csr_array((strengths[is_strong], edges), (count, count))
    strongest_tree = csgraph.minimum_spanning_tree(-graph)

    def length(order: Order) -> float:
        places = np.argsort(order)
        return float(strengths @ np.abs(places[first] - places[second]))

    given = np.arange(count)
    other = min(map(csgraph.reverse_cuthill_mckee, (graph, strongest_tree)), key=length)
    return other if 2 * length(other) < length(given) else given


def _interactions(
    space: Space, draws: IndexTable, first: np.ndarray, second: np.ndarray
) -> Float[np.ndarray, " pairs"]:
    """Mixed differences. Neither the terms of a sum nor the factors of a product interact."""
    counts = np.array([len(own) for own in space.places])
    base = draws[np.abs(space.sample(draws)).max(axis=1).argmax()]
    moves = np.diag((base + 1) % counts - base)
    f = space.sample(base[None])
    single = space.sample(base + moves)
    both = space.sample(base + moves[first] + moves[second])
    from_sum = np.abs(both - single[first] - single[second] + f)
    from_product = np.abs(both - single[first] * single[second] / or_one(f))
    return np.minimum(from_sum, from_product).max(axis=1)
