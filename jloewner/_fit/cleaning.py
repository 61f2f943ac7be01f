"""Samples that no model should follow: missing ones, outliers, and outputs that are only noise."""

from typing import Any

import jax
import numpy as np
import scipy.fft
from jaxtyping import Bool, Int
from scipy.spatial import KDTree

from .._data.samples.axis import Axis
from .._data.samples.base import POOL, Rows, Values, distance, even_places
from .._data.samples.grid import ArrayGrid, Grid, TooManyMissingError
from .._kernels.arrays import AnyArray, epsilon_of, mixed, namespace, or_one, spread
from .._kernels.placement import padded_size, run
from .._models.base import Model
from .._models.trial import values_at
from .._solvers.aaa import Fibres, aaa
from .estimate import cubic_misses
from .search import PROMISING, Search

Gaps = Int[np.ndarray, "gaps n"]
# Neighbours that a gap is predicted from: enough for any smooth fibre to reach rounding level.
_WINDOW = 41
# From this many gaps on, compiling pays.
_MANY_GAPS = 512
# An outlier misses its prediction by this many times what its neighbours miss theirs by.
_OUTLYING = 100
# Fewer samples cannot show that one of them is isolated, or that all are noise.
_LEAST_POINTS, _LEAST_NOISE = 9, 64


def fill_gaps(grid: Grid, gaps: Gaps) -> Values:
    values, errors = _predictions(grid, gaps)
    grid.gap_errors.append(errors.max())
    return values


def error_at_gaps(grid: Grid, model: Model) -> float:
    """At a missing end: the model's distance from fibres' predictions without the next sample."""
    given = grid.left_out
    given = given[(given[:, :, None] == [axis.origin[[0, -1]] for axis in grid.axes]).any((1, 2))]
    if len(given := given[spread(len(given), _WINDOW)]) == 0 or grid.box:
        return 0.0
    gaps = [(a.origin == i[:, None]).argmax(1) for a, i in zip(grid.axes, given.T, strict=True)]
    values, points = _predictions(grid, np.column_stack(gaps), 1)[0], grid.coordinates(gaps)
    return float(grid.errors(values_at(model, points), values, points).max())


