"""Doubt along variables with no samples to spare, where matching them all proves nothing."""

from collections.abc import Sequence

import numpy as np

from .._kernels.basis import cardinal_basis
from .._samples.axes import Axis
from .._weights.pole_free import floater_hormann_weights
from .candidates import Candidate, DenseCandidate, Points
from .degrees import Profile
from .validation import Errors, Validator, distances

_LINES = 32
_RIVAL_ORDERS = (8, 3, 1)


def is_symmetric(axis: Axis, values: np.ndarray) -> bool:
    """Whether values, along their first axis, are even on a symmetric axis: half say it all."""
    variation = np.abs(values - values[:1]).max()
    return bool(axis.is_mirrored() and np.abs(values - values[::-1]).max() <= 1e-3 * variation)


def unverified_error(
    validator: Validator, profiles: Sequence[Profile], candidate: Candidate, is_exact: bool
) -> Errors:
    """The distance, between samples, from pole-free interpolants of the model's own grid values.

    Degree d matches any 2d + 1 samples of a fibre, and any 2d + 2 of an even function.
    """
    worst = 0.0
    for at, (axis, degree) in enumerate(
        zip(validator.samples.axes, candidate.degrees, strict=True)
    ):
        spare = axis.size - (2 * degree + 1)
        if degree == 0 or spare > 1:
            continue
        lines, between = [probes[:_LINES] for probes in validator.probes], axis.between()
        on, off = (_along(candidate, at, lines, points) for points in (axis.points, between))
        if spare == 1 and not is_symmetric(axis, on):
            continue
        if is_exact and spare == 0 and _fibres_confirm(profiles, candidate, at, lines):
            continue
        rivals = (floater_hormann_weights(axis.points, order) for order in _RIVAL_ORDERS)
        gaps = [
            distances(off, cardinal_basis(between, axis.points, w).T @ on).max() for w in rivals
        ]
        worst = max(worst, float(min(gaps) / validator.samples.peak.min()))
    return Errors(worst, worst, worst / 4)


def _along(candidate: Candidate, at: int, lines: Points, points: np.ndarray) -> np.ndarray:
    """The values at `points` on each line: a row a point."""
    coordinates = [np.tile(axis, len(points)) for axis in lines]
    coordinates[at] = np.repeat(points, len(lines[at]))
    return candidate(coordinates).reshape(len(points), -1)


def _fibres_confirm(
    profiles: Sequence[Profile], candidate: Candidate, at: int, lines: Points
) -> bool:
    """Whether one exact model for all the fibres is itself evidence.

    It is not if they are Moebius images of one function, or if a smooth variable's high degree
    could have absorbed their differences.
    """
    if not isinstance(candidate, DenseCandidate) or any(
        p.resolved and not p.rational for p in profiles
    ):
        return False
    if any(len(nodes) > p.degree + 1 for nodes, p in zip(candidate.nodes, profiles, strict=True)):
        return False
    sums = candidate.lines(at, lines)
    sums = np.nan_to_num(sums / np.abs(sums).max(axis=(1, 2), keepdims=True))
    return bool(np.linalg.matrix_rank(np.concatenate(sums, axis=1), rtol=1e-6) > 2)
