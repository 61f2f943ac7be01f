"""Samples that no model should follow: outliers, and outputs that are only noise."""

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from .._data.samples.array_grid import ArrayGrid
from .._data.samples.base import POOL, Samples, Values
from .._data.samples.grid import Gaps, Grid, TooManyMissingError
from .._data.samples.rows import Rows, even_places
from .._models.trial import values_at
from .estimate import cubic_misses
from .gaps import predict_gaps
from .goal import Goal

# On a grid, an outlier misses its prediction by this many times what its neighbours miss theirs by.
_OUTLYING = 100
# Among rows, the fit of the others misses an outlier by this many times its own error.
_OUTLYING_ROW = 10
# A row is suspect if a fit of all misses it by this many times the next worst.
_SUSPECT_ROW = 4
# Without `tol`, rows that are fitted better than this hold no outlier worth a second search.
_POOR_FIT = 1e-3
# Fewer points along an axis, or fewer rows, cannot show that one of them is isolated.
_LEAST_POINTS = 9
_LEAST_ROWS = 18
# Outliers are few: at most one in so many grid points, or rows.
_POINTS_PER_OUTLIER = 64
_ROWS_PER_OUTLIER = 32
# Each suspect on a grid costs a small fit.
_MOST_SUSPECTS = 511
# Fewer samples cannot show that all of them are noise.
_LEAST_WHITE = 64
# The share of an output's variance by which held-out rows are missed: of noise, and of a signal.
_UNEXPLAINED = 0.9
_EXPLAINED = 1 / 4
# Half of the samples of noise are over this share of its deviation, unlike those of a peak.
_LEAST_MEDIAN = 1 / 4
# Of a constant with a smaller share of noise, the mean is a good model and no last resort.
_LEAST_NOISE = 0.1


def isolated_outliers(grid: ArrayGrid, error: float) -> Gaps:
    """The user's indices of inner samples whose neighbours agree with each other, but not them.

    Only those count that could have caused this `error`. A narrow resonance is told apart by its
    tails, from which a rational function predicts it.
    """
    none = np.zeros((0, len(grid.axes)), int)
    if max(grid.shape) < _LEAST_POINTS:
        return none
    values = grid.observed(np.ix_(*map(np.arange, grid.shape)))
    suspects = _suspects(grid, values, error)
    # Near an end, an outlier makes its two neighbours suspect too.
    most = np.clip(values[..., 0].size / _POINTS_PER_OUTLIER, 3, _MOST_SUSPECTS)
    if not 0 < len(suspects) <= most:
        return none
    where = tuple(suspects.T)
    origins = np.column_stack(grid.origins(where))
    try:
        others = grid.without(origins)
        predicted, errors = predict_gaps(others, suspects)
    except TooManyMissingError:
        return none
    given = values[where]
    units = others.scale / grid.scale
    values[where] = predicted * units + (others.offset - grid.offset) / grid.scale
    longest = int(np.argmax(grid.shape))
    misses = _misses_along(grid, values, longest)
    around = np.fmax.reduce([_beside(misses, longest, step)[where] for step in (-1, 0, 1)])
    least = _OUTLYING * np.fmax(errors * units.max(), around)
    return origins[np.abs(given - values[where]).max(axis=1) > least]


def _suspects(grid: Grid, values: Values, error: float) -> Gaps:
    """Inner samples that a cubic misses far more than others nearby, and along every axis."""
    longest = int(np.argmax(grid.shape))
    own = _misses_along(grid, values, longest)
    nearby = np.fmax(_beside(own, longest, -3), _beside(own, longest, 3))
    usual = np.fmax(nearby, grid.epsilon)
    is_suspect = own > np.fmax(_OUTLYING / 4 * usual, min(error, 1) / _OUTLYING)
    for at, length in enumerate(grid.shape):
        if length > 2 and is_suspect.any():
            is_suspect &= ~(_misses_along(grid, values, at) < own / 2)
            is_suspect.swapaxes(0, at)[[0, -1]] = False
    is_suspect[grid.axes[0].mirrored] = False
    return np.argwhere(is_suspect)


def _misses_along(grid: Grid, values: Values, at: int) -> Float[np.ndarray, "*grid"]:
    fibres = np.moveaxis(values, at, 0)
    misses = cubic_misses(grid.axes[at].points, fibres.reshape(len(fibres), -1))
    return np.moveaxis(misses.reshape(fibres.shape).max(axis=-1), 0, at)


def _beside(array: np.ndarray, at: int, step: int) -> np.ndarray:
    """The entries so many places on; or as many back, where that would reach an end."""
    places = np.arange(array.shape[at])
    is_inner = (places + step > 0) & (places + step < len(places) - 1)
    return array.take(np.where(is_inner, places + step, places - step), at, mode="wrap")


