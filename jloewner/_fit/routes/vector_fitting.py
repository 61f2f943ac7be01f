"""A stable model whose poles are common to all values of the parameters.

Vector fitting finds the poles from some frequency responses. All of them then get their node
values by least squares, and each parameter its separable factor.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._data.samples.grid import Grid
from ..._kernels.arrays import spread
from ..._kernels.placement import CHUNK_NUMBERS
from ..._solvers.separable import Factor, product_model
from ..._solvers.stable import PoleFit, Responses, relocated, with_poles
from ..._systems.enforcement import MOST_NODES
from ..estimate import critical_folds, held_out_error
from ..goal import Goal, Proposals
from ..parts import orders
from ..parts.choices import choose_affordable, choose_all, place_counts
from ..parts.responses import PEAK_TO_RMS, FrequencyLines, passive_if_asked, still_stable
from ..proposals import Candidate
from ..report import ACCEPTABLE_ERROR

# Responses enough to show every pole, if each shows only over a part of the box.
_MOST_LINES = 64


class _Sampled(NamedTuple):
    """Some of the lines as columns, and the few mixtures of those that poles are fitted to."""

    lines: FrequencyLines
    data: Responses
    few: Responses


def vector_fitting(grid: Grid, goal: Goal) -> Proposals[None]:
    lines = FrequencyLines(grid, goal.epsilon)
    count = min(lines.most, int(_MOST_LINES / max(1, grid.cost) ** 0.5))
    data = lines.responses(grid.anchors(0, count))
    responses = _Sampled(lines, data, few=orders.condensed(data))
    for margin in (2, 16) if goal.options.tol else (16,):
        if goal.is_met:
            return
        target = goal.target / margin / len(grid.axes)
        # Poles beyond what the parameters' factors can keep up with would be wasted.
        factors_error = sum(each.error for each in choose_all(goal.choices, target))
        enough = max(target, factors_error / PEAK_TO_RMS)
        fits = orders.common_fits(responses.few, goal.options.most_nodes(0) - 1, enough)
        while True:
            candidate = yield from _with_poles_of(fits[-1], responses, goal, target)
            has_too_many, goal = yield from _submitted(lines, candidate, goal)
            fits = fits[: len(fits) * 2 // 3]
            if not has_too_many or len(fits) < 2:
                break


def _submitted(
    lines: FrequencyLines, candidate: Candidate, goal: Goal
) -> Proposals[tuple[bool, Goal]]:
    """Also says whether fewer poles may do better.

    Poles that fit the last digits may make a model swing between the samples, or be so active
    outside the band that passivity costs much accuracy.
    """
    stable = still_stable(lines, candidate.model, goal)
    if not stable:
        return False, goal
    model = passive_if_asked(lines, stable, goal)
    error, goal = yield candidate._replace(model=model)
    residual, _ = lines.grid.residual(stable)
    is_harmed = model is not stable and lines.grid.residual(model)[0] > 2 * residual
    return is_harmed or error > max(ACCEPTABLE_ERROR, PEAK_TO_RMS * residual), goal


def _with_poles_of(
    fit: PoleFit, responses: _Sampled, goal: Goal, target: float
) -> Proposals[Candidate]:
    lines, data, few = responses
    grid = lines.grid

    def samples_for(counts: list[int]) -> float:
        count = math.prod(counts) * len(fit.denominator.nodes)
        # The size of a function's model is ours to choose, so it keeps to what can be made passive.
        is_too_large = goal.options.passive and grid.sampler and count > MOST_NODES
        return math.inf if is_too_large else count

    chosen = yield from choose_affordable(grid, goal.choices, target, samples_for)
    room = min(grid.affordable, 8 * CHUNK_NUMBERS / grid.outputs)
    first = _frequency_factor(fit, lines, data, most=int(room // math.prod(place_counts(chosen))))
    factors = [first, *(each.factor for each in chosen)]
    model = product_model(factors, grid.at(np.ix_(*(factor.places for factor in factors))))
    places = lines.places[np.searchsorted(np.imag(data.points), np.imag(few.points))]
    folds = [fold[places] for fold in critical_folds(goal.variables[0].fibres)]
    between = _held_out(fit, few, folds) + sum(each.between for each in chosen)
    return Candidate(model, "vector fitting", "separable", between)


def _frequency_factor(fit: PoleFit, lines: FrequencyLines, data: Responses, most: int) -> Factor:
    """On the frequencies nearest to the nodes, and on others up to `most`."""
    below = fit.denominator
    nearest = np.unique(np.abs(below.nodes[:, None] - data.points).argmin(axis=1))
    kept = np.union1d(nearest, spread(len(data.points), max(0, most - len(nearest))))

    def to_nodes(values: np.ndarray) -> np.ndarray:
        own = with_poles(data.rows(kept)._replace(values=values), fit.poles, fit.rms)
        return below.to_values @ own.coordinates

    return Factor(below.nodes * lines.top, below.weights, lines.places[kept], to_nodes)


def _held_out(fit: PoleFit, data: Responses, folds: list[np.ndarray]) -> float:
    probes, weights = orders.between_frequencies(data, fit)

    def refit(part: Responses) -> np.ndarray:
        other = with_poles(part, fit.poles, fit.rms)
        for _ in range(2):
            other = relocated(part, other)
        return other.denominator.basis(probes) @ other.coordinates

    refits = (refit(data.rows(fold)) for fold in folds if 1 < fold.sum() < len(fold))
    own = fit.denominator.basis(probes) @ fit.coordinates
    return held_out_error(own, refits, weights[:, None])
