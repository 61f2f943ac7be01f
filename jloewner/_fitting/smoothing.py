"""Noisy samples: full weights and node values by least squares, degrees by cross-validation."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.contraction import outer_product
from .._samples.axes import spread
from .._weights.least_squares import Rows, smoothing_fit
from .._weights.pole_free import floater_hormann_weights
from .candidates import DenseCandidate
from .full import affordable_pool
from .nodes import fekete_nodes
from .search import Search
from .validation import Errors, disagreement

Counts = tuple[int, ...]

_MOST_WEIGHTS = 200
# Multiplications for one pass of every fit together.
_WORK = 2**28
_MOST_OFFERED = 4
_HELD_OUT_EVERY = 5
# In the logarithm of the error: enough to prefer a sound neighbour, not to stop the climb.
_POLE_PENALTY = 0.5


class _Fit(NamedTuple):
    score: float
    candidate: DenseCandidate
    errors: Errors


def fit_smoothed(search: Search) -> None:
    """Climb through the degrees while the score improves, and offer the best few models."""
    samples = search.samples
    where, expected = affordable_pool(search)
    rows = samples.coordinates(where), expected
    limits = [min(search.options.most_nodes(at), m // 2 + 1) for at, m in enumerate(samples.shape)]
    fits: dict[Counts, _Fit] = {}

    def score(counts: Counts) -> float:
        total = math.prod(counts)
        work = len(expected) * min(samples.outputs, 8) * sum(math.prod(c) ** 2 for c in fits)
        is_affordable = total <= _MOST_WEIGHTS and work <= _WORK
        if counts not in fits and is_affordable and 2 * _unknowns(total, rows) <= expected.size:
            fits[counts] = _scored(search, counts, rows)
        return fits[counts].score if counts in fits else math.inf

    def clipped(counts: Iterable[int]) -> Counts:
        return tuple(max(1, min(count, most)) for count, most in zip(counts, limits, strict=True))

    steps = np.eye(len(limits), dtype=int)
    moves = [*steps, *-steps, steps.sum(axis=0), 2 * steps.sum(axis=0)]
    # Start from the fibres' ranks, then from where the adaptive algorithm did best.
    tried = sorted((s for s in search.history if s.weights == "full"), key=lambda step: step.error)
    starts = [[profile.degree for profile in search.profiles], *(s.degrees for s in tried[:1])]
    current = None
    for start in (clipped(degree + 1 for degree in degrees) for degrees in starts):
        while score(start) < (score(current) if current else math.inf):
            current = start
            start = min((clipped((current + move).tolist()) for move in moves), key=score)
    # Whole hyperplanes are left out, since a model can fit every sample and stray between them.
    kept = np.all(
        [(i % _HELD_OUT_EVERY != 2) | (m < 8) for i, m in zip(where, samples.shape, strict=True)], 0
    )
    fewer_rows = [axis[kept] for axis in rows[0]], expected[kept]
    for _, candidate, errors in sorted(fits.values(), key=lambda fit: fit.score)[:_MOST_OFFERED]:
        again = _fitted(candidate.nodes, fewer_rows)
        stray = disagreement(search.validator.between(candidate), [search.validator.between(again)])
        doubt = errors.worse(stray)
        if search.offer(candidate, "least squares", "full", doubt=doubt) <= 2 * errors.largest:
            return


def _unknowns(weight_count: int, rows: Rows) -> int:
    return weight_count * (1 + rows[1].shape[1]) - 1


def _fitted(nodes: Sequence[np.ndarray], rows: Rows) -> DenseCandidate:
    start = outer_product([floater_hormann_weights(axis, 0) for axis in nodes])
    return DenseCandidate(nodes, *smoothing_fit(rows, nodes, start))


def _scored(search: Search, counts: Counts, rows: Rows) -> _Fit:
    samples, (points, expected) = search.samples, rows
    candidate = _fitted(samples.coordinates([_nodes(search, *c) for c in enumerate(counts)]), rows)
    share = _unknowns(math.prod(counts), rows) / expected.size
    # Generalised cross-validation: what the residuals would be at samples left out.
    residuals = np.nan_to_num(np.abs(candidate(points) - expected), nan=1e100)
    residuals = residuals / samples.peak / (1 - share)
    errors = Errors(float(residuals.max()), 0.0, float(np.sqrt(np.mean(residuals**2))))
    # Schwarz's criterion, so that each parameter must earn its place.
    score = math.log(errors.rms + samples.epsilon) + share * math.log(expected.size) / 2
    is_spurious = search.validator.has_spurious_pole(candidate, errors.largest)
    return _Fit(score + _POLE_PENALTY * is_spurious, candidate, errors)


def _nodes(search: Search, at: int, count: int) -> np.ndarray:
    """Evenly spread among the samples, like the information that sets their values."""
    axis = search.samples.axes[at]
    if search.options.conjugate and at == 0:
        spacing = np.abs(np.gradient(axis.points))
        return fekete_nodes(axis, count, -0.5 * (count - 1) * np.log(spacing))
    return spread(axis.size, count)
