"""Stable models whose poles move with the parameters, where that can be proved over the box."""

import itertools
import math

import numpy as np

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.errors import PESSIMISM, UNBOUNDED, Errors, measured
from .._judging.goal import Goal
from .._judging.sweeps import (
    affordable_lines,
    parameter_box,
    stays_stable,
    sweeps_through,
    top_frequency,
)
from .._models import trial
from .._models.base import Model
from .._samples.axes import Indices, spread
from .._samples.base import Samples
from .._weights.least_squares import mixed_outputs
from .._weights.moving_numerator import Fraction, NumeratorProblem
from .._weights.moving_poles import Sweeps, drifted, refined
from .._weights.moving_search import PEAK_TO_RMS, stable_moving_poles

# With more, the terms of even a low degree outnumber the lines.
MOST_PARAMETERS = 5
# The search for the denominator takes fewer lines and outputs than the numerator gets.
_MOST_LINES = 400
_SEARCH_SIDE = 17
_SEARCH_OUTPUTS = 3
# Each fold refits the poles, from a start so near that two steps do.
_FOLDS = 4
_REFIT_STEPS = 2


def moving_poles(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """Denominators of rising order, for as long as they promise to beat the best model."""
    sides = _sides(samples, affordable_lines(samples, _MOST_LINES), 4 * _SEARCH_SIDE)
    anchors = np.array([(0, *places) for places in itertools.product(*sides)])
    data = sweeps_through(samples, anchors, goal)
    # One sample is left over to check a degree, except where there are just the two ends.
    most = [
        min(len(places) - 1 - (len(places) > 2), goal.most_nodes(at) - 1)
        for at, places in enumerate(sides, 1)
    ]
    if not any(most):
        return
    thinned = [side[spread(len(side), _SEARCH_SIDE)] for side in sides]
    is_kept = np.all(list(map(np.isin, anchors.T[1:], thinned)), axis=0)
    few = data.lines(is_kept)._replace(values=mixed_outputs(data.values[is_kept], _SEARCH_OUTPUTS))
    enough = goal.error if goal.tol else 0
    # Noise alone has a score of about twice its RMS, and no model can beat that.
    best = goal.best.errors if goal.best else UNBOUNDED
    to_beat = max(best.rms, best.score / 2, enough)
    to_beat *= np.linalg.norm(few.values) / np.linalg.norm(data.values[is_kept])
    to_beat *= (data.values.shape[2] / few.values.shape[2]) ** 0.5
    limits = [
        min(degree, max(1, len(side) - 2)) for degree, side in zip(most, thinned, strict=True)
    ]
    for poles in stable_moving_poles(few, goal.most_nodes(0) - 1, limits, to_beat, enough):
        fraction = NumeratorProblem(data, poles).best(most, enough / PEAK_TO_RMS)
        model = _model(fraction, samples)
        if stays_stable(model, samples, goal):
            errors = Errors() if samples.box else _held_out(data, anchors[:, 1:], fraction)
            yield Candidate(model, "moving poles", "full", errors, is_screened=True)


def _sides(samples: Samples, most: int, longest: int) -> list[Indices]:
    """Places on each parameter's axis whose product has at most `most` lines."""
    counts = [min(length, longest) for length in samples.shape[1:]]
    while math.prod(counts) > most and max(counts) > 2:
        counts[counts.index(max(counts))] -= 1
    return list(map(spread, samples.shape[1:], counts))


def _model(fraction: Fraction, samples: Samples) -> Model:
    (nodes, *axes), weights, values = fraction.barycentric()
    pairs = zip(axes, parameter_box(samples), strict=True)
    axes = [low + (high - low) * (axis + 1) / 2 for axis, (low, high) in pairs]
    return trial.dense([nodes * top_frequency(samples), *axes], weights, values * samples.peak)


def _held_out(data: Sweeps, places: np.ndarray, fraction: Fraction) -> Errors:
    """The error on whole hyperplanes that numerator and denominator were fitted again without."""
    worst = Errors(0.0, fraction.rms).worse(_between_frequencies(data, fraction))
    for column, degree in zip(places.T, fraction.degrees, strict=True):
        inner, misses = np.unique(column)[1:-1], []
        # The planes next to the ends matter most, and enough must stay to set the degree.
        folds = max(_FOLDS, -(-len(inner) // max(1, len(inner) + 1 - degree)))
        for fold in np.unique(
            np.append(spread(min(folds, len(inner)), _FOLDS), (len(inner) - 1) % folds)
        ):
            if (is_held := np.isin(column, inner[fold::folds])).any():
                kept, held = data.lines(~is_held), data.lines(is_held)
                poles = refined(kept, fraction.poles, _REFIT_STEPS)
                again = NumeratorProblem(kept, poles).solved(fraction.degrees)
                gaps = np.abs(again(held.points, held.parameters) - held.values)
                misses.append((gaps * held.weights[..., None]).ravel())
        if misses:
            worst = worst.worse(measured(np.concatenate(misses)).times(1 / PESSIMISM))
    return worst


def _between_frequencies(data: Sweeps, fraction: Fraction) -> Errors:
    """The distance from a fit without the frequencies beside the ends and the widest cell."""
    cells = np.abs(np.diff(data.points))
    if len(cells) < 4:
        return Errors()
    is_kept = np.ones(len(data.points), bool)
    is_kept[[1, -2, max(1, cells.argmax())]] = False
    kept = data.frequencies(is_kept)
    poles = drifted(kept, fraction.poles, _REFIT_STEPS)
    again = NumeratorProblem(kept, poles).solved(fraction.degrees)
    between = (data.points[1:] + data.points[:-1]) / 2
    own, other = (each(between, data.parameters) for each in (fraction, again))
    weights = np.minimum(data.weights[:, 1:], data.weights[:, :-1])
    return measured(np.abs(own - other) * weights[..., None]).eased()
