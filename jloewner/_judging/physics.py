"""What `stable` and `passive` can be asked of, and saying so when the samples go against them."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._models.trial import values_at
from .._samples.base import Samples
from .._weights.pole_count import QUICK_POLES, choose_poles
from .candidate import Verdict
from .goal import Goal
from .sweeps import as_columns, sweeps_through, top_frequency

# Below this error the constraint has cost nothing that matters.
_NEGLIGIBLE = 1e-4
# A fit with free poles must be this many times better to show that the samples need them.
_CLEARLY = 10
# The fitted gain must exceed 1 by this many times the fit's RMS error, which noise alone does not.
_SIGNIFICANT = 3


def check_request(goal: Goal, axes: Sequence[np.ndarray]) -> None:
    """Before any sample is taken. `axes` holds each variable's points, or its bounds."""
    asked = "`passive=True`" if goal.passive else "`stable=True`"
    for argument in ("algorithm", "weights"):
        if getattr(goal, argument) != "auto":
            raise ValueError(f"{asked} has methods of its own: leave `{argument}` out.")
    if goal.degrees is not None:
        raise ValueError(
            f"{asked} cannot keep to `degrees`, since an idle degree is a pole at infinity. Use "
            "`max_degrees`."
        )
    first, name = np.asarray(axes[0]), goal.names[0]
    # Rounding leaves a real part on points such as exp(1j * pi / 2) * omega.
    if not np.imag(first).any() or (np.abs(np.real(first)) > 1e-7 * np.abs(first)).any():
        raise ValueError(
            f"{asked} needs a first variable on the imaginary axis, such as `1j * omega`, but "
            f"{name} is not. For frequencies in hertz, pass `2j * pi * f`."
        )
    for name, axis in zip(goal.names[1:], axes[1:], strict=True):
        if np.imag(axis).any():
            raise ValueError(f"{asked} needs real parameters, but {name} is complex.")


def objections(samples: Samples, goal: Goal, stable: Verdict | None) -> Iterator[str]:
    """`stable` is the verdict on the best model before it was made passive."""
    if not goal.stable or goal.best is None or stable is None:
        return
    if (unstable := _instability(samples, goal, stable)) is not None:
        pole, error = unstable
        yield (
            f"The data are unstable, or not causal: where the stable model is worst, a fit with a "
            f"pole at {pole:.3g} has an error of {error:.1e}, against {stable.error:.1e}. Check "
            "the sign of the frequencies, or fit with `conjugate=True` alone."
        )
    if goal.passive:
        fitted = values_at(stable.candidate.model, samples.checks.points) * samples.scale
        size = round(samples.outputs**0.5)
        gain = np.linalg.norm(fitted.reshape(-1, size, size), 2, axis=(1, 2)).max()
        noise = _SIGNIFICANT * stable.errors.rms * (samples.scale * samples.peak).max()
        if gain - 1 > max(noise, 1000 * goal.epsilon):
            yield (
                f"The data are active, with a gain of up to {gain:.6g}. `passive=True` raised the "
                f"error from {stable.error:.1e} to {goal.best.error:.1e}. For an active device, "
                "use `stable=True` alone."
            )


def _instability(samples: Samples, goal: Goal, stable: Verdict) -> tuple[complex, float] | None:
    """An unstable pole that the worst line clearly needs, and the error of a fit that has it."""
    if stable.error < max(_NEGLIGIBLE, goal.tol or 0) or samples.affordable < samples.shape[0]:
        return None
    points, expected = samples.checks
    misses = np.abs(values_at(stable.candidate.model, points) - expected) / samples.peak
    worst = np.array([axis[misses.max(axis=1).argmax()] for axis in points])
    data = as_columns(sweeps_through(samples, samples.nearest(worst), goal))
    free = choose_poles(data._replace(reflect=False), QUICK_POLES)
    poles = free.fit.denominator.poles
    if not (np.real(poles) > 0).any() or _CLEARLY * free.rms > misses.max():
        return None
    if _CLEARLY * free.rms > choose_poles(data, QUICK_POLES).rms:
        return None
    poles = poles[(np.real(poles) > 0) & (np.imag(poles) >= 0)]
    nearest = np.abs(poles[:, None] - data.points).min(axis=1).argmin()
    return complex(poles[nearest] * top_frequency(samples)), free.largest
