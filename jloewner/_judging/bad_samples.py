"""Samples and outputs that no model should follow: outliers, and outputs that are only noise."""

import numpy as np
from jaxtyping import Bool, Int

from .._kernels.arrays import distinct_rows
from .._kernels.neighbours import (
    WIDTH,
    cubic_misses,
    nested_factors,
    polynomial_at_zero,
    rational_at_zero,
)
from .._kernels.placement import CHUNK_NUMBERS
from .._samples.base import POOL, Samples
from .._samples.missing import pole_gap
from .degrees import fibre_count
from .goal import Goal

Places = Int[np.ndarray, "count n"]

# An outlier misses its prediction by this many times what its neighbours miss theirs.
_STANDS_OUT = 100
# A line through two samples, and three more that it is tested on, on one side of any sample.
_LEAST_POINTS = 9
# The samples that each predictor of an outlier uses. The cubic comes first.
_POLYNOMIALS, _FRACTIONS = (4, 1, 2, 7), (5, 7, WIDTH)


def cleaned(samples: Samples, goal: Goal) -> Samples | None:
    """After a fit that was not exact: the samples without what spoilt it, if anything did."""
    # Full weights can swallow an outlier whole, with a pole and a zero beside it.
    is_exact = goal.best and goal.best.error <= goal.floor and goal.best.candidate.weights != "full"
    if is_exact or goal.is_concluded or samples.scattered or max(samples.shape) < _LEAST_POINTS:
        return None
    # A pass over a large array is worth it only if the errors hold a spike.
    has_spike = goal.best and goal.best.error > _STANDS_OUT * goal.best.errors.rms
    is_small = samples.size * samples.outputs <= CHUNK_NUMBERS
    result = samples
    if not samples.cost and (is_small or has_spike) and len(found := outliers(samples)):
        result = samples.without(found) or samples
    error = goal.best_error
    if samples.outputs > 1 and error > 0.1 and (hopeless := _hopeless(result, error)).any():
        result = result.muting(hopeless)
    return None if result is samples else result


