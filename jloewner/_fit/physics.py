"""After a fit with `stable` or `passive`: say where the samples go against what was asked."""

import math

import numpy as np

from .._data.samples.base import Samples, Values
from .._data.samples.grid import Grid
from .._kernels.arrays import rms
from .goal import Goal
from .parts import orders
from .parts.responses import FrequencyLines

# A smaller error is not worth a search for its cause.
_LEAST_EXPLAINED = 1e-4


def check_physics(samples: Samples, goal: Goal) -> tuple[float, list[str]]:
    """The accuracy that a minimal realization must keep, and the known causes of a large error."""
    if not (goal.options.stable and goal.best and isinstance(samples, Grid)):
        return math.inf, []
    points, values = samples.at_hand()
    errors = samples.errors_of(goal.best.model, points, values)
    causes = []
    is_large = errors.max() > max(_LEAST_EXPLAINED, goal.options.tol or 0)
    if is_large and samples.affordable > samples.shape[0]:
        worst = np.column_stack(points)[errors.argmax()]
        causes.append(_instability(samples, goal, worst, errors.max()))
    if goal.options.passive:
        causes.append(_activity(samples, goal, values, np.median(errors)))
    # The worst case of a stable fit is far above its typical error, which is what users see.
    accuracy = max(5 * rms(errors), goal.error / 100)
    return accuracy, [cause for cause in causes if cause]


def _instability(grid: Grid, goal: Goal, worst: np.ndarray, residual: float) -> str | None:
    """Whether free poles fit the response through the `worst` point far better than stable ones."""
    lines = FrequencyLines(grid, goal.epsilon)
    data = orders.condensed(lines.responses(grid.nearest(worst[None])))
    stable = orders.common_fits(data, orders.FEW_POLES, 0)[-1]
    free = orders.common_fits(data._replace(reflect=False), orders.FEW_POLES, 0)[-1]
    unstable = free.poles[(np.real(free.poles) > 0) & (np.imag(free.poles) >= 0)]
    has_spare = 3 * len(free.poles) < data.values.size
    if not (len(unstable) and has_spare and 10 * free.rms < min(stable.rms, residual)):
        return None
    distances = np.abs(unstable[:, None] - data.points).min(axis=1)
    pole = unstable[distances.argmin()] * lines.top
    return (
        f"The data are unstable, or not causal: where the stable model is worst, a fit "
        f"with a pole at {pole:.3g} has an error of {free.rms:.1e}, against {goal.error:.1e}. "
        "Check the sign of the frequencies, or fit with `conjugate=True` alone."
    )


def _activity(grid: Grid, goal: Goal, values: Values, typical_error: float) -> str | None:
    ports = math.isqrt(grid.outputs)
    matrices = np.nan_to_num(values * grid.scale).reshape(-1, ports, ports)
    gain = np.linalg.norm(matrices, 2, axis=(1, 2)).max()
    # Noise lifts the gain of a lossless device too, but not by more than a fit misses it.
    if gain - 1 > max(8 * typical_error * gain, goal.epsilon**0.5):
        return (
            f"The data are active, with a gain of up to {gain:.6g}. `passive=True` raised "
            f"the error to {goal.error:.1e}. For an active device, use `stable=True` alone."
        )
    return None
