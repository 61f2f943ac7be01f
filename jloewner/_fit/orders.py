"""The size of a stable model: how many poles, which of them move, and with which degrees."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._kernels.arrays import or_one, rms, spread, squares
from .._kernels.linalg import solve_upper, triangular_factor
from .._kernels.placement import WORK
from .._solvers.moving_poles import MovingPoles, Sweeps, at_rest, refined
from .._solvers.stability_proof import is_always_stable
from .._solvers.stable import PoleFit, Poles, Responses, ridge_for, stacked, vector_fit, with_poles
from .search import PROMISING

# The limit for searches that fit many lines. Many like modes show no progress before it.
FEW_POLES = 60
# A step costs the square of the order times the frequencies: seconds, at this limit.
_MOST_POLES = 400


def condensed(data: Responses) -> Responses:
    """Few real mixtures of the columns, at a few thousand frequencies, with the same poles."""
    if len(data.points) > 2 * (half := 1500):
        bends = np.abs(np.diff(data.values * data.weights[:, None], 2, axis=0)).max(axis=1)
        data = data.rows(np.union1d(spread(len(data.points), half), 1 + np.argsort(bends)[-half:]))
    _, singular, right = np.linalg.svd(stacked(data.values * data.weights[:, None]), False)
    most = np.clip(8 * half // len(data.points), 4, 16)
    rank = np.clip(np.count_nonzero(singular > 4 * np.finfo(float).eps * singular[0]), 1, most)
    return data._replace(values=data.values @ right[:rank].T * (rank / right.shape[1]) ** 0.5)


def between_frequencies(data: Responses, fit: PoleFit) -> tuple[np.ndarray, np.ndarray]:
    """Points between the samples, with the fit's resonances, and the weights there."""
    heights, peaks = np.imag(data.points), np.imag(fit.poles)
    between = np.interp(np.arange(1, 4 * len(heights), 2) / 4, np.arange(len(heights)), heights)
    between = np.append(between, peaks[(heights[0] <= peaks) & (peaks <= heights[-1])])
    return 1j * between, 1 / np.interp(between, heights, 1 / data.weights)


