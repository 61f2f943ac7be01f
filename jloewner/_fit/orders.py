"""The size of a stable model: how many poles, which of them move, and with which degrees."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from .._kernels.arrays import or_one, rms, spread, squares
from .._kernels.linalg import solve_upper, triangular_factor
from .._kernels.placement import WORK
from .._solvers.moving_poles import MovingPoles, Series, Sweeps, at_rest, refined
from .._solvers.stability_proof import is_always_stable
from .._solvers.stable import PoleFit, Poles, Responses, ridge_for, stacked, vector_fit, with_poles

Found = TypeVar("Found", bound=Series | MovingPoles)
# The limit for searches that fit many lines. Many like modes show no progress before it.
FEW_POLES = 60


def condensed(data: Responses) -> Responses:
    """Few real mixtures of the columns, and at most some thousand frequencies, with the same poles."""
    if len(data.points) > 2 * (half := 1500):
        bends = np.abs(np.diff(data.values * data.weights[:, None], 2, axis=0)).max(axis=1)
        data = data.rows(np.union1d(spread(len(data.points), half), 1 + np.argsort(bends)[-half:]))
    _, singular, right = np.linalg.svd(stacked(data.values * data.weights[:, None]), False)
    most = np.clip(8 * half // len(data.points), 4, 16)
    rank = np.clip(np.count_nonzero(singular > 4 * np.finfo(float).eps * singular[0]), 1, most)
    return data._replace(values=data.values @ right[:rank].T * (rank / right.shape[1]) ** 0.5)


def between_frequencies(data: Responses, fit: PoleFit) -> tuple[np.ndarray, np.ndarray]:
    """Points between the samples, with the fit's resonances, and the weights there."""
    heights, peaks = data.points.imag, fit.poles.imag
    between = np.interp(np.arange(1, 4 * len(heights), 2) / 4, np.arange(len(heights)), heights)
    between = np.append(between, peaks[(heights[0] <= peaks) & (peaks <= heights[-1])])
    return 1j * between, 1 / np.interp(between, heights, 1 / data.weights)


