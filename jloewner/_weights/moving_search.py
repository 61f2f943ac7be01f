"""Which poles move, how many there are, and their degree in each parameter."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .denominators import Poles
from .moving_poles import MovingPoles, Sweeps, at_rest, refined
from .pole_count import QUICK_POLES, choose_poles
from .stability_proof import is_always_stable
from .vector_fitting import PoleFit, Responses, relocated, with_poles

# These bound the cost of a step, and of the proof of stability.
_MOST_DEGREE = 12
_MOST_UNKNOWNS = 800
# In multiplications of one step, summed over all fits: some ten seconds.
_WORK = 2e9
# A fit this close to what its lines reach alone cannot gain from more movement.
_NEAR = 1.03
# A higher order must lower the residual to this share.
_PROGRESS = 0.8
# Between the orders tried, one line's residual falls by at least this factor.
_STRIDE = 30
# Resonances concentrate the error in few samples.
PEAK_TO_RMS = 20


def stable_moving_poles(
    data: Sweeps, most_poles: int, most_degrees: Sequence[int], to_beat: float, enough: float
) -> Iterator[MovingPoles]:
    """Denominators shown to be stable over the box, each better than `to_beat` and the last."""
    search = _Search(data, [min(most, _MOST_DEGREE) for most in most_degrees], enough)
    for start, target in _starts(data, min(most_poles, QUICK_POLES), enough):
        if target > _PROGRESS * to_beat:
            continue
        found = search.best_split(_by_movement(data, start), target)
        if found is not None and found.rms < _PROGRESS * to_beat:
            to_beat = found.rms
            yield found


class _Search:
    def __init__(self, data: Sweeps, most_degrees: Sequence[int], enough: float) -> None:
        self.data, self.most, self.work = data, np.array(most_degrees), 0.0
        self.least_moving, self.enough = 1, max(enough / PEAK_TO_RMS, 10 * data.epsilon)

    def best_split(self, groups: list[Poles], target: float) -> MovingPoles | None:
        """Let ever more of the poles move. The fewer do, the fewer can stray across the axis."""
        best, counts = None, sorted({1, 2, 3, 4, 6, 8, 12, 16} & set(range(len(groups))))
        for count in [*(c for c in counts if c >= self.least_moving), len(groups)]:
            moving, common = np.concatenate(groups[:count]), np.concatenate([[], *groups[count:]])
            for found in self._rising_degrees(moving, common + 0j, target)[::-1]:
                if best is not None and not self._gains(found, best):
                    break
                if is_always_stable(found.reference, found.coefficients, self.data.epsilon):
                    best = found
            if best is not None and best.rms < max(_NEAR * target, self.enough):
                self.least_moving = count
                break
        return best

    def _rising_degrees(self, moving: Poles, common: Poles, target: float) -> list[MovingPoles]:
        fits: list[MovingPoles] = []
        failures = 0
        for degree in range(1, self.most.max() + 1):
            degrees = np.minimum(degree, self.most).tolist()
            # A start from a poor fit would keep its poles where they should not be.
            is_warm = fits and fits[-1].rms < 1e-3
            start = fits[-1].with_degrees(degrees) if is_warm else at_rest(moving, common, degrees)
            if (found := self._fitted(start)) is None:
                break
            failures = 0 if not fits or self._gains(found, fits[-1]) else failures + 1
            fits += [found] * (failures == 0)
            # Each pair of moving poles may need two degrees before any gain shows.
            patience = 0 if found.rms < _NEAR * target else max(1, len(moving) // 2)
            if failures > patience or found.rms < self.enough:
                break
        return [*fits[:-1], self._trimmed(fits[-1])] if fits else []

    def _trimmed(self, found: MovingPoles) -> MovingPoles:
        """An idle degree is a free factor in a parameter, which may vanish within the box."""
        for step in np.eye(len(self.most), dtype=int):
            while (degrees := found.degrees - step).min() >= 0:
                fewer = self._fitted(found.with_degrees(degrees.tolist()))
                if fewer is None or self._gains(found, fewer):
                    break
                found = fewer
        return found

    def _gains(self, larger: MovingPoles, smaller: MovingPoles) -> bool:
        """By Schwarz's criterion, and by no less than a hundredth."""
        equations = 2 * self.data.values.size
        added = max(0, larger.coefficients.size - smaller.coefficients.size)
        share = min(0.99, equations ** (-added / equations / 2))
        return max(larger.rms, self.enough) < share * smaller.rms

    def _fitted(self, start: MovingPoles) -> MovingPoles | None:
        unknowns, moving = start.coefficients.size, start.coefficients.shape[-1]
        order, lines = moving + len(start.common), len(self.data.values)
        terms = math.prod(start.coefficients.shape[:-1])
        if unknowns > _MOST_UNKNOWNS or terms >= lines or self.work > _WORK:
            return None
        self.work += 2 * self.data.values.size * order * (order + 20) + lines * order * unknowns**2
        return refined(self.data, start)


def _probe_lines(data: Sweeps) -> np.ndarray:
    """The lines nearest the centre and two opposite corners."""
    return np.array([np.abs(data.parameters - x).sum(axis=1).argmin() for x in (0.01, -1, 1)])


def _starts(data: Sweeps, most: int, enough: float) -> list[tuple[tuple[int, PoleFit], float]]:
    """Fits of the line that needs most poles, by rising order, with the residual each promises."""
    choices = {at: choose_poles(data.line(at), most, enough) for at in set(_probe_lines(data))}
    at = max(choices, key=lambda at: (choices[at].fit.order, -np.abs(data.parameters[at]).sum()))
    fits = [choices[at].fit]
    for fit in choices[at].lesser[::-1]:
        fits += [fit] * bool(fit.rms > _STRIDE * fits[-1].rms)
    floor = max(choice.fit.rms for choice in choices.values())
    return [
        ((at, fit), max(fit.rms, floor, enough / PEAK_TO_RMS)) for fit in fits[::-1] if fit.order
    ]


def _by_movement(data: Sweeps, start: tuple[int, PoleFit]) -> list[Poles]:
    """The real poles and conjugate pairs, first those whose movement changes the response most."""
    at, fit = start
    poles = fit.denominator.poles
    upper = poles[np.imag(poles) >= 0]
    order = np.argsort(np.abs(data.parameters - data.parameters[at]).sum(axis=1))
    shifts = np.zeros(len(upper))
    for other in order[1 : 1 + 2 * data.parameters.shape[1]]:
        line = data.line(other)
        moved = relocated(line, with_poles(line, poles, fit.ridge)).denominator.poles
        shifts = np.maximum(shifts, np.abs(upper[:, None] - moved).min(axis=1))
    # A sharp pole shows most, and one far from the samples hardly at all.
    distances = np.abs(upper[:, None] - data.points).min(axis=1)
    effects = np.minimum(1, shifts / distances) * _shares(data.line(at), fit, upper)
    return [np.unique([pole, pole.conjugate()]) for pole in upper[np.argsort(-effects)]]


def _shares(line: Responses, fit: PoleFit, upper: Poles) -> np.ndarray:
    """The residual without each pole."""
    poles = fit.denominator.poles
    others = (poles[(poles != pole) & (poles != pole.conjugate())] for pole in upper)
    return np.array([with_poles(line, rest, fit.ridge).rms for rest in others])
