"""What the crosses share: the places that they sample, and the order of the variables."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csgraph, csr_array

from ..._data.samples.grid import Grid
from ..._kernels.arrays import or_one
from ..._kernels.train import Core
from ..._solvers.cross import value_train
from ..._solvers.greedy_cross import Demand, IndexTable, leaning, serve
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
        self.error = max(each.error for each in chosen)
        self.places = grid.coordinates([each.factor.places for each in chosen])
        self.hard = np.column_stack(grid.coordinates(list(extremes(variables).T)))
        self.ridges = np.zeros((len(chosen), 0, len(chosen)))
        self.through(grid.hard_points)

    def through(self, points: Iterable[np.ndarray]) -> None:
        self.hard = np.vstack([self.hard, *points])

    def advance(self, tol: float, others: Iterable[Demand]) -> bool:
        serve(others, self.sample)
        return False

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


def drawn(
    space: Space, count: int, random: np.random.Generator, *, latest: float = 0
) -> IndexTable:
    """The places nearest to the hard points, and `count` others: half on ridges, if any.

    Of the random coordinates, the share `latest` takes its variable's last place.
    """
    hard = nearest_places(space, space.hard)
    counts = np.array([len(own) for own in space.places])
    draws = random.integers(counts, size=(count, len(counts)))
    if latest:
        draws = np.where(random.random(draws.shape) < latest, counts - 1, draws)
    draws = leaning(draws, hard[:2], random)
    if space.ridges.size:
        on_ridges = random.choice(np.concatenate(space.ridges), count // 2)
        draws[count - count // 2 :] = nearest_places(space, on_ridges)
    return np.vstack([hard, draws])


def nearest_places(space: Space, points: np.ndarray) -> IndexTable:
    pairs = zip(space.places, points.T, strict=True)
    return np.column_stack([np.abs(own[:, None] - x).argmin(axis=0) for own, x in pairs])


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
    others = (base + 1) % counts
    if space.ridges.size:
        # Far from a lone peak, every difference vanishes.
        others = np.array(list(map(_neighbour, space.places, base)))
    moves = np.diag(others - base)
    table = np.vstack([base, base + moves, base + moves[first] + moves[second]])
    f, single, both = np.split(space.sample(table), [1, 1 + len(moves)])
    from_sum = np.abs(both - single[first] - single[second] + f)
    from_product = np.abs(both - single[first] * single[second] / or_one(f))
    return np.minimum(from_sum, from_product).max(axis=1)


def _neighbour(places: np.ndarray, at: int) -> int:
    distances = np.abs(places - places[at])
    distances[at] = np.inf
    return int(distances.argmin())
