"""How many poles some frequency responses have in common, by vector fitting at rising orders."""

from typing import NamedTuple

import numpy as np

from ..._kernels.arrays import ceil_divide, rms, spread, squares
from ..._kernels.linalg import solve_upper, triangular_factor
from ..._solvers.stable import PoleFit, Poles, Responses, ridge_for, stacked, vector_fit, with_poles

# The limit for searches that fit many lines. Many like modes show no progress before it.
FEW_POLES = 60
# A step costs the square of the order times the frequencies: seconds, at this limit.
_MOST_POLES = 400
# Poles are found from so many frequencies, and from mixtures of the columns with so many samples.
_MOST_FREQUENCIES = 3000
_MOST_MIXED_SAMPLES = 12_000
# Between the samples, an error counts as relative where a fit is this far above their peak.
_FAR_ABOVE = 1000
# A residual under this may be all due to the least damping that a pole gets.
_DAMPING_RESIDUAL = 1e-3
# A fit with a larger residual may be stuck with poles on single samples.
_STUCK_RESIDUAL = 0.0316


def condensed(data: Responses) -> Responses:
    """Few real mixtures of the columns, at a few thousand frequencies, with the same poles."""
    if len(data.points) > _MOST_FREQUENCIES:
        half = _MOST_FREQUENCIES // 2
        bends = np.abs(np.diff(data.values * data.weights[:, None], 2, axis=0)).max(axis=1)
        data = data.rows(np.union1d(spread(len(data.points), half), 1 + np.argsort(bends)[-half:]))
    weighted = stacked(data.values * data.weights[:, None])
    _, singular, right = np.linalg.svd(weighted, full_matrices=False)
    most = np.clip(_MOST_MIXED_SAMPLES // len(data.points), 4, 16)
    rank = np.clip(np.count_nonzero(singular > 4 * np.finfo(float).eps * singular[0]), 1, most)
    return data._replace(values=data.values @ right[:rank].T * (rank / right.shape[1]) ** 0.5)


def between_frequencies(data: Responses, fit: PoleFit) -> tuple[np.ndarray, np.ndarray]:
    """Points between the samples, with the fit's resonances, and the weights there."""
    heights = np.imag(data.points)
    peaks = np.imag(fit.poles)
    between = np.interp(np.arange(1, 4 * len(heights), 2) / 4, np.arange(len(heights)), heights)
    between = np.append(between, peaks[(heights[0] <= peaks) & (peaks <= heights[-1])])
    return 1j * between, 1 / np.interp(between, heights, 1 / data.weights)


def common_fits(data: Responses, most: int, enough: float) -> list[PoleFit]:
    """Of rising order, up to the best by generalised cross-validation, or one that is `enough`."""
    count, columns = data.values.shape
    most = min(most, _MOST_POLES, int(columns * (3 * count / 2 - 2) / (columns + 1)))
    judge = _Judge(data, _rounding_floor(data))
    fits = _rising(judge, most, enough)
    scores = [judge.score(fit) for fit in fits]
    fits = fits[: 1 + np.argmin(scores)]
    order = len(fits[-1].poles)
    if order and fits[-1].rms > max(_STUCK_RESIDUAL, enough):
        # Gustavsen's even start has no poles on single samples.
        larger = np.linspace(order, 2 * order, 4).clip(max=min(most, FEW_POLES))
        for pairs in np.unique(larger // 2):
            fit = vector_fit(data, _even_poles(data, int(pairs)), fits[-1].rms)
            scores.append(judge.score(fit))
            if scores[-1] == min(scores):
                fits.append(fit)
    return [*fits[:-1], _pruned(judge, fits[-1], min(scores))]


class _Judge(NamedTuple):
    """Of fits to these data. A residual below the `floor` is all rounding."""

    data: Responses
    floor: float

    def noise(self, fit: PoleFit) -> float:
        count, columns = self.data.values.shape
        spent = squares(fit.orthonormal[: 2 * count]).sum() + len(fit.poles) / columns
        return max(fit.rms, self.floor) / (1 - spent / (2 * count))

    def score(self, fit: PoleFit) -> float:
        """The noise, and what it does to the fit between the samples."""
        points, weights = between_frequencies(self.data, fit)
        basis = fit.denominator.basis(points)
        heights = np.abs(basis @ fit.coordinates).max(axis=1) / _FAR_ABOVE
        basis = stacked(basis * (weights / heights.clip(1))[:, None])
        reach = squares(solve_upper(fit.triangle, basis.T, True)).sum() / len(basis)
        noise = self.noise(fit)
        # Of two like fits the smaller wins.
        return noise * ((1 + reach) * noise / max(fit.rms, self.floor)) ** 0.5


def _rounding_floor(data: Responses) -> float:
    """On a sharp resonance, the rounding of the frequency outweighs that of the value."""
    heights = np.imag(data.points)
    steps = np.diff(data.values, axis=0) * data.weights[1:, None]
    slopes = steps * (heights[1:] / np.diff(heights))[:, None]
    return 4 * data.epsilon * max(4 * rms(data.weights), rms(slopes) if len(slopes) else 0)


def _rising(judge: _Judge, most: int, enough: float) -> list[PoleFit]:
    """From a constant, until a fit is close or twice the last useful order has gained nothing."""
    data = judge.data
    fits = [with_poles(data, np.zeros(0), 0)]
    useful = fits[0]
    while len(fits[-1].poles) < most and fits[-1].rms > judge.floor:
        fit = fits[-1]
        order = len(fit.poles)
        if judge.noise(fit) < 0.9 * judge.noise(useful):
            useful = fit
        if abs(fit.residuals).max() <= enough:
            break
        if fit.rms < min(4 * fit.damping_cost(data), _DAMPING_RESIDUAL):
            break
        has_started = 2 * fit.rms < fits[0].rms or order > FEW_POLES
        if has_started and order >= 2 * len(useful.poles) + 8:
            break
        pairs = min(max(1, round(order / 10)), (most - order) // 2)
        fits.append(vector_fit(data, np.append(fit.poles, _new_poles(data, fit, pairs)), fit.rms))
    return fits


def _new_poles(data: Responses, fit: PoleFit, pairs: int) -> Poles:
    """Where the residuals peak. Without room for a pair, one real pole."""
    if not pairs:
        return np.array([-0.5])
    sizes = np.linalg.norm(abs(fit.residuals), axis=1)
    padded = np.pad(sizes, 1)
    is_no_peak = sizes < np.maximum(padded[:-2], padded[2:])
    peaks = np.lexsort((-sizes, is_no_peak))[:pairs]
    heights = np.imag(data.points)
    spacing = np.gradient(heights)[peaks]
    upper = -spacing + 1j * np.maximum(heights[peaks], spacing)
    return np.append(upper, upper.conj())


def _even_poles(data: Responses, pairs: int) -> Poles:
    heights = np.imag(data.points)
    upper = np.linspace(heights[0], heights[-1], pairs + 1)[1:] * (1j - 0.01)
    return np.append(upper, upper.conj())


def _pruned(judge: _Judge, fit: PoleFit, best_score: float) -> PoleFit:
    """Without its idle poles: half of them at a time, and once that fails, one by one."""
    is_careful = False
    while True:
        idle = _idle_poles(judge, fit)
        if not len(idle):
            return fit
        idle = idle[: 1 if is_careful else ceil_divide(len(idle), 2)]
        kept = fit.poles[~np.isin(fit.poles, [idle, idle.conj()])]
        fewer = vector_fit(judge.data, kept, fit.rms)
        if judge.score(fewer) < best_score * (4 if fit.rms < 8 * judge.floor else 1.1):
            fit = fewer
        elif len(idle) == 1:
            return fit
        else:
            is_careful = True


def _idle_poles(judge: _Judge, fit: PoleFit) -> Poles:
    """Those of the upper half-plane, the least useful first."""
    # A pole was placed where the noise peaks, so it must explain a few times its share of that.
    price = 3 * judge.noise(fit) ** 2 * (judge.data.values.shape[1] + 1) / 2
    worths = pole_worths(judge.data, fit.poles)
    order = np.argsort(worths)
    poles = fit.poles[order]
    return poles[(worths[order] < price) & (np.imag(poles) >= 0)]


def pole_worths(data: Responses, poles: Poles) -> np.ndarray:
    """What each pole takes off the squared residual, in a fit by partial fractions."""
    points = np.append(data.points, data.points.conj())
    count = len(poles) + 1
    columns = np.insert(np.real(poles) / (points[:, None] - poles), len(poles), 1, axis=1)
    system = np.hstack([columns, np.vstack([data.values, data.values.conj()])])
    ridge = ridge_for(0) * np.eye(count, system.shape[1])
    factor = triangular_factor(np.vstack([system * np.tile(data.weights, 2)[:, None], ridge]))
    inverse = solve_upper(factor[:count, :count], np.eye(count))[:-1]
    return squares(inverse @ factor[:count, count:]).sum(axis=1) / squares(inverse).sum(axis=1) / 2