def outliers(samples: Samples) -> Places:
    """Samples that stand out along every long axis, and hyperplanes that do so along one."""
    long = [at for at, length in enumerate(samples.shape) if length >= _LEAST_POINTS]
    ranked = [_suspects(samples, at) for at in long]
    # As a rule there is none, and the likeliest few show that.
    for most in (POOL // 128, POOL // 8):
        suspects = distinct_rows(np.concatenate([each[:most] for each in ranked]))
        flags = np.array([_stands_out(samples, at, suspects) for at in long])
        if not flags.any() or max(map(len, ranked)) <= most:
            break
    if not flags.any():
        return suspects[:0]
    is_bad = flags.all(axis=0)
    planes = []
    for at, flagged in zip(long, flags, strict=True):
        counts = np.bincount(suspects[flagged, at], minlength=samples.shape[at])
        for place in np.flatnonzero(
            2 * counts > min(samples.size // samples.shape[at], POOL // 16)
        ):
            plane = samples.random_anchors(at, samples.size)
            plane[:, at] = place
            planes.append(plane)
    return np.unique(np.concatenate([suspects[is_bad], *planes]), axis=0)


def _suspects(samples: Samples, at: int) -> Places:
    """The ends, and where a cubic misses more than beside it: the worst of those."""
    anchors, length = samples.random_anchors(at, samples.size), samples.shape[at]
    found, scores = [], []
    for chunk in np.array_split(anchors, 1 + 8 * samples.size * samples.outputs // CHUNK_NUMBERS):
        fibres = samples.observed(samples.along(at, chunk)).swapaxes(0, 1).reshape(length, -1)
        misses = np.fmax(cubic_misses(samples.axes[at].points, fibres), 0)
        misses = misses.reshape(length, -1, samples.outputs).max(axis=2, initial=0)
        # The ends are extrapolated, and miss more.
        is_peak = np.ones(misses.shape, bool)
        is_peak[1:-2] &= misses[1:-2] >= misses[2:-1]
        is_peak[2:-1] &= misses[2:-1] >= misses[1:-2]
        place, fibre = np.nonzero(is_peak & (misses > 64 * samples.epsilon))
        # An outlier disturbs the cubics of two samples on either side, and no more.
        padded = np.zeros((length + 6, misses.shape[1]))
        padded[3:-3] = misses
        around = np.maximum(padded[place, fibre], padded[place + 6, fibre])
        score = misses[place, fibre] * (misses[place, fibre] / (around + 64 * samples.epsilon))
        worst = np.argsort(-score)[: POOL // 8]
        found.append(
            np.where(np.arange(anchors.shape[1]) == at, place[:, None], chunk[fibre])[worst]
        )
        scores.append(score[worst])
    return np.concatenate(found)[np.argsort(-np.concatenate(scores))[: POOL // 8]]


def _stands_out(samples: Samples, at: int, suspects: Places) -> Bool[np.ndarray, " count"]:
    """Approach each suspect from both sides, predicting every sample from those behind it."""
    axis, count = samples.axes[at], len(suspects)
    if count == 0:
        return np.zeros(0, bool)
    # Two sides, then the suspect and the samples that lead away from it.
    places = suspects[:, at, None, None] + np.array([[1], [-1]]) * np.arange(WIDTH + 4)
    where = [index[:, None, None] for index in suspects.T]
    where[at] = places.clip(0, axis.size - 1)
    values = np.where((where[at] == places)[..., None], samples.observed(where), np.nan)
    jumps = np.nansum(np.abs(np.diff(values[:, :, :3], 2, axis=2)), axis=(1, 2))
    values, points = values[np.arange(count), ..., jumps.argmax(axis=1)], axis.points[where[at]]
    typical = _present_medians(np.abs(values[..., 1:]).reshape(count, -1))[:, None, None]
    # By predictor, suspect, side and distance from the suspect.
    guesses, gains = _predictions(points, values)
    misses = np.abs(guesses - values[..., :4])
    is_huge = np.abs(guesses[..., :1]) > pole_gap(samples.epsilon) * typical
    is_on_pole = is_huge.all(axis=(2, 3)).any(axis=0)
    # What the suspect should miss by: a long reach, as to zero frequency, amplifies more.
    levels = misses / gains + 16 * samples.epsilon * np.maximum(typical, 1e-3)
    expected = np.fmin(levels[..., 1:].max(axis=-1) * gains[..., 0], np.inf)
    expected, own = (np.moveaxis(a, 0, 1).reshape(count, -1) for a in (expected, misses[..., 0]))
    excursion = own[np.arange(count), expected.argmin(axis=1)]
    least, cubic = np.fmin(own, np.inf).min(axis=1), np.fmin(misses[0, ..., 0], np.inf).min(axis=1)
    expected = expected.min(axis=1)
    # Beside a jump one side predicts it. At a resonance or a branch point, a fraction comes closer
    # than a cubic; that means nothing only where the cubic is poor and the fraction exact.
    is_spike = cubic > 10 * np.fmin(levels[0, ..., 1] * gains[0, ..., 0], np.inf).min(axis=1)
    is_feature = (least < 0.8 * cubic) & (is_spike | (excursion < _STANDS_OUT**4 * expected))
    is_explained = (least < excursion / 3) | (is_feature & np.isfinite(cubic))
    # A true peak or layer has a tail: the misses grow on the way to it.
    has_tail = ~(levels[0, ..., 1] <= 4 * levels[0, ..., 2:].max(axis=-1))
    has_tail = has_tail.all(axis=1) & np.isfinite(levels[0]).all(axis=-1).any(axis=1)
    is_explained |= has_tail | _is_on_a_front(points, values, excursion)
    return is_on_pole | ((excursion > _STANDS_OUT * expected) & ~is_explained)


def _present_medians(rows: np.ndarray) -> np.ndarray:
    """`numpy.nanmedian` of each row, in a tenth of its time."""
    ordered, last = np.sort(rows, axis=1), np.count_nonzero(~np.isnan(rows), axis=1) - 1
    return ordered[np.arange(len(rows)), [last // 2, (last + 1) // 2]].mean(axis=0)


def _predictions(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each predictor's guess at the first four samples, and how far it magnifies rounding."""
    behind = np.arange(4)[:, None] + np.arange(1, WIDTH + 1)
    offsets = (points[..., behind] - points[..., :4, None]).reshape(-1, WIDTH)
    known, widths = values[..., behind].reshape(-1, WIDTH), np.array(_POLYNOMIALS + _FRACTIONS)
    is_used = np.arange(WIDTH) < widths[:, None, None]
    factors = np.where(is_used, nested_factors(offsets)[widths - 1], 0)
    guesses = np.where(is_used, factors * known, 0).sum(axis=2)
    for guess, width in zip(guesses[len(_POLYNOMIALS) :], _FRACTIONS, strict=True):
        if (usable := np.isfinite(known[:, :width]).all(axis=1)).any():
            guess[usable] = rational_at_zero(offsets[usable, :width], known[usable, :width])
    shape = len(widths), *points.shape[:-1], 4
    return guesses.reshape(shape), np.abs(factors).sum(axis=2).reshape(shape)


def _is_on_a_front(points: np.ndarray, values: np.ndarray, excursion: np.ndarray) -> np.ndarray:
    """Whether the sample beyond each suspect leaves one side's course further the same way."""
    behind, known = points[..., 1:5], values[..., 1:5].reshape(-1, 4, 1)
    own, beyond = (
        actual - polynomial_at_zero((behind - at[..., None]).reshape(-1, 4), known).reshape(-1, 2)
        for at, actual in (
            (points[..., 0], values[..., 0]),
            (points[:, ::-1, 1], values[:, ::-1, 1]),
        )
    )
    is_same_miss = np.abs(np.abs(own) / excursion[:, None] - 1) < 0.05
    return np.asarray((is_same_miss & (np.real(beyond / own) > 1)).any(axis=1))


def _hopeless(samples: Samples, error: float) -> Bool[np.ndarray, " outputs"]:
    """Outputs, beside sound ones, that neighbours predict no better than the mean does.

    Nor may the best model, of this `error`: a fraction follows peaks and phases that cubics cannot.
    """
    at = int(np.argmax(samples.shape))
    if 4 * fibre_count(samples) * samples.shape[at] > samples.affordable:
        return np.zeros(samples.outputs, bool)
    anchors = samples.random_anchors(at, 4 * fibre_count(samples))
    fibres = samples.at(samples.along(at, anchors)).swapaxes(0, 1)
    misses = cubic_misses(samples.axes[at].points, fibres.reshape(len(fibres), -1))
    misses = misses.reshape(fibres.shape)[2:-2].mean(axis=(0, 1))
    deviations = np.abs(fibres - fibres.mean(axis=(0, 1)))
    spread = deviations.mean(axis=(0, 1))
    # On noise, a model's error is about half of the largest deviation, or more.
    is_followed = error * samples.peak < 0.4 * deviations.max(axis=(0, 1))
    is_hopeless = (misses > 0.7 * spread) & (spread > samples.peak / 100)
    return is_hopeless & ~is_followed & (misses <= 0.3 * spread).any()
