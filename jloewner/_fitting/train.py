"""Tensor-train candidates: sweeps of rising rank and accuracy, each rounded and validated."""

import math
from collections.abc import Sequence

import numpy as np

from .._kernels.basis import polynomial_weights
from .._kernels.rounding import round_train, sort_train
from .._kernels.train import Core
from .._samples.base import Samples
from .._samples.streams import Stream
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
_SEPARABLE_RANK_LIMITS = (3, 8, 16, 32, 64, 128)
_SAMPLES_PER_NODE_AND_RANK = 25
_RATIONAL_RANK_LIMITS = (16, 32, 64)
_SURPLUS_NODES = (2, 4)
# Above this error the data are not rational, and more nodes will not make them so.
_PROMISING = 1e-3
# Sweeps that may fail to halve the error.
_PATIENCE = 2
_SCOUTS = 4000
_HARD_POINTS_A_SWEEP = 4
# Beyond this Lebesgue constant, as on a logarithmic axis, polynomials are a poor basis.
_MOST_LEBESGUE = 1e3
_ROUNDING_TOLERANCES = 10.0 ** -np.arange(2, 16)
# Rounding adds up over a sweep, so with many variables a rational function ends about here.
_NEARLY_EXACT = 1e-11
_NEARLY_EXACT_IF_CLEAR = 1e-8


def fit_rational_train(search: Search, counts: Sequence[int]) -> bool:
    """Learn numerator and denominator together. Return whether the data proved to be rational.

    Each sweep keeps all that the samples resolve, because a direction dropped early cannot be
    regained. The tolerance is left to the rounding afterwards.
    """
    is_clear = [profile.rational for profile in search.profiles]
    if np.mean(is_clear) < 0.5 and len(counts) > 3:
        return False
    tol = max(64 * search.samples.epsilon, 4 * search.noise)
    enough = max(search.goal, _NEARLY_EXACT_IF_CLEAR if all(is_clear) else _NEARLY_EXACT)
    best = math.inf
    # A long fibre hides its last degrees, and a surplus node only raises a rank.
    for surplus in (0,) if all(is_clear) else _SURPLUS_NODES:
        variables = [
            _polynomial_variable(search, at, count + surplus * (not is_clear[at]))
            for at, count in enumerate(counts)
        ]
        # Those of uncertain degree go last, where the most heads are there to settle them.
        variables.sort(key=lambda variable: not is_clear[variable.axis])
        before = best
        for rank in _RATIONAL_RANK_LIMITS if all(is_clear) else _RATIONAL_RANK_LIMITS[:1]:
            error, hit_rank_limit = _offer_sweep(search, variables, True, tol, rank, None)
            best = min(best, error)
            if not hit_rank_limit or best <= enough:
                break
        if best <= enough or best > min(before / 3, _PROMISING):
            break
    return best <= enough


def _polynomial_variable(search: Search, at: int, count: int) -> Variable:
    axis = search.samples.axes[at]
    count = min(count, search.options.most_nodes(at), max(axis.size // 2 + 1, min(axis.size, 2)))
    nodes = fekete_nodes(axis, count)
    rule = Rule(nodes, polynomial_weights(axis.points[nodes]))
    if np.abs(rule.cardinal(axis, axis.points)).sum(axis=0).max() > _MOST_LEBESGUE:
        rule = Rule(nodes, floater_hormann_weights(axis.points[nodes], 0))
    return Variable(at, rule, np.union1d(nodes, left_points(axis, nodes, count + 2)))


def sweep_cost(rules: Sequence[Rated]) -> int:
    """About the samples that the first two separable sweeps take. Few nodes keep ranks low too."""
    counts = (len(rated.rule.nodes) for rated in rules)
    return sum(_SAMPLES_PER_NODE_AND_RANK * count * min(count, 6) for count in counts)


def fit_separable_train(search: Search, rules: Sequence[Rated], fibres: Sequence[Fibres]) -> None:
    """Learn the node values, for the weights that each variable's fibres gave."""
    variables = [Variable(at, r.rule, r.rule.nodes) for at, r in enumerate(rules)]
    doubt = doubt_of(search, rules, fibres)
    least_tol = max(64 * search.samples.epsilon, 4 * search.noise, doubt.bulk / 100)
    # The truncations at each variable add up.
    tol = max(search.goal * search.samples.peak.min() / (2 * len(variables)), least_tol)
    ranks = [rank for rank in _SEPARABLE_RANK_LIMITS if rank >= search.rank_needed]
    best, stalls = math.inf, 0
    while stalls < _PATIENCE:
        error, hit_rank_limit = _offer_sweep(search, variables, False, tol, ranks[0], doubt)
        if error <= max(search.goal, doubt.bulk) or (hit_rank_limit and len(ranks) == 1):
            return
        if hit_rank_limit:
            search.rank_needed = ranks.pop(0) + 1
        elif error > best / 2:
            stalls += 1
            tol = max(tol / 10, least_tol)
        best = min(error, best)


def _offer_sweep(
    search: Search,
    variables: Sequence[Variable],
    rational: bool,
    tol: float,
    most_rank: int,
    doubt: Errors | None,
) -> tuple[float, bool]:
    cores, hit_rank_limit = sweep(search.samples, variables, rational, tol, most_rank)
    candidate = _smallest(search, variables, cores, rational)
    error = search.offer(candidate, "cross", "tensor-train", doubt=doubt, screened=not rational)
    if not rational and not hit_rank_limit and error > search.goal:
        _note_hard_points(search.samples, candidate)
    return error, hit_rank_limit


def _note_hard_points(samples: Samples, candidate: TrainCandidate) -> None:
    """A few random tails miss the rare extremes that validation meets, so scouts look for them.

    They are not the validation points, which must have no part in the model.
    """
    scouts = samples.random_indices(_SCOUTS, Stream.SCOUTS + len(samples.hard_points))
    misses = candidate(samples.coordinates(list(scouts.T))) - samples.observed(list(scouts.T))
    worst = np.argsort(-np.nan_to_num(np.abs(misses).max(axis=1)))[:_HARD_POINTS_A_SWEEP]
    samples.hard_points = np.concatenate([samples.hard_points, scouts[worst]])


def _smallest(
    search: Search, variables: Sequence[Variable], cores: Sequence[Core], rational: bool
) -> TrainCandidate:
    """Split the channels into two trains, and round them as far as validation allows."""
    *shared, last = cores
    order = [variable.axis for variable in variables]
    variables = sorted(variables, key=lambda variable: variable.axis)
    above = [*shared, last[..., int(rational) :]]
    below = [*shared, last[..., :1]] if rational else [np.ones((1, c.shape[1], 1)) for c in cores]
    if order != sorted(order):
        below, above = (sort_train(train, order, 1e-14) for train in (below, above))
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
