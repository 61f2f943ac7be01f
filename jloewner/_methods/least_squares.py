"""Noisy samples: full weights and node values by least squares, degrees by cross-validation."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.errors import measured
from .._judging.full_weights import is_off
from .._judging.goal import Goal
from .._kernels.contraction import outer_product
from .._kernels.placement import WORK
from .._models import trial
from .._models.base import Model
from .._samples.axes import Axis, Indices, spread
from .._samples.base import Samples
from .._weights.least_squares import smoothing_fit
from .._weights.nodes import fekete_nodes
from .._weights.pole_free import floater_hormann_weights

Counts = tuple[int, ...]


class _Fit(NamedTuple):
    score: float
    candidate: Candidate


def least_squares(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """Climb through the degrees while the score improves, and yield the best few models."""
    expected = samples.pool[1].values
    limits = [min(goal.most_nodes(at), m // 2 + 1) for at, m in enumerate(samples.shape)]
    rows = len(expected) * min(samples.outputs, 8) * (4 if np.iscomplexobj(expected) else 1)
    fits: dict[Counts, _Fit] = {}

    def score(counts: Counts) -> float:
        # A fit takes about ten passes.
        work = 10 * rows * sum(math.prod(each) ** 2 for each in (*fits, counts))
        if counts not in fits and work <= WORK and 2 * _unknowns(counts, samples) <= expected.size:
            fits[counts] = _scored(samples, counts)
        return fits[counts].score if counts in fits else math.inf

    def clipped(counts: Iterable[int]) -> Counts:
        return tuple(max(1, min(count, most)) for count, most in zip(counts, limits, strict=True))

    steps = np.eye(len(limits), dtype=int)
    moves = [*steps, *-steps, steps.sum(axis=0), 2 * steps.sum(axis=0)]
    # Start from the fibres' ranks, then from the best model so far.
    starts = [diagnosis.counts]
    starts += [np.add(goal.best.candidate.model.degrees, 1)] if goal.best else []
    current = None
    for start in (clipped(map(int, counts)) for counts in starts):
        while score(start) < (score(current) if current else math.inf):
            current = start
            start = min((clipped((current + move).tolist()) for move in moves), key=score)
    for fit in sorted(fits.values(), key=lambda fit: fit.score)[:3]:
        yield fit.candidate


def _unknowns(counts: Counts, samples: Samples) -> int:
    return math.prod(counts) * (1 + samples.outputs) - 1


def _fitted(samples: Samples, nodes: trial.Points, dropped: Sequence[Indices] = ()) -> Model:
    _, pool = samples.pool
    start = outer_product([floater_hormann_weights(axis, 0) for axis in nodes])
    rows = pool.take(is_off(samples, dropped))
    return trial.dense(nodes, *smoothing_fit(rows, samples.row_emphasis(rows), nodes, start))


def _scored(samples: Samples, counts: Counts) -> _Fit:
    points, expected = samples.pool[1]
    nodes = samples.coordinates(list(map(_nodes, samples.axes, counts)))
    model, share = _fitted(samples, nodes), _unknowns(counts, samples) / expected.size
    # Generalised cross-validation: what the residuals would be at samples left out.
    errors = measured(
        np.abs(trial.values_at(model, points) - expected) / samples.sizes(samples.pool[1])
    )
    errors = errors.times(1 / (1 - share))
    # Schwarz's criterion, so that each parameter must earn its place.
    score = math.log(errors.rms + samples.epsilon) + share * math.log(expected.size) / 2
    refit = functools.partial(_fitted, samples, nodes)
    return _Fit(score, Candidate(model, "least squares", "full", errors, refit=refit))


def _nodes(axis: Axis, count: int) -> Indices:
    """Evenly spread among the samples, like the information that sets their values."""
    if axis.mirrored.any():
        return fekete_nodes(axis, count, -0.5 * (count - 1) * np.log(axis.spacing()))
    return spread(axis.size, count)
