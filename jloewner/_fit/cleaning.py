"""Samples that no model should follow: missing ones, outliers, and outputs that are only noise."""

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._data.axis import Axis
from .._data.grid import ArrayGrid, Grid
from .._data.samples import POOL, Values, distance
from .._kernels.arrays import AnyArray, epsilon_of, mixed, namespace, or_one
from .._kernels.placement import padded_size, run
from .._solvers.aaa import Fibres, aaa
from .estimate import cubic_misses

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
    return _predictions(grid, gaps)[0]


def _predictions(grid: Grid, gaps: Gaps) -> tuple[Values, np.ndarray]:
    """Each gap's value from a fibre through it, in the surest direction, and its error estimate."""
    best, errors = np.zeros_like(grid.observed(list(gaps.T))), np.full(len(gaps), np.inf)
    for at in np.argsort(grid.shape)[::-1]:
        rest, points = np.flatnonzero(errors > 64 * grid.epsilon), grid.axes[at].points
        if len(rest) == 0 or len(points) == 1:
            break
        place, width = gaps[rest, at], min(_WINDOW, len(points))
        where = list(gaps[rest].T[..., None])
        where[at] = np.clip(place - width // 2, 0, len(points) - width)[:, None] + np.arange(width)
        operands = points[where[at]] - points[place, None], grid.observed(where)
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
    weights = (
        is_present
        * abs(offsets[1] - offsets[0])
        / or_one(abs(offsets))[:, None]
        / abs(values).max(1, keepdims=True).clip(1)
    )
    steps = aaa(Fibres(axis, mixed(values, 4), weights / or_one(weights.max())), tol, size, size)
    terms = steps.weights / or_one(offsets[steps.places])
    # A pole on the missing point itself is as large as rounding lets it be.
    total, least = terms.sum(axis=1, keepdims=True), tol * abs(terms).sum(axis=1, keepdims=True)
    guesses = terms @ values[steps.places] / xp.where(abs(total) > least, total, least)
    changes = distance(guesses, xp.roll(guesses, 1, axis=0)).max(axis=1)
    # An exact fit with samples to spare needs no second opinion.
    is_exact = (steps.residuals <= tol) & (2 * xp.arange(size) + 1 < is_present.sum())
    errors = steps.residuals + xp.where(is_exact, 0, changes.clip(max=1))
    return guesses[errors.argmin()], errors.min()


_all_at_zero = jax.vmap(_at_zero)


def isolated_outliers(grid: ArrayGrid, error: float) -> Gaps:
    """The user's indices of inner samples whose neighbours agree with each other, and not with them.

    Only those count that could have caused this `error`. A narrow resonance is told apart by its tails, from which a rational function predicts it.
    """
    at, none = int(np.argmax(grid.shape)), np.zeros((0, len(grid.axes)), int)
    if grid.shape[at] < _LEAST_POINTS:
        return none
    values = grid.observed(np.ix_(*map(np.arange, grid.shape)))

    def misses(values: np.ndarray, axis: int) -> np.ndarray:
        fibres = np.moveaxis(values, axis, 0)
        found = cubic_misses(grid.axes[axis].points, fibres.reshape(len(fibres), -1))
        return np.moveaxis(found.reshape(fibres.shape).max(axis=-1), 0, axis)

    def beside(array: np.ndarray, step: int) -> np.ndarray:
        places = np.arange(grid.shape[at]) + step
        return array.take(
            np.where((places > 0) & (places < grid.shape[at] - 1), places, places - 2 * step)
            % grid.shape[at],
            at,
        )

    own = misses(values, at)
    is_suspect = own > _OUTLYING / 4 * np.fmax(
        np.fmax(beside(own, -3), beside(own, 3)), grid.epsilon
    )
    is_suspect &= own > min(error, 1) / _OUTLYING
    for axis in (axis for axis, length in enumerate(grid.shape) if length > 2 and is_suspect.any()):
        is_suspect &= ~(misses(values, axis) < own / 2) if axis != at else True
        is_suspect.swapaxes(0, axis)[[0, -1]] = False
    is_suspect &= ~grid.axes[0].mirrored.reshape(-1, *[1] * (own.ndim - 1))
    if (
        not 0
        < len(gaps := np.argwhere(is_suspect))
        <= np.clip(own.size / _LEAST_NOISE, 1, _MANY_GAPS - 1)
    ):
        return none
    origins = np.column_stack([axis.origin[i] for axis, i in zip(grid.axes, gaps.T, strict=True)])
    predicted, errors = _predictions(grid.without(origins), gaps)
    given, values[tuple(gaps.T)] = values[tuple(gaps.T)], predicted
    mended = misses(values, at)
    around = np.fmax.reduce([beside(mended, step)[tuple(gaps.T)] for step in (-1, 0, 1)])
    return origins[np.abs(given - predicted).max(axis=1) > _OUTLYING * np.fmax(errors, around)]


def white_outputs(grid: Grid) -> tuple[Bool[np.ndarray, " outputs"], np.ndarray]:
    """Which outputs no neighbour predicts better than their mean does; and the means.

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
        is_white &= (np.max(lags, axis=0) < 4 * power / count**0.5) & (count >= _LEAST_NOISE)
        is_white &= np.abs(fibres).max(axis=(0, 1)) ** 2 < _LEAST_NOISE / 2 * power / count
    return is_white, mean
