"""Tensor-train candidates: sweeps of rising rank and accuracy, each rounded and validated."""

import math
from collections.abc import Sequence

import numpy as np

from .._kernels.basis import polynomial_weights
from .._kernels.train import Core, round_train
from .._weights.greedy import Fibres, Rule
from .._weights.pole_free import floater_hormann_weights
from .._weights.tensor_train import Variable, sweep
from .axis_rules import Rated
from .candidates import TrainCandidate
from .nodes import fekete_nodes, left_points
from .search import Search
from .separable import doubt_of
from .validation import Errors

# Low limits come first, so that a model is in hand when the budget runs out.
_RANK_LIMITS = (4, 8, 16, 32, 64, 128)
# Numerator and denominator of smooth data have no low rank; separable weights do better there.
_MOST_RANK_IN_DOUBT = 16
_MOST_LEBESGUE = 1e3
_ROUNDING_TOLERANCES = 10.0 ** -np.arange(2, 16)
_NEARLY_EXACT = 1e-9


def fit_rational_train(search: Search, counts: Sequence[int]) -> bool:
    """Learn numerator and denominator together. Return whether the data proved to be rational."""
    variables = []
    for at, (axis, profile) in enumerate(zip(search.samples.axes, search.profiles, strict=True)):
        # A surplus node only raises a rank here, and a long fibre often hides its last degree.
        count = counts[at] + (not profile.rational and 2 * counts[at] < axis.size)
        nodes = fekete_nodes(axis, min(count, search.options.most_nodes(at)))
        rule = Rule(nodes, polynomial_weights(axis.points[nodes]))
        if np.abs(rule.cardinal(axis, axis.points)).sum(axis=0).max() > _MOST_LEBESGUE:
            rule = Rule(nodes, floater_hormann_weights(axis.points[nodes], 0))
        variables.append(Variable(rule, np.union1d(nodes, left_points(axis, nodes, len(nodes) + 2))))
    is_clear = all(profile.rational for profile in search.profiles)
    limits = [rank for rank in _RANK_LIMITS[1:] if is_clear or rank <= _MOST_RANK_IN_DOUBT]
    error = _sweeps(search, variables, True, limits, Errors(0.0, 0.0))
    return error <= _NEARLY_EXACT and np.mean([p.rational for p in search.profiles]) > 0.8


def fit_separable_train(search: Search, rules: Sequence[Rated], fibres: Sequence[Fibres]) -> None:
    """Learn the node values, for the weights that each variable's fibres gave."""
    variables = [Variable(rated.rule, rated.rule.nodes) for rated in rules]
    _sweeps(search, variables, False, _RANK_LIMITS, doubt_of(search, rules, fibres))


def _sweeps(
    search: Search, variables: Sequence[Variable], rational: bool, limits: Sequence[int], doubt: Errors
) -> float:
    samples, best = search.samples, math.inf
    least_tol = max(64 * samples.epsilon, 4 * search.noise)
    # Truncations at each variable add up.
    tol = max(search.goal / len(variables) * samples.peak.min(), least_tol)
    remaining = list(limits)
    for _ in range(len(limits) + 2):
        if rational and _sweep_cost(variables, remaining[0]) > samples.affordable and best < math.inf:
            break
        cores, hit_rank_limit = sweep(samples, variables, rational, tol, remaining[0])
        candidate = _smallest(search, variables, cores, rational)
        error = search.offer(candidate, "cross", "tensor-train", doubt=doubt)
        has_improved, best = error < best / 2, min(error, best)
        if best <= search.goal:
            break
        if hit_rank_limit and len(remaining) > 1:
            remaining.pop(0)
        elif hit_rank_limit or tol <= least_tol or not has_improved:
            break
        else:
            tol = max(tol * min(0.1, search.goal / error), least_tol)
    return best


def _sweep_cost(variables: Sequence[Variable], rank: int) -> int:
    """At most this many samples, if every rank is at its limit."""
    return sum(len(variable.positions) for variable in variables) * 2 * (rank + 2) * (rank + 5)


def _smallest(
    search: Search, variables: Sequence[Variable], cores: Sequence[Core], rational: bool
) -> TrainCandidate:
    """Split the channels into two trains, and round them as far as validation allows."""
    *shared, last = cores
    above = [*shared, last[..., int(rational) :]]
    below = [*shared, last[..., :1]] if rational else [np.ones((1, c.shape[1], 1)) for c in cores]
    nodes = search.samples.coordinates([variable.rule.nodes for variable in variables])

    def candidate(tol: float) -> TrainCandidate:
        trains = []
        for train in (below, above):
            train = round_train(train, tol) if tol and (rational or train is above) else train
            pairs = zip(train, variables, strict=True)
            trains.append([core * variable.rule.weights[:, None] for core, variable in pairs])
        return TrainCandidate(nodes, *_balanced(*trains))

    best = candidate(0)
    enough = max(2 * search.validator.errors(best).largest, search.goal / 2)
    low, high = -1, len(_ROUNDING_TOLERANCES)
    while high - low > 1:
        middle = (low + high) // 2
        rounded = candidate(_ROUNDING_TOLERANCES[middle])
        if search.validator.errors(rounded).largest <= enough:
            best, high = rounded, middle
        else:
            low = middle
    return best


def _balanced(below: Sequence[Core], above: Sequence[Core]) -> tuple[list[Core], list[Core]]:
    """Spread the numerator's size evenly over its cores, so that no one of them overflows."""
    ratios = [(np.abs(a).max() or 1) / np.abs(b).max() for a, b in zip(above, below, strict=True)]
    factors = np.exp(np.log(ratios).mean()) / np.array(ratios)
    return list(below), [core * factor for core, factor in zip(above, factors, strict=True)]
