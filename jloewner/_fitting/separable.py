"""Separable weights for `fit`: a rule for each variable, then the values on their nodes."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._kernels.contraction import contract_axis, outer_product
from .._kernels.memory import require_memory
from .._samples.array import ArraySamples
from .._samples.axes import spread
from .._weights.greedy import Fibres
from .axis_rules import (
    WORST_FIBRE,
    Rated,
    held_out_error,
    interpolating_ladder,
    node_projection,
)
from .candidates import DenseCandidate
from .cross_validation import cross_validated
from .search import Search
from .validation import Errors

Ladder = list[Rated]

_FIBRES_OF_ARRAY = 512
_FIBRES_OF_FUNCTION = (12, 24, 48, 96)
# Above this error, interpolation has not converged and other families get their chance.
_CONVERGED = 1e-7
_MOST_SMOOTHED = 2**22


def axis_ladders(search: Search) -> tuple[list[Ladder], list[Fibres]]:
    """For each variable, rules from the smallest to the best, and the fibres they came from."""
    ladders, sampled = [], []
    goal = _axis_goal(search)
    for at, axis in enumerate(search.samples.axes):
        fibres, most = _spanning_fibres(search, at, goal), search.options.most_nodes(at)
        ladder = interpolating_ladder(axis, fibres, most, goal, search.epsilon, search.noise)
        error = ladder[-1].errors.largest if ladder else math.inf
        if error > max(goal, search.floor, _CONVERGED * (not search.noise)):
            rival = cross_validated(axis, fibres, most)
            if rival and (search.noise or rival.errors.largest < WORST_FIBRE * error):
                ladder = [r for r in ladder if len(r.rule.nodes) < len(rival.rule.nodes)] + [rival]
        ladders.append(ladder)
        sampled.append(fibres)
    return ladders, sampled


def _axis_goal(search: Search) -> float:
    return search.goal / (WORST_FIBRE * len(search.samples.axes) ** 0.5)


def _spanning_fibres(search: Search, at: int, goal: float) -> Fibres:
    """Fibres along one axis: for a function, more only while they bring new directions."""
    samples, length = search.samples, search.samples.shape[at]
    if isinstance(samples, ArraySamples):
        counts = [max(16, min(_FIBRES_OF_ARRAY, 2**21 // (length * samples.outputs)))]
    else:
        most = max(1, samples.affordable // (8 * sum(samples.shape[at:])))
        counts = [int(min(count, most)) for count in _FIBRES_OF_FUNCTION]
    fibres = np.zeros((length, 0))
    for count in counts:
        sampled = samples.at(samples.along(at, samples.random_anchors(at, count)))
        fibres = sampled.swapaxes(0, 1).reshape(length, -1)
        singular = np.linalg.svd(fibres, compute_uv=False) / fibres.size**0.5
        if np.count_nonzero(singular > max(goal / 100, search.epsilon)) <= count // 2:
            break
    return fibres


def chosen_rules(search: Search, ladders: Sequence[Ladder], tighten: float = 1) -> list[Rated]:
    """The smallest rule of each ladder that meets the goal, or else is about as good as any."""
    goal = _axis_goal(search) / tighten if search.options.tol else 8 * search.epsilon
    rules = []
    for ladder in ladders:
        enough = max(goal, ladder[-1].errors.largest * (1 if ladder[-1].errors.rms else 1.5))
        is_rival = ladder[-1].errors.rms > 0 and ladder[-1].errors.largest > goal
        rules.append(
            ladder[-1] if is_rival else next(r for r in ladder if r.errors.largest <= enough)
        )
    return rules


def shrunk(
    ladders: Sequence[Ladder],
    rules: Sequence[Rated],
    cost: Callable[[Sequence[Rated]], int],
    most: float,
) -> list[Rated]:
    """Step down the ladders, where it hurts least, until the rules cost at most `most` samples."""
    rules = list(rules)
    while cost(rules) > most:
        lower = [
            (max(smaller, key=lambda r: len(r.rule.nodes)), at)
            for at, (ladder, now) in enumerate(zip(ladders, rules, strict=True))
            if (smaller := [r for r in ladder if len(r.rule.nodes) < len(now.rule.nodes)])
        ]
        if not lower:
            break
        rule, at = min(lower, key=lambda entry: entry[0].errors.largest)
        rules[at] = rule
    return rules


def weight_count(rules: Sequence[Rated]) -> int:
    return math.prod(len(rated.rule.nodes) for rated in rules)


def doubt_of(search: Search, rules: Sequence[Rated], fibres: Sequence[Fibres]) -> Errors:
    """The model's error between the samples: the variables' errors add up."""
    largest = 0.0
    for axis, rated, sampled in zip(search.samples.axes, rules, fibres, strict=True):
        if rated.errors.rms or len(rated.rule.nodes) == axis.size or search.validator.off_grid:
            largest += rated.errors.largest**2
        else:
            held_out = held_out_error(axis, sampled, rated.rule)
            largest += max(WORST_FIBRE * rated.errors.largest, held_out) ** 2
    peak = search.samples.peak.min()
    bulk = math.hypot(*(rated.errors.bulk for rated in rules))
    return Errors(largest**0.5 / peak, bulk / peak, max(rated.errors.rms for rated in rules) / peak)


def offer_separable(search: Search, rules: Sequence[Rated], fibres: Sequence[Fibres]) -> None:
    samples = search.samples
    require_memory(
        weight_count(rules) * (3 * samples.outputs + 4) * 16,
        f"A dense model of {weight_count(rules):,} weights",
        'Use `weights="tensor-train"`, or lower `max_degrees`.',
        on_host=True,
    )
    positions = _fitted_positions(search, rules)
    values = samples.block(positions)
    for at, (axis, rated) in enumerate(zip(samples.axes, rules, strict=True)):
        if len(positions[at]) > len(rated.rule.nodes):
            values = contract_axis(values, node_projection(axis, rated.rule, positions[at]), at)
    nodes = samples.coordinates([rated.rule.nodes for rated in rules])
    weights = outer_product([r.rule.weights / np.abs(r.rule.weights).max() for r in rules])
    candidate = DenseCandidate(nodes, weights, values)
    doubt = doubt_of(search, rules, fibres)
    search.offer(candidate, "adaptive", "separable", doubt=doubt, screened=True)


def _fitted_positions(search: Search, rules: Sequence[Rated]) -> list[np.ndarray]:
    """The samples that set the values: the nodes, and on smoothed axes as many more as fit."""
    most = min(search.samples.affordable, _MOST_SMOOTHED // search.samples.outputs)
    share = 1.0
    while True:
        positions = [
            np.union1d(rated.rule.nodes, spread(length, int(length * share * rated.smooths)))
            for rated, length in zip(rules, search.samples.shape, strict=True)
        ]
        if math.prod(map(len, positions)) <= max(most, weight_count(rules)):
            return positions
        share *= 0.8
