"""A sparse grid on the chosen factors, for a few variables and above all for many outputs.

It gives way once its rate of convergence shows that another route would be cheaper.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._data.samples.grid import Grid
from ..._kernels.rounding import rounded_train
from ..._kernels.train import Core
from ..._solvers.cross import value_train
from ..._solvers.greedy_cross import IndexTable
from ..._solvers.sparse_grid import Hierarchy, SparseGrid, as_train, grown, hierarchy, open_sizes
from ..goal import Goal, Proposals
from ..parts.choices import NODE_MARGIN, candidate_of, choose_all
from ..parts.variables import many_fibres
from ..returned import output_basis

# The fibres whose principal directions are a variable's functions.
_FIBRES = 4
# The rank that a train is taken to need for each output, up to so many outputs.
_RANK_PER_OUTPUT = 24
_MOST_COUNTED_OUTPUTS = 4
# Fewer terms show no rate of convergence.
_LEAST_TERMS = 100


class _Pass(NamedTuple):
    terms: int
    estimate: float


def sparse_grid(grid: Grid, goal: Goal) -> Proposals[None]:
    chosen = choose_all(goal.choices, goal.sizing.error / NODE_MARGIN)
    factors = [each.factor for each in chosen]
    hierarchies = []
    places = []
    for at, factor in enumerate(factors):
        hierarchies.append(hierarchy(many_fibres(grid, at, _FIBRES).values[factor.places]))
        places.append(factor.places[hierarchies[-1].order])
    most = _most_terms(grid, [len(own) for own in places])

    def sample(levels: IndexTable) -> np.ndarray:
        return grid.at([own[level] for own, level in zip(places, levels.T, strict=True)])

    factors_error = max(each.error for each in chosen)
    terms = grown(None, np.zeros(0, int), hierarchies, sample)
    history = []
    aim = goal.target
    before = math.inf
    while True:
        sizes = open_sizes(terms, grid.peak)
        estimate = float(np.linalg.norm(sizes))
        history.append(_Pass(len(sizes), estimate))
        if estimate <= aim and len(history) > 2:
            model = value_train(factors, _cores(terms, hierarchies, aim / 100, goal))
            error, goal = yield candidate_of(model, chosen, "sparse grid", "tensor-train")
            if goal.is_met or error > before * 3 / 4 or error <= factors_error or not estimate:
                return
            before = error
            aim = estimate * min(0.5, goal.target / error * 3 / 4)
        elif not terms.is_open.any() or _terms_needed(history, aim) > most:
            return
        terms = grown(terms, _marked(terms, sizes, estimate), hierarchies, sample)


def _most_terms(grid: Grid, counts: Sequence[int]) -> float:
    """No more than the samples of the full grid, or of a train's sweeps."""
    rank = _RANK_PER_OUTPUT * min(grid.outputs, _MOST_COUNTED_OUTPUTS)
    return min(grid.affordable * 3 / 4, math.prod(counts), rank**2 * sum(counts))


def _marked(terms: SparseGrid, sizes: np.ndarray, estimate: float) -> np.ndarray:
    """The few open terms that hold most of the estimate, as in Doerfler's marking.

    Each round passes over the whole grid, so they are at least a quarter.
    """
    order = np.flatnonzero(terms.is_open)[np.argsort(-sizes[terms.is_open])]
    count = np.searchsorted(np.cumsum(sizes[order] ** 2), estimate**2 / 2) + 1
    return order[: max(count, len(order) // 4)]


def _cores(
    terms: SparseGrid, hierarchies: Sequence[Hierarchy], tol: float, goal: Goal
) -> list[Core]:
    """Many outputs are rounded as the few combinations that span them."""
    basis = output_basis(terms.values, goal)
    if basis is not None:
        terms = terms._replace(surpluses=terms.surpluses @ basis.conj().T)
    *cores, last = rounded_train(as_train(terms, hierarchies, tol / 3), tol)
    return [*cores, last if basis is None else last @ basis]


def _terms_needed(history: Sequence[_Pass], aim: float) -> float:
    """The rate of convergence rises as a grid grows, so it is doubled."""
    count = history[-1].terms
    now = min(each.estimate for each in history[-3:])
    earlier = [each for each in history if _LEAST_TERMS <= each.terms <= count / 3]
    if not earlier or now <= aim:
        return count
    rate = math.log(earlier[-1].estimate / now) / math.log(count / earlier[-1].terms)
    return count * (now / aim) ** (0.5 / max(rate, 0.5))