def common_fits(data: Responses, most: int, enough: float) -> list[PoleFit]:
    """Of rising order, up to the best by generalised cross-validation, or one that is `enough`."""
    (count, columns), heights = data.values.shape, np.imag(data.points)
    # On a sharp resonance, the rounding of the frequency outweighs that of the value.
    steps = np.diff(data.values, axis=0) * data.weights[1:, None]
    slopes = steps * (heights[1:] / np.diff(heights))[:, None]
    floor = 4 * data.epsilon * max(4 * rms(data.weights), rms(slopes) if count > 1 else 0)

    def noise(fit: PoleFit) -> float:
        spent = squares(fit.orthonormal[: 2 * count]).sum() + len(fit.poles) / columns
        return max(fit.rms, floor) / (1 - spent / (2 * count))

    def score(fit: PoleFit) -> float:
        """The noise, and what it does to the fit between the samples."""
        points, weights = between_frequencies(data, fit)
        basis = fit.denominator.basis(points)
        # Far above the samples' peak, errors are relative.
        heights = np.abs(basis @ fit.coordinates).max(axis=1) * PROMISING
        basis = stacked(basis * (weights / heights.clip(1))[:, None])
        reach = squares(solve_upper(fit.triangle, basis.T, True)).sum() / len(basis)
        # Of two like fits the smaller wins.
        return noise(fit) * ((1 + reach) * noise(fit) / max(fit.rms, floor)) ** 0.5

    fits, most = [with_poles(data, np.zeros(0), 0)], min(most, _MOST_POLES)
    most, useful = min(most, int(columns * (3 * count / 2 - 2) / (columns + 1))), fits[0]
    while (order := len((fit := fits[-1]).poles)) < most and fit.rms > floor:
        useful = fit if noise(fit) < 0.9 * noise(useful) else useful
        has_started, sizes = 2 * fit.rms < fits[0].rms or order > FEW_POLES, abs(fit.residuals)
        is_close = sizes.max() <= enough or fit.rms < min(4 * fit.damping_cost(data), PROMISING)
        if is_close or (has_started and order >= 2 * len(useful.poles) + 8):
            break
        # Poles are added where the residuals peak.
        sizes = np.pad(np.linalg.norm(sizes, axis=1), 1)
        peaks = np.lexsort((-sizes[1:-1], sizes[1:-1] < np.maximum(sizes[:-2], sizes[2:])))
        peaks = peaks[: min(max(1, round(order / 10)), (most - order) // 2)]
        spacing = np.gradient(np.imag(data.points))[peaks]
        upper = -spacing + 1j * np.maximum(np.imag(data.points)[peaks], spacing)
        added = np.append(upper, upper.conj()) if len(peaks) else -0.5
        fits.append(vector_fit(data, np.append(fit.poles, added), fit.rms))
    fits, share = fits[: 1 + np.argmin(scores := list(map(score, fits)))], 2
    if (order := len(fits[-1].poles)) and fits[-1].rms > max(PROMISING**0.5, enough):
        # A poor fit may be stuck with poles on single samples. Gustavsen's even start has none.
        for pairs in np.unique(
            np.linspace(order, 2 * order, 4).clip(max=min(most, FEW_POLES)) // 2
        ):
            upper = np.linspace(heights[0], heights[-1], int(pairs) + 1)[1:] * (1j - 0.01)
            fit = vector_fit(data, np.append(upper, upper.conj()), fits[-1].rms)
            scores.append(score(fit))
            fits += [fit] * bool(scores[-1] == min(scores))
    while True:
        # A pole was placed where the noise peaks, so it must explain a few times its share of that.
        poles, price = (fit := fits[-1]).poles, 3 * noise(fits[-1]) ** 2 * (columns + 1) / 2
        order = np.argsort(worths := _worths(data, poles))
        idle = poles[order[(worths[order] < price) & (np.imag(poles)[order] >= 0)]]
        if not len(idle := idle[: -(-len(idle) // share)]):
            return fits
        fewer = vector_fit(data, poles[~np.isin(poles, [idle, idle.conj()])], fit.rms)
        if score(fewer) < min(scores) * (4 if fit.rms < 8 * floor else 1.1):
            fits[-1] = fewer
        elif len(idle) == 1:
            return fits
        else:
            share = _MOST_POLES


def _worths(data: Responses, poles: Poles) -> np.ndarray:
    """What each pole takes off the squared residual, in a fit by partial fractions."""
    points, count = np.append(data.points, data.points.conj()), len(poles) + 1
    columns = np.insert(np.real(poles) / (points[:, None] - poles), len(poles), 1, axis=1)
    system = np.hstack([columns, np.vstack([data.values, data.values.conj()])])
    ridge = ridge_for(0) * np.eye(count, system.shape[1])
    factor = triangular_factor(np.vstack([system * np.tile(data.weights, 2)[:, None], ridge]))
    inverse = solve_upper(factor[:count, :count], np.eye(count))[:-1]
    return squares(inverse @ factor[:count, count:]).sum(axis=1) / squares(inverse).sum(axis=1) / 2


def climbed(start: Any, solve: Callable, most: np.ndarray, count: int, enough: float) -> list:
    """Raise one degree at a time while that gains by Schwarz's criterion, for `count` equations.

    `solve` takes a `Series` or `MovingPoles`, and degrees. It gives None for too large a problem.
    """
    found, at, failures = [start], 0, 0
    while failures < len(most) and (old := getattr(found[-1], "series", found[-1])).rms > enough:
        failures, at = failures + 1, (at + 1) % len(most)
        # A pair of moving poles may need several degrees before any gain shows.
        for step in range(1, 1 + min(3, most[at] - old.degrees[at])):
            other = solve(found[-1], old.degrees + step * (np.arange(len(most)) == at))
            if (new := getattr(other, "series", other)) is None:
                break
            added = new.coefficients.size - old.coefficients.size
            if new.rms < old.rms * min(0.99, count ** (-added / count / 2)):
                found, failures = [*found, other], 0
                break
    return found


def moving_denominators(
    data: Sweeps, most_poles: int, most: np.ndarray, to_beat: float, enough: float
) -> Iterator[MovingPoles]:
    """Each is proved stable over the box, and has a lower residual than `to_beat` and the last."""
    work, lines, equations = 0, len(data.values), 2 * data.values.size

    def solve(poles: MovingPoles, degrees: np.ndarray) -> MovingPoles | None:
        nonlocal work
        terms, moving = np.prod(degrees + 1), len(poles.reference.poles)
        work += equations * (moving + len(poles.common) + 8) ** 2 + lines * terms**2 * moving**3
        # A start from a poor fit would keep its poles where they should not be.
        start = poles if poles.series.rms < PROMISING else rest
        return refined(data, start, degrees) if terms < lines and work < WORK else None

    for groups, target in _starts(data, min(most_poles, FEW_POLES), enough):
        # Ever more of the poles move. The fewer do, the fewer can stray across the axis.
        for count in np.unique(np.geomspace(1, len(groups), 8).round().astype(int)):
            if to_beat < (near := 1.03 * max(target, enough)) or work > WORK:
                break
            common = np.concatenate([[], *groups[count:]])
            rest = at_rest(np.concatenate(groups[:count]), common, len(most))
            start = refined(data, rest, rest.series.degrees)
            for found in climbed(start, solve, most, equations, near)[:0:-1]:
                (series, error), reference, _ = found
                if error < 0.9 * to_beat and is_always_stable(reference, series, data.epsilon):
                    to_beat = error
                    yield found


def _starts(data: Sweeps, most: int, enough: float) -> Iterator[tuple[Sequence[Poles], float]]:
    """Poles of the line that needs most, by rising order, with the residual that each promises.

    They come as real poles and pairs: first those whose movement changes the response most.
    """
    lines = [int(np.abs(data.parameters - x).sum(axis=1).argmin()) for x in (0, -1, 1)]
    ladders = {at: common_fits(data.line(at), most, enough) for at in dict.fromkeys(lines)}
    at = max(ladders, key=lambda at: len(ladders[at][-1].poles))
    fits, floor = ladders[at][-1:], max(each[-1].rms for each in ladders.values())
    for fit in ladders[at][::-1]:
        fits += [fit] * bool(fit.rms > 30 * fits[-1].rms)
    nearest = np.argsort(np.abs(data.parameters - data.parameters[at]).sum(axis=1))
    nearest = nearest[1 : 1 + 2 * data.parameters.shape[1]]
    for fit in (fit for fit in fits[::-1] if len(fit.poles)):
        nearby = (vector_fit(data.line(other), fit.poles, fit.rms).poles for other in nearest)
        shifts = np.max([abs(fit.poles[:, None] - moved).min(axis=1) for moved in nearby], axis=0)
        # A sharp pole shows most, and one far from the samples hardly at all.
        distances = or_one(np.abs(fit.poles[:, None] - data.points).min(axis=1))
        effects = np.minimum(1, shifts / distances) * _worths(data.line(at), fit.poles) ** 0.5
        upper = [pole for pole in fit.poles[np.argsort(-effects)] if pole.imag >= 0]
        yield [np.unique([pole, pole.conj()]) for pole in upper], max(fit.rms, floor)
