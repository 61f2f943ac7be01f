"""How many common poles: grow their number, cross-validate, and prune what does not pay."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._kernels.triangular import triangular_factor
from .._samples.axes import spread
from .denominators import Poles, stacked
from .pole_errors import equations, largest_error, predicted_rms, spent
from .vector_fitting import PoleFit, Responses, relocated, ridge_for, with_poles

# A step costs the square of the order times the frequencies: seconds, at these limits.
MOST_POLES = 400
_MOST_FREQUENCIES = 3000
# The limit for searches that fit many lines, or that only explain a failure.
QUICK_POLES = 60
# Each step adds this share of the poles, so that all steps cost a few times the last.
_GROWTH = 0.2
# Growth ends once doubling the order, and a few poles more, has not lowered the noise by a tenth.
_PROGRESS = 0.9
_FEW_POLES = 8
# A response of many like modes, or a long delay, shows no progress until about this order.
_SLOW_START = 60
# In the logarithm of the error, for using up all equations: of two like fits the smaller wins.
_PRICE = 0.5
# Residuals of this many roundings are as good as none.
_FLOOR = 4
# A pole was placed where the noise peaks, so it must explain a few times its share of that.
_LEAST_GAIN = 3
# Poles that move after a pruning may leave others idle.
_PRUNINGS = 3
# A fall in the residual that one more step of approximation would not give.
_FAR_CLOSER = 1e-3
# In the logarithm of the error: what a pruned fit may lose.
_SLACK = 0.1


class Choice(NamedTuple):
    """The best fit, estimates of its weighted errors between the samples, and the lesser fits."""

    fit: PoleFit
    rms: float
    largest: float
    lesser: list[PoleFit]


def choose_poles(responses: Responses, most: int, enough: float = 0.0) -> Choice:
    """At most `most` poles, by generalised cross-validation; fewer once errors are `enough`."""
    responses = _thinned(responses)
    data = responses.compressed()
    floor = _FLOOR * max(data.epsilon, 1e-15) * float(np.sqrt(np.mean(data.weights**2)))
    ladder, scores, lowest, useful = [], [], np.inf, 0

    def score(fit: PoleFit) -> float:
        # One estimate is blind to a pole that the samples barely set. The other blames a fit for
        # such a pole, but not a smaller fit for lacking it.
        return np.log(np.maximum(predicted_rms(data, fit), floor)).mean() + _PRICE * spent(
            data, fit
        )

    def pruned(fit: PoleFit, least: float, negligible: float) -> tuple[PoleFit, float]:
        for _ in range(_PRUNINGS):
            fewer = _without_idle_poles(data, fit, negligible)
            if fewer is None or (new := score(fewer)) > least + _SLACK:
                break
            fit, least = fewer, min(least, new)
        return fit, least

    for fit in _growing_fits(data, min(most, MOST_POLES, _supported_order(data))):
        ladder.append(fit)
        scores.append(score(fit))
        if fit.rms < floor / 2 or (
            fit.rms < enough and largest_error(responses, data, fit) < enough
        ):
            break
        if (level := fit.rms / (1 - spent(data, fit))) < _PROGRESS * lowest:
            lowest, useful = level, fit.order
        has_started = lowest < ladder[0].rms / 2 or fit.order > _SLOW_START
        if has_started and fit.order >= 2 * useful + _FEW_POLES:
            break
    # A sudden fall to rounding, with equations to spare, is the system itself. Some of its poles
    # are barely set by the samples, but no smaller fit knows better.
    exact = [
        k
        for k in range(1, len(ladder))
        if ladder[k].rms < min(_FAR_CLOSER * ladder[k - 1].rms, floor / _FAR_CLOSER)
    ]
    at = exact[0] if exact else int(np.argmin(scores))
    best, least = pruned(ladder[at], scores[at], floor)
    # A larger fit that is far closer to the samples may owe its poor score to a few idle poles.
    closer = [k for k in range(at + 1, len(ladder)) if ladder[k].rms < _FAR_CLOSER * ladder[at].rms]
    for k in () if exact else closer[:2]:
        other, new = pruned(ladder[k], scores[k], max(floor, _FAR_CLOSER * best.rms))
        at, best, least = (k, other, new) if new < least else (at, best, least)
    rivals = [fit for fit in ladder[max(0, at - 1) : at + 1 + (not exact)] if fit is not best]
    known, free = predicted_rms(data, best)
    largest, rms = (
        largest_error(responses, data, best, rivals),
        (known * free) ** 0.5 if exact else free,
    )
    return Choice(best, rms, max(largest, rms), ladder[:at])


def _thinned(data: Responses) -> Responses:
    """Frequencies spread evenly, and as many where the responses bend most."""
    count = len(data.points)
    if count <= _MOST_FREQUENCIES:
        return data
    bends = np.abs(np.diff(data.values * data.weights[:, None], 2, axis=0)).max(axis=1)
    sharpest = 1 + np.argsort(bends)[-_MOST_FREQUENCIES // 2 :]
    return data.rows(np.union1d(spread(count, _MOST_FREQUENCIES // 2), sharpest))


def _supported_order(data: Responses) -> int:
    """The order at which a quarter of the equations are still left over."""
    columns = data.values.shape[1]
    return max(0, int(columns * (0.75 * equations(data) - 1) / (columns + 1)))


def _growing_fits(data: Responses, most: int) -> Iterator[PoleFit]:
    """Fits of rising order. Poles are added where the residuals peak."""
    fit = with_poles(data, np.zeros(0), ridge_for(0))
    yield fit
    while fit.order < most:
        pairs = min(max(1, round(_GROWTH * fit.order / 2)), (most - fit.order) // 2)
        added = _at_residual_peaks(data, fit, pairs) if pairs else np.array([-0.5])
        poles = np.append(fit.denominator.poles, added)
        yield (fit := relocated(data, with_poles(data, poles, ridge_for(fit.rms))))


def _at_residual_peaks(data: Responses, fit: PoleFit, pairs: int) -> Poles:
    sizes, heights = np.linalg.norm(fit.residuals, axis=1), np.imag(data.points)
    padded = np.pad(sizes, 1)
    is_peak = (sizes >= padded[:-2]) & (sizes >= padded[2:])
    chosen = np.lexsort((-sizes, ~is_peak))[:pairs]
    spacing = np.gradient(heights)[chosen]
    upper = -spacing + 1j * np.maximum(heights[chosen], spacing)
    return np.concatenate([upper, upper.conj()])


def _without_idle_poles(data: Responses, fit: PoleFit, floor: float) -> PoleFit | None:
    """The fit without the poles that explain no more than noise would; None if there are none."""
    poles = fit.denominator.poles
    upper = poles[np.imag(poles) >= 0]
    is_pair = np.imag(upper) > 0
    own, mirror = (np.real(upper) / (data.points[:, None] - each) for each in (upper, upper.conj()))
    columns = np.column_stack([own + mirror, 1j * (own - mirror)[:, is_pair], data.points * 0 + 1])
    owner = np.concatenate([np.arange(len(upper)), np.flatnonzero(is_pair), [-1]])
    system = stacked(np.column_stack([columns, data.values]) * data.weights[:, None])
    factor = np.vstack([system, ridge_for(0) * np.eye(len(owner), system.shape[1])])
    noise = max(fit.rms**2 / (1 - spent(data, fit)), floor**2) / 2
    price = _LEAST_GAIN * noise * (data.values.shape[1] + 1)
    while (count := len(owner)) > 1:
        factor = triangular_factor(factor)[:count]
        inverse = scipy.linalg.solve_triangular(factor[:, :count], np.eye(count))
        costs = {}
        for pole in np.unique(owner[:-1]):
            # The directions that only this pole's columns reach.
            reach = np.linalg.qr(inverse[owner == pole].T)[0]
            costs[pole] = np.sum((reach.T @ factor[:, count:]) ** 2) / reach.shape[1]
        cheapest = min(costs, key=costs.__getitem__)
        if costs[cheapest] > price:
            break
        factor, owner = (
            np.delete(factor, np.flatnonzero(owner == cheapest), 1),
            owner[owner != cheapest],
        )
    kept = upper[np.unique(owner[:-1])]
    if len(kept) == len(upper):
        return None
    return relocated(
        data, with_poles(data, np.append(kept, kept[np.imag(kept) > 0].conj()), fit.ridge)
    )