def _predictions(grid: Grid, gaps: Gaps, reach: int = 0) -> tuple[Values, np.ndarray]:
    """Each gap's value from a fibre through it, in the surest direction, and its error estimate.

    The samples within `reach` of the gap are held out.
    """
    best, errors = np.zeros_like(grid.observed(list(gaps.T))), np.full(len(gaps), np.inf)
    for at in np.argsort(grid.shape)[::-1]:
        rest, points = np.flatnonzero(errors > 64 * grid.epsilon), grid.axes[at].points
        if len(rest) == 0 or len(points) == 1:
            break
        place, width = gaps[rest, at], min(_WINDOW, len(points))
        where = list(gaps[rest].T[..., None])
        where[at] = np.clip(place - width // 2, 0, len(points) - width)[:, None] + np.arange(width)
        is_held = np.abs(where[at] - place[:, None])[..., None] <= reach
        known = np.where(is_held, np.nan, grid.observed(where))
        operands = points[where[at]] - points[place, None], known
        if len(rest) < _MANY_GAPS:
            found = map(np.array, zip(*map(_at_zero, *operands), strict=True))
        else:
            padded = (a[np.arange(padded_size(len(rest))) % len(rest)] for a in operands)
            found = (each[: len(rest)] for each in run(_all_at_zero, *padded, compiled=True))
        values, estimates = found
        is_surer = estimates < errors[rest]
        best[rest[is_surer]], errors[rest[is_surer]] = values[is_surer], estimates[is_surer]
    return best, errors


def _at_zero(offsets: AnyArray, values: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The prediction of the AAA step that best matches the samples and the step before."""
    xp, size, tol = namespace(values), (len(values) + 1) // 2, 16 * epsilon_of(values)
    places, is_present = xp.arange(len(values)), ~xp.isnan(values[:, :1])
    values, axis = xp.where(is_present, values, 0), Axis(offsets, places, places < 0, places)
    # The samples next to the gap matter most.
    weights = is_present / (or_one(abs(offsets)) * abs(values).max(axis=1).clip(1))[:, None]
    steps = aaa(Fibres(axis, mixed(values, 4), weights / or_one(weights.max())), tol, size, size)
    terms = steps.weights / or_one(offsets[steps.places])
    # A pole within the fit's rounding of the missing point lies on it.
    total, least = terms.sum(axis=1, keepdims=True), tol * abs(terms).sum(axis=1, keepdims=True)
    total = xp.where(abs(total) > least * _OUTLYING, total, least / _OUTLYING)
    guesses = terms @ values[steps.places] / total
    changes = distance(guesses, xp.roll(guesses, 1, axis=0)).max(axis=1)
    # An exact fit with samples to spare needs no second opinion.
    is_exact = (steps.residuals <= tol) & (2 * xp.arange(size) + 1 < is_present.sum())
    errors = steps.residuals + xp.where(is_exact, 0, changes.clip(max=1))
    return guesses[errors.argmin()], errors.min()


_all_at_zero = jax.vmap(_at_zero)


def isolated_outliers(grid: ArrayGrid, error: float) -> Gaps:
    """The user's indices of inner samples whose neighbours agree with each other, but not them.

    Only those count that could have caused this `error`. A narrow resonance is told apart by its
    tails, from which a rational function predicts it.
    """
    at, length, none = np.argmax(grid.shape), max(grid.shape), np.zeros((0, len(grid.axes)), int)
    if length < _LEAST_POINTS:
        return none
    values, places = grid.observed(np.ix_(*map(np.arange, grid.shape))), np.arange(length)

    def misses(axis: Any) -> np.ndarray:
        fibres = np.moveaxis(values, axis, 0)
        found = cubic_misses(grid.axes[axis].points, fibres.reshape(len(fibres), -1))
        return np.moveaxis(found.reshape(fibres.shape).max(axis=-1), 0, axis)

    def beside(array: np.ndarray, step: int) -> np.ndarray:
        is_inner = (places + step > 0) & (places + step < length - 1)
        return array.take(np.where(is_inner, places + step, places - step), at, mode="wrap")

    own = misses(at)
    usual = np.fmax(np.fmax(beside(own, -3), beside(own, 3)), grid.epsilon)
    is_suspect = own > np.fmax(_OUTLYING / 4 * usual, min(error, 1) / _OUTLYING)
    for axis in (axis for axis, count in enumerate(grid.shape) if count > 2 and is_suspect.any()):
        is_suspect &= ~(misses(axis) < own / 2)
        is_suspect.swapaxes(0, axis)[[0, -1]] = False
    gaps = np.argwhere(is_suspect & ~grid.axes[0].mirrored.reshape(-1, *[1] * (own.ndim - 1)))
    # Near an end, an outlier makes its two neighbours suspect too.
    if not 0 < len(gaps) <= np.clip(own.size / _LEAST_NOISE, 3, _MANY_GAPS - 1):
        return none
    origins = np.column_stack([axis.origin[i] for axis, i in zip(grid.axes, gaps.T, strict=True)])
    try:
        predicted, errors = _predictions(others := grid.without(origins), gaps)
    except TooManyMissingError:
        return none
    given, units = values[where := tuple(gaps.T)], others.scale / grid.scale
    values[where] = predicted * units + (others.offset - grid.offset) / grid.scale
    around = np.fmax.reduce([beside(misses(at), step)[where] for step in (-1, 0, 1)])
    least = _OUTLYING * np.fmax(errors * units.max(), around)
    return origins[np.abs(given - values[where]).max(axis=1) > least]


def outlying_rows(search: Search, rows: Rows) -> Int[np.ndarray, " count"]:
    """The few given rows that a poor fit misses by far the most, held out or not."""
    (points, values), none = rows.given, np.zeros(0, int)
    is_poor = search.error > (search.options.tol or PROMISING)
    if not (search.best and is_poor) or rows.sampler or len(rows.points[0]) < 2 * _LEAST_POINTS:
        return none
    misses = rows.errors(values_at(search.best.model, points), values, points)
    np.fmax.at(misses, rows.origins[: len(search.held_out)], search.held_out)
    order = np.argsort(-misses)[: 2 + 2 * len(misses) // _LEAST_NOISE]
    ratios = misses[order[:-1]] / misses[order[1:]]
    return order[: 1 + ratios.argmax()] if ratios.max() > 4 else none


def are_outliers(others: Search, rows: Rows, suspects: np.ndarray) -> bool:
    """Whether the fit of the `others` misses each far more than any of those, and each is alone.

    A corner or a cluster may be all that the rows show of a thin layer or a peak.
    """
    (points, values), rest = rows.given, others.samples
    own, places = [x[suspects] for x in points], even_places(points, points)
    given = (values[suspects] * rows.scale + rows.offset - rest.offset) / rest.scale
    found = values_at(others.best.model, own) if others.best else given
    misses = np.abs(found - given) / np.abs(found).clip(1) ** 2 * rest.weights(own, found)
    is_inner = ((places > places.min(axis=0)) & (places < places.max(axis=0))).any(axis=1)
    nearest = np.asarray(KDTree(places).query(places[suspects], 2)[1])
    is_alone = ~np.isin(nearest, suspects).all(axis=1)
    is_far = misses.max(axis=1) > _OUTLYING**0.5 * max(others.error, others.floor)
    return bool((is_far & is_inner[suspects] & is_alone).all())


def white_outputs(grid: Grid) -> tuple[Bool[np.ndarray, " outputs"], np.ndarray]:
    """Which outputs neither neighbours nor a wave predict better than their mean; and the means.

    A lone peak is as uncorrelated, but unlike noise it stands far above the rest.
    """
    is_white, mean = np.ones(grid.outputs, bool), np.zeros(grid.outputs)
    for at, axis in enumerate(grid.axes):
        count = int(min(POOL, grid.affordable / 2 / len(grid.axes)) // axis.size)
        fibres = grid.observed(grid.along(at, grid.anchors(at, max(1, count))))[~axis.mirrored]
        mean = np.real(np.nanmean(fibres, axis=(0, 1)))
        fibres = np.nan_to_num(fibres - mean)
        power, count = (np.abs(fibres) ** 2).sum(axis=(0, 1)), fibres[..., 0].size
        lags = [np.abs((fibres[lag:] * fibres[:-lag].conj()).sum(axis=(0, 1))) for lag in (1, 2, 3)]
        is_white &= (np.max(lags, axis=0) < 5 * power / count**0.5) & (count >= _LEAST_NOISE)
        # Among so many waves, one takes about 2 log(count) times its share of the power by chance.
        waves = abs(np.asarray(scipy.fft.dctn(fibres, axes=(0, 1), norm="ortho"))).max(axis=(0, 1))
        is_white &= waves**2 < 4 * np.log(count) * power / count
        is_white &= np.abs(fibres).max(axis=(0, 1)) ** 2 < power / 3
    return is_white, mean
