"""`stable=True` and `passive=True`: models whose poles are stable by construction, or by proof."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from .._data.samples.grid import Grid
from .._kernels.arrays import mixed, or_one, rms, spread
from .._kernels.placement import CHUNK_NUMBERS, doubled
from .._models import trial
from .._models.base import Model
from .._solvers.moving_poles import MovingPoles, NumeratorProblem, Sweeps, moving_step
from .._solvers.separable import Factor, product_model
from .._solvers.stable import PoleFit, Responses, relocated, with_poles
from .._systems.enforcement import MOST_NODES, Scattering, made_passive
from .._systems.line import dense_lines
from .._systems.roots import host_roots
from . import orders
from .coupled import between_samples
from .estimate import Mask, critical_folds, held_out_error
from .factors import Choices, affordable
from .report import ACCEPTABLE_ERROR
from .search import Candidate, Search
from .variables import Variable, Variables

# The largest error over the RMS one: resonances concentrate it in few samples.
_PEAK_TO_RMS = 20


class _Lines:
    """A grid's samples as frequency responses, at the frequencies from 0 up."""

    def __init__(self, search: Search, grid: Grid) -> None:
        self.search, self.grid, points = search, grid, grid.axes[0].points
        self.places = (order := np.argsort(points.imag))[points.imag[order] >= 0]
        ends = [[axis.points.real.min(), axis.points.real.max()] for axis in grid.axes[1:]]
        self.box, self.top = np.reshape(ends, (-1, 2)), np.abs(points).max()
        room = min(grid.affordable / 4, CHUNK_NUMBERS / grid.outputs)
        self.most = max(1, int(room // len(self.places)))

    def where(self, anchors: Int[np.ndarray, "lines n"]) -> list[np.ndarray]:
        return list(np.broadcast_arrays(self.places, *anchors.T[1:, :, None], anchors[:, :1]))[:-1]

    def sweeps(self, anchors: Int[np.ndarray, "lines n"]) -> Sweeps:
        """Each output over its peak, with one weight for all. A missing sample has next to none."""
        grid, epsilon, where = self.grid, self.search.epsilon, self.where(anchors)
        values, points, (low, high) = grid.at(where), grid.coordinates(where), self.box.T
        weights = np.exp(np.log(grid.weights(points, values) * grid.peak).mean(axis=-1))
        weights = weights * np.where(np.isnan(grid.observed(where)[..., 0]), epsilon, 1)
        parameters = (2 * np.real(points)[1:, :, 0].T - low - high) / or_one(high - low)
        return Sweeps(points[0][0] / self.top, parameters, values / grid.peak, weights, epsilon)

    def responses(self, anchors: Int[np.ndarray, "lines n"]) -> Responses:
        points, _, values, weights, epsilon = self.sweeps(anchors)
        return Responses(points, np.hstack(list(values)), np.median(weights, axis=0), epsilon)

    def submit(self, candidate: Candidate) -> bool:
        """Unless rounding has cost it its stability. True if fewer poles may do better.

        Poles that fit the last digits may make a model swing between the samples, or be so active
        outside the band that passivity costs much accuracy.
        """
        model: Any = self.search.as_returned(candidate.model)
        nodes, weights = list(map(doubled, model.nodes)), doubled(model.weights)
        shares = np.random.default_rng(0).uniform(-1, 4, (16, len(self.box))).clip(0, 3) / 3
        others = list((self.box[:, 0] + np.ptp(self.box, axis=1) * shares).T)
        rows = dense_lines(nodes, weights, weights[..., None], 0, others).weights
        rows = rows.reshape(-1, len(nodes[0]))
        if not (np.real(host_roots(nodes[0], rows, rows != 0)) < 0).all():
            return False
        made = _made_passive(self, model) if self.search.options.passive else model
        error = self.search.submit(candidate._replace(model=made))
        residual = self.grid.residual(model)[0]
        is_harmed = made is not model and self.grid.residual(made)[0] > 2 * residual
        return is_harmed or error > max(ACCEPTABLE_ERROR, _PEAK_TO_RMS * residual)


def stable_models(search: Search, grid: Grid, variables: Variables, choices: Choices) -> None:
    lines = _Lines(search, grid)
    # Lines enough to show every pole, if each shows only over a part of the box.
    data = lines.responses(grid.anchors(0, min(lines.most, int(64 / max(1, grid.cost) ** 0.5))))
    few = orders.condensed(data)
    for share in (2, 16) if search.options.tol else (16,):
        if search.is_done:
            return
        target = search.target / share / len(variables)
        # Poles beyond what the parameters' factors can keep up with would be wasted.
        enough = max(target, sum(choose(target).error for choose in choices) / _PEAK_TO_RMS)
        fits = orders.common_fits(few, search.options.most_nodes(0) - 1, enough)
        with_fit = functools.partial(_common_poles, lines, variables[0], data, few, choices, target)
        while lines.submit(with_fit(fits[-1])):
            if len(fits := fits[: len(fits) * 2 // 3]) < 2:
                break
    # With more parameters, the terms of even a low degree outnumber the lines.
    if 0 < len(choices) <= 5 and search.has_use_for(0):
        _moving_poles(lines, variables)


def _common_poles(
    lines: _Lines,
    first: Variable,
    data: Responses,
    few: Responses,
    choices: Choices,
    target: float,
    fit: PoleFit,
) -> Candidate:
    """Vector fitting found the poles from some lines; all lines now get their node values."""
    search, grid = lines.search, lines.grid
    below, (probes, weights) = fit.denominator, orders.between_frequencies(few, fit)
    chosen = affordable(search, choices, target, lambda sizes: math.prod(sizes) * len(below.nodes))
    count = math.prod(len(each.factor.places) for each in chosen)
    most = int(min(grid.affordable, 8 * CHUNK_NUMBERS / grid.outputs) // count)
    nearest = np.unique(np.abs(below.nodes[:, None] - data.points).argmin(axis=1))
    kept = np.union1d(nearest, spread(len(data.points), max(0, most - len(nearest))))
    places = lines.places[np.searchsorted(np.imag(data.points), np.imag(few.points))]

    def to_nodes(values: np.ndarray) -> np.ndarray:
        own = with_poles(data.rows(kept)._replace(values=values), fit.poles, fit.rms)
        return below.to_values @ own.coordinates

    def refit(part: Responses) -> np.ndarray:
        other = relocated(part, relocated(part, with_poles(part, fit.poles, fit.rms)))
        return other.denominator.basis(probes) @ other.coordinates

    own = Factor(below.nodes * lines.top, below.weights, lines.places[kept], to_nodes)
    factors = [own, *(each.factor for each in chosen)]
    model = product_model(factors, grid.at(np.ix_(*(factor.places for factor in factors))))
    folds = (fold[places] for fold in critical_folds(first.fibres))
    refits = (refit(few.rows(fold)) for fold in folds if 1 < fold.sum() < len(places))
    between = held_out_error(below.basis(probes) @ fit.coordinates, refits, weights[:, None])
    between += sum(each.between for each in chosen)
    return Candidate(model, "vector fitting", "separable", lambda _: between)


def _moving_poles(lines: _Lines, variables: Variables) -> None:
    search, grid, options = lines.search, lines.grid, lines.search.options
    counts = np.minimum(grid.shape[1:], 64)
    while counts.prod() > min(lines.most, 400) and counts.max() > 2:
        counts[counts.argmax()] -= 1
    sides = list(map(spread, grid.shape[1:], counts))
    anchors = np.array(list(itertools.product([0], *sides)))
    # One sample is left over to check a degree, except where there are just the two ends.
    most_poles, *most = (options.most_nodes(at) - 1 for at in range(len(variables)))
    most, columns = np.minimum(counts - 1 - (counts > 2), most), anchors.T[1:]
    data, tol = lines.sweeps(anchors), max(8 * search.epsilon, (options.tol or 0) / _PEAK_TO_RMS)
    # The search for the denominator takes fewer lines and outputs than the numerator gets.
    thinned = [side[spread(len(side), 16)] for side in sides]
    few = data.lines(np.all(list(map(np.isin, columns, thinned)), axis=0))
    few, equations = few._replace(values=mixed(few.values, 3)), 2 * data.values.size

    def model_of(problem: NumeratorProblem, degrees: np.ndarray) -> Model:
        (nodes, *axes), weights, values = problem.barycentric(problem.solved(degrees))
        axes = [np.interp(x, [-1, 1], ends) for x, ends in zip(axes, lines.box, strict=True)]
        return trial.dense([nodes * lines.top, *axes], weights, values * grid.peak)

    def refit(poles: MovingPoles, degrees: np.ndarray, kept: Sequence[Mask]) -> Model:
        part = data.lines(np.all(list(map(np.take, kept[1:], columns)), axis=0))
        part = part._replace(weights=part.weights * kept[0][lines.places])
        for _ in range(2):
            poles = moving_step(part, poles, poles.series.rms, False)[1]
        return model_of(NumeratorProblem(part, poles), degrees)

    for poles in orders.moving_denominators(few, most_poles, most, search.error / 4, tol):
        start = (problem := NumeratorProblem(data, poles)).solved(poles.series.degrees)
        degrees = orders.climbed(start, problem.if_affordable, most, equations, tol)[-1].degrees
        between = between_samples(search, grid, variables, functools.partial(refit, poles, degrees))
        lines.submit(Candidate(model_of(problem, degrees), "moving poles", "full", between))


def check_physics(search: Search) -> None:
    """Say where the samples go against what was asked."""
    grid, options = search.samples, search.options
    if not (options.stable and search.best and isinstance(grid, Grid)):
        return
    lines, (points, values) = _Lines(search, grid), grid.at_hand()
    fitted, error = trial.values_at(search.best.model, points), search.error
    errors, ports = grid.errors(fitted, values, points), math.isqrt(grid.outputs)
    # The worst case of a stable fit is far above its typical error, which is what users see.
    search.accuracy = max(5 * rms(errors), error / 100)
    if errors.max() > max(1e-4, options.tol or 0) and grid.affordable > grid.shape[0]:
        worst = grid.nearest(np.column_stack(points)[None, errors.argmax()])
        data = orders.condensed(lines.responses(worst))
        both = data, data._replace(reflect=False)
        held, free = (orders.common_fits(each, orders.FEW_POLES, 0)[-1] for each in both)
        poles = free.poles[(np.real(free.poles) > 0) & (np.imag(free.poles) >= 0)]
        has_spare = 3 * len(free.poles) < data.values.size
        if len(poles) and has_spare and 10 * free.rms < min(held.rms, errors.max()):
            pole = poles[np.abs(poles[:, None] - data.points).min(axis=1).argmin()] * lines.top
            search.causes.append(
                f"The data are unstable, or not causal: where the stable model is worst, a fit "
                f"with a pole at {pole:.3g} has an error of {free.rms:.1e}, against {error:.1e}. "
                "Check the sign of the frequencies, or fit with `conjugate=True` alone."
            )
    if not options.passive:
        return
    given = np.nan_to_num(values * grid.scale).reshape(-1, ports, ports)
    gains = np.linalg.norm(given, 2, axis=(1, 2))
    # Noise lifts the gain of a lossless device too, but not by more than a fit misses it.
    if gains.max() - 1 > max(8 * np.median(errors) * gains.max(), search.epsilon**0.5):
        search.causes.append(
            f"The data are active, with a gain of up to {gains.max():.6g}. `passive=True` raised "
            f"the error to {error:.1e}. For an active device, use `stable=True` alone."
        )


def _made_passive(lines: _Lines, model: Any) -> Model:
    """With the same poles, and the least change at the samples."""
    grid, ports = lines.grid, math.isqrt(lines.grid.outputs)
    nodes, weights = list(map(doubled, model.nodes)), doubled(model.weights) + 0j
    if weights.size > MOST_NODES:
        raise ValueError(
            f"`passive=True` takes a model of at most {MOST_NODES:,} nodes, but the stable fit has "
            f"degrees {model.degrees}. Set `max_degrees`, or a `tol`."
        )
    error = rms(grid.errors(trial.values_at(model, (known := grid.at_hand())[0]), *known[::-1]))
    anchors = grid.anchors(0, max(1, 8 * CHUNK_NUMBERS // weights.size // len(lines.places)))
    points = [x.ravel() for x in grid.coordinates(lines.where(anchors))]
    # The fit stands in for the samples, of which a function has given only some.
    costs = grid.weights(points, trial.values_at(model, points)) / grid.scale
    values = (doubled(model.values) * grid.scale).reshape(*weights.shape, ports, ports)
    given = Scattering(nodes, weights, values)
    values = made_passive(given, lines.box, points, costs, error, lines.search.epsilon)
    return trial.dense(nodes, weights, values.reshape(*weights.shape, -1) / grid.scale)