def common_fits(data: Responses, most: int, enough: float) -> list[PoleFit]:
    """Fits of rising order, up to the best by generalised cross-validation, or one that is `enough`."""
    (count, columns), floor = data.values.shape, 16 * data.epsilon * rms(data.weights)

    def noise(fit: PoleFit) -> float:
        spent = squares(fit.orthonormal[: 2 * count]).sum() + len(fit.poles) / columns
        return max(fit.rms, floor) / (1 - spent / (2 * count))

    def score(fit: PoleFit) -> float:
        """The noise, and what it does to the fit between the samples."""
        points, weights = between_frequencies(data, fit)
        reach = solve_upper(
            fit.triangle, stacked(fit.denominator.basis(points) * weights[:, None]).T, True
        )
        return noise(fit) * (1 + squares(reach).sum() / len(points) / 2) ** 0.5

    fits, useful = [with_poles(data, np.zeros(0), 0)], 0
    most = min(most, 400, int(columns * (3 * count / 2 - 2) / (columns + 1)))
    while (
        (order := len((fit := fits[-1]).poles)) < most
        and fit.rms > floor
        and np.abs(fit.residuals).max() > enough
    ):
        useful = (
            order
            if noise(fit) < 0.9 * min(noise(f) for f in fits if len(f.poles) <= useful)
            else useful
        )
        if order >= 2 * useful + 8 and (2 * fit.rms < fits[0].rms or order > FEW_POLES):
            break
        # Poles are added where the residuals peak.
        sizes = np.pad(np.linalg.norm(fit.residuals, axis=1), 1)
        is_peak = sizes[1:-1] >= np.maximum(sizes[:-2], sizes[2:])
        chosen = np.lexsort((-sizes[1:-1], ~is_peak))[
            : min(max(1, round(order / 10)), (most - order) // 2)
        ]
        spacing = np.gradient(data.points.imag)[chosen]
        upper = -spacing + 1j * np.maximum(data.points.imag[chosen], spacing)
        fits.append(
            vector_fit(
                data, np.r_[fit.poles, upper, upper.conj(), [-0.5] * (len(chosen) == 0)], fit.rms
            )
        )
    fits = fits[: 1 + np.argmin(scores := list(map(score, fits)))]
    # A pole was placed where the noise peaks, so it must explain a few times its share of that.
    while len(idle := _idle_poles(data, fit := fits[-1], 3 * noise(fit) ** 2 * (columns + 1) / 2)):
        for dropped in (idle[: (len(idle) + 1) // 2], idle[:1])[: len(idle)]:
            fewer = vector_fit(
                data, fit.poles[~np.isin(fit.poles, [dropped, dropped.conj()])], fit.rms
            )
            if score(fewer) < min(scores) * (4 if fit.rms < 8 * floor else 1.1):
                fits[-1] = fewer
                break
        else:
            break
    return fits


def _worths(data: Responses, poles: Poles) -> np.ndarray:
    """What each pole takes off the squared residual, in a fit by partial fractions."""
    points, weights = np.append(data.points, data.points.conj()), np.tile(data.weights, 2)[:, None]
    columns = np.insert(poles.real / (points[:, None] - poles), len(poles), 1, axis=1)
    system, count = (
        np.hstack([columns, np.vstack([data.values, data.values.conj()])]) * weights,
        len(poles) + 1,
    )
    factor = triangular_factor(np.vstack([system, ridge_for(0) * np.eye(count, system.shape[1])]))
    inverse = solve_upper(factor[:count, :count], np.eye(count))
    return (squares(inverse @ factor[:count, count:]).sum(axis=1) / squares(inverse).sum(axis=1))[
        :-1
    ] / 2


def _idle_poles(data: Responses, fit: PoleFit, price: float) -> Poles:
    order = np.argsort(worths := _worths(data, fit.poles))
    return fit.poles[order[(worths[order] < price) & (fit.poles.imag[order] >= 0)]]


def climbed(
    start: Found,
    solve: Callable[[Found, np.ndarray], Found | None],
    most: np.ndarray,
    data: Sweeps,
    enough: float,
    stride: int,
) -> list[Found]:
    """Raise one degree at a time, by up to `stride`, while that gains by Schwarz's criterion."""
    found, equations, at, failures = [start], 2 * data.values.size, 0, 0
    while failures < len(most) and (old := getattr(found[-1], "series", found[-1])).rms > enough:
        failures, at = failures + 1, (at + 1) % len(most)
        for step in range(1, 1 + min(stride, most[at] - old.degrees[at])):
            if (
                other := solve(found[-1], old.degrees + step * (np.arange(len(most)) == at))
            ) is None:
                break
            new = getattr(other, "series", other)
            added = new.coefficients.size - old.coefficients.size
            if new.rms < old.rms * min(0.99, equations ** (-added / equations / 2)):
                found, failures = [*found, other], 0
                break
    return found


def moving_denominators(
    data: Sweeps, most_poles: int, most: np.ndarray, to_beat: float, enough: float
) -> Iterator[MovingPoles]:
    """Each is proved stable over the box, and has a lower residual than `to_beat` and the last."""
    work, count = 0, data.parameters.shape[1]

    def solve(poles: MovingPoles, degrees: np.ndarray) -> MovingPoles | None:
        nonlocal work
        terms, moving = np.prod(degrees + 1), poles.reference.poles
        work += (
            2 * data.values.size * (len(moving) + len(poles.common) + 8) ** 2
            + len(data.values) * terms**2 * len(moving) ** 3
        )
        # A start from a poor fit would keep its poles where they should not be.
        start = poles if poles.series.rms < 1e-3 else rest
        return refined(data, start, degrees) if terms < len(data.values) and work < WORK else None

    for groups, target in _starts(data, min(most_poles, FEW_POLES), enough):
        # Ever more of the poles move. The fewer do, the fewer can stray across the axis.
        for moving in sorted({min(n, len(groups)) for n in (1, 2, 3, 4, 6, 8, 16, FEW_POLES)}):
            if to_beat < 1.03 * max(target, enough) or work > WORK:
                break
            rest = at_rest(
                np.concatenate(groups[:moving]), np.concatenate([[], *groups[moving:]]), count
            )
            start = refined(data, rest, rest.series.degrees)
            for found in climbed(
                start, solve, most, data, max(enough, 1.03 * target), max(2, moving + 1)
            )[:0:-1]:
                if found.series.rms < 0.9 * to_beat and is_always_stable(
                    found.reference, found.series.coefficients, data.epsilon
                ):
                    to_beat = found.series.rms
                    yield found


def _starts(data: Sweeps, most: int, enough: float) -> Iterator[tuple[Sequence[Poles], float]]:
    """Poles of the line that needs most, by rising order, with the residual that each promises.

    They come as real poles and pairs: first those whose movement changes the response most.
    """
    lines = [np.abs(data.parameters - x).sum(axis=1).argmin() for x in (0, -1, 1)]
    ladders = {at: common_fits(data.line(at), most, enough) for at in dict.fromkeys(lines)}
    at = max(ladders, key=lambda at: len(ladders[at][-1].poles))
    fits, floor = ladders[at][-1:], max(each[-1].rms for each in ladders.values())
    for fit in ladders[at][::-1]:
        fits += [fit] * bool(fit.rms > 30 * fits[-1].rms)
    nearest = np.argsort(np.abs(data.parameters - data.parameters[at]).sum(axis=1))
    for fit in (fit for fit in fits[::-1] if len(fit.poles)):
        others = (
            vector_fit(data.line(other), fit.poles, fit.rms).poles
            for other in nearest[1 : 1 + 2 * data.parameters.shape[1]]
        )
        shifts = np.max(
            [np.abs(fit.poles[:, None] - moved).min(axis=1) for moved in others], axis=0
        )
        # A sharp pole shows most, and one far from the samples hardly at all.
        distances = or_one(np.abs(fit.poles[:, None] - data.points).min(axis=1))
        effects = np.minimum(1, shifts / distances) * _worths(data.line(at), fit.poles) ** 0.5
        poles = fit.poles[np.argsort(-effects)]
        yield (
            [np.unique([pole, pole.conj()]) for pole in poles if pole.imag >= 0],
            max(fit.rms, floor),
        )