def outlying_rows(rows: Rows, goal: Goal) -> Int[np.ndarray, " count"]:
    """The few given rows that a poor fit misses by far the most, held out or not."""
    none = np.zeros(0, int)
    if not (goal.best and goal.held_out) or rows.sampler or len(rows.values) < _LEAST_ROWS:
        return none
    misses = rows.errors_of(goal.best.model, *rows.given)
    if _error_in_box(rows, goal, float(misses.max())) <= (goal.options.tol or _POOR_FIT):
        return none
    held_out = goal.held_out.errors
    np.fmax.at(misses, rows.origins[: len(held_out)], held_out)
    worst = np.argsort(-misses)[: 2 + len(misses) // _ROWS_PER_OUTLIER]
    ratios = misses[worst[:-1]] / misses[worst[1:]]
    # Among many rows, an outlier hardly bends the fit, and stands out from the start.
    least = _OUTLYING_ROW if len(misses) > POOL else _SUSPECT_ROW
    return worst[: 1 + ratios.argmax()] if ratios.max() > least else none


def _error_in_box(rows: Samples, goal: Goal, residual: float) -> float:
    """The best model's, without the margin, which says nothing about the rows."""
    if not goal.held_out:
        return goal.error
    return max(goal.held_out.in_box, residual, goal.noise_peak(rows))


def are_outliers(suspects: np.ndarray, rows: Rows, others: Samples, goal: Goal) -> bool:
    """Whether the fit of the `others` misses each far more than any of those, and each is alone.

    A corner or a cluster may be all that the rows show of a thin layer or a peak.
    """
    if not goal.best:
        return False
    points, values = rows.given
    own = [x[suspects] for x in points]
    given = (values[suspects] * rows.scale + rows.offset - others.offset) / others.scale
    found = values_at(goal.best.model, own)
    misses = np.abs(found - given) / np.abs(found).clip(1) ** 2 * others.weights(own, found)
    residual, _ = others.residual(goal.best.model)
    error = max(_error_in_box(others, goal, residual), goal.floor)
    is_far = misses.max(axis=1) > _OUTLYING_ROW * error
    places = even_places(points, points)
    is_inner = ((places > places.min(axis=0)) & (places < places.max(axis=0))).any(axis=1)
    nearest = np.asarray(KDTree(places).query(places[suspects], 2)[1])
    is_alone = ~np.isin(nearest, suspects).all(axis=1)
    return bool((is_far & is_inner[suspects] & is_alone).all())


def unpredictable_outputs(rows: Rows, goal: Goal) -> Bool[np.ndarray, " outputs"]:
    """Which outputs of given rows the best model predicts no better than their means do."""
    if not goal.held_out or rows.sampler or len(rows.values) < _LEAST_WHITE:
        return np.zeros(rows.outputs, bool)
    held = rows.values[: len(goal.held_out.errors)]
    deviation = held.std(axis=0)
    if not (goal.held_out.by_output < _EXPLAINED * deviation**2).any():
        # A fit that fails at every output, as with an outlier, says nothing of any one.
        return np.zeros(rows.outputs, bool)
    usual = np.median(abs(held - np.median(held, axis=0)), axis=0)
    is_unexplained = goal.held_out.by_output > _UNEXPLAINED * deviation**2
    is_everywhere = usual > _LEAST_MEDIAN * deviation
    return is_unexplained & is_everywhere & (deviation > _LEAST_NOISE * rows.peak)


def white_outputs(grid: Grid) -> tuple[Bool[np.ndarray, " outputs"], np.ndarray]:
    """Which outputs are white noise along every axis; and the outputs' means."""
    is_white = np.ones(grid.outputs, bool)
    mean = np.zeros(grid.outputs)
    for at, axis in enumerate(grid.axes):
        count = int(min(POOL, grid.affordable / 2 / len(grid.axes)) // axis.size)
        fibres = grid.observed(grid.along(at, grid.anchors(at, max(1, count))))[~axis.mirrored]
        present = max(1, np.count_nonzero(~np.isnan(fibres[..., 0])))
        mean = np.real(np.nansum(fibres, axis=(0, 1))) / present
        is_white &= _is_white(np.nan_to_num(fibres - mean))
    return is_white, mean


def _is_white(fibres: Values) -> Bool[np.ndarray, " outputs"]:
    """Whether neither neighbours nor a wave predict these fibres, whose mean is zero."""
    count = fibres[..., 0].size
    if count < _LEAST_WHITE:
        return np.zeros(fibres.shape[-1], bool)
    power = (np.abs(fibres) ** 2).sum(axis=(0, 1))
    lags = [np.abs((fibres[lag:] * fibres[:-lag].conj()).sum(axis=(0, 1))) for lag in (1, 2, 3)]
    is_uncorrelated = np.max(lags, axis=0) < 5 * power / count**0.5
    # Among so many waves, one takes about 2 log(count) times its share of the power by chance.
    waves = abs(np.asarray(scipy.fft.dctn(fibres, axes=(0, 1), norm="ortho"))).max(axis=(0, 1))
    has_no_wave = waves**2 < 4 * np.log(count) * power / count
    # A lone peak is as uncorrelated, but unlike noise it stands far above the rest.
    has_no_peak = np.abs(fibres).max(axis=(0, 1)) ** 2 < power / 3
    return is_uncorrelated & has_no_wave & has_no_peak
