"""Doubt along variables with no samples to spare, where matching them all proves nothing."""

import functools
from collections.abc import Sequence

import numpy as np

from .._kernels.basis import cardinal_basis
from .._kernels.neighbours import chordal
from .._models.base import Model
from .._models.trial import Points, bases_at, is_on_host, points_along, values_along
from .._samples.axes import Axis
from .._samples.base import POOL, Samples
from .._samples.records import Rows
from .._weights.pole_free import floater_hormann_weights
from .degrees import Profile
from .diagnosis import Diagnosis
from .errors import Errors

# A match is evidence if it is this many times closer than a smooth function's would be.
_CLOSER = 30


def unverified_error(
    model: Model, samples: Samples, diagnosis: Diagnosis, is_exact: bool
) -> Errors:
    """The distance, between samples, from pole-free interpolants of the model's own grid values.

    Degree d matches any 2d + 1 samples of a fibre, and any 2d + 2 of an even function.
    """
    worst = 0.0
    is_telling = functools.cache(
        lambda: is_exact and _is_no_luck(diagnosis.profiles, model, samples)
    )
    for at, (axis, degree) in enumerate(zip(samples.axes, model.degrees, strict=True)):
        spare = axis.size - (2 * degree + 1)
        if degree == 0 or spare > 1:
            continue
        lines, between = [probes[:32] for probes in diagnosis.probes], axis.between()
        on, off = (values_along(model, at, lines, points) for points in (axis.points, between))
        if spare == 1 and not _is_even(axis, on):
            continue
        if spare == 0 and is_telling() and _fibres_confirm(diagnosis.profiles, model, at, lines):
            continue
        rows = Rows(points_along(at, lines, between), off.reshape(-1, samples.outputs))
        emphasis = np.broadcast_to(samples.emphasis(rows), rows.values.shape).reshape(off.shape)
        gap = _gap_from_blends(axis, on, off, emphasis / samples.peak.min(), samples.epsilon)
        worst = max(worst, gap)
    return Errors(worst, worst / 4)


def blind_error(samples: Samples) -> float:
    """Two points do not show what lies between them: a quarter of their difference is a guess."""
    worst = 0.0
    for at, axis in enumerate(samples.axes):
        if (
            axis.size == 2
            and not samples.scattered
            and not axis.mirrored.any()
            and samples.affordable >= 16
        ):
            fibres = samples.at(where := samples.along(at, samples.random_anchors(at, 8)))
            sizes = samples.sizes_at(where, fibres).max(axis=1)
            worst = max(worst, float((np.abs(fibres[:, 1] - fibres[:, 0]) / sizes).max() / 4))
    return worst


def _gap_from_blends(
    axis: Axis, on: np.ndarray, off: np.ndarray, emphasis: np.ndarray, epsilon: float
) -> float:
    """How far values `off` the samples are from the nearest blend of those `on` them."""

    def gap(order: int) -> float:
        weights = floater_hormann_weights(axis.points, order)
        blend = cardinal_basis(axis.between(), axis.points, weights).T @ on
        return float((chordal(off, blend) * emphasis).max())

    # Symmetry can make a blend the model itself. That proves only a polynomial with two samples
    # to spare, or a cubic.
    least = min(map(gap, (8, 3, 1)))
    return least if least > 100 * epsilon else gap(min(8, max(3, axis.size - 3)))


def _is_even(axis: Axis, values: np.ndarray) -> bool:
    """Whether values, along their first axis, are even on a symmetric axis: half say it all."""
    variation = np.abs(values - values[:1]).max()
    return bool(axis.is_mirrored() and np.abs(values - values[::-1]).max() <= 1e-3 * variation)


def _is_no_luck(profiles: Sequence[Profile], model: Model, samples: Samples) -> bool:
    """A smooth function is matched to about its fibres' next singular value, were there one."""
    misses = np.abs(samples.at_checks(model, POOL) - samples.checks.values[:POOL]) / samples.peak
    residual = max(misses.max(), samples.epsilon)
    return all(
        p.singular_values[p.degree - 1] ** (p.degree / (p.degree - 1)) > _CLOSER * residual
        for p in profiles
        if p.degree > 1 and not p.rational
    )


def _fibres_confirm(profiles: Sequence[Profile], model: Model, at: int, lines: Points) -> bool:
    """Whether one exact model for all the fibres is itself evidence.

    It is not if they are Moebius images of one function, or if a smooth variable's high degree
    could have absorbed their differences.
    """
    if not is_on_host(model) or any(p.resolved and not p.rational for p in profiles):
        return False
    if any(len(nodes) > p.degree + 1 for nodes, p in zip(model.nodes, profiles, strict=True)):
        return False
    sums = list(model._lines(bases_at(model, lines)))[at]
    sums = np.nan_to_num(sums / np.abs(sums).max(axis=(1, 2), keepdims=True))
    return bool(np.linalg.matrix_rank(np.concatenate(sums, axis=1), rtol=1e-6) > 2)
