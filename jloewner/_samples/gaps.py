"""Standing in for missing samples, where a solver needs a value at a node."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Inexact, Int

from .._kernels.null_vector import unit_column_null_vector
from .axes import Axis

# Neighbours that a gap is predicted from: enough for any smooth fibre to reach rounding level.
WINDOW = 41
# A prediction this sure needs no other direction.
_ROUNDING = 1e-14


def fill_gaps(
    observe: Callable[[Sequence[np.ndarray]], np.ndarray],
    axes: Sequence[Axis],
    gaps: Int[np.ndarray, "gaps n"],
) -> Inexact[np.ndarray, "gaps outputs"]:
    """Predict each gap from the samples on a fibre through it, taking the surest direction."""
    best = np.zeros_like(observe(list(gaps.T)))
    doubt = np.full(len(gaps), np.inf)
    for at in sorted(range(len(axes)), key=lambda at: -axes[at].size):
        open_gaps, points = np.flatnonzero(doubt > _ROUNDING), axes[at].points
        if len(open_gaps) == 0 or len(points) == 1:
            break
        place, width = gaps[open_gaps, at], min(WINDOW, len(points))
        window = np.clip(place - width // 2, 0, len(points) - width)[:, None] + np.arange(width)
        indices = [index[:, None] for index in gaps[open_gaps].T]
        indices[at] = window
        guess, guess_doubt = predicted(points[window] - points[place][:, None], observe(indices))
        surer = guess_doubt < doubt[open_gaps]
        best[open_gaps[surer]], doubt[open_gaps[surer]] = guess[surer], guess_doubt[surer]
    return best


def predicted(
    offsets: Inexact[np.ndarray, "gaps width"], values: Inexact[np.ndarray, "gaps width outputs"]
) -> tuple[Inexact[np.ndarray, "gaps outputs"], Float[np.ndarray, " gaps"]]:
    """Run AAA on every fibre at once, and keep the step that best matches the step before."""
    free = np.isfinite(values[..., 0])
    values = np.where(free[..., None], values, 0)
    best, doubt = np.zeros_like(values[:, 0]), np.full(len(values), np.inf)
    errors = 1 / np.where(free, np.abs(offsets), np.inf)
    active = np.flatnonzero(free.any(axis=1))
    nodes = np.zeros((len(values), WINDOW // 2), int)
    previous = best.copy()
    for count in range(1, WINDOW // 2 + 1):
        if len(active) == 0:
            break
        nodes[active, count - 1] = np.where(free[active], errors[active], -1).argmax(axis=1)
        free[active, nodes[active, count - 1]] = False
        chosen = (active[:, None], nodes[active, :count])
        distances = offsets[active][..., None] - offsets[chosen][:, None]
        cauchy = free[active][..., None] / np.where(distances == 0, 1, distances)
        differences = values[active][..., None] - values[chosen].swapaxes(1, 2)[:, None]
        loewner = differences * cauchy[:, :, None]
        weights = unit_column_null_vector(loewner.reshape(len(active), -1, count))
        below = (cauchy @ weights[..., None])[..., 0]
        residuals = np.abs((loewner @ weights[:, None, :, None])[..., 0]).max(axis=-1)
        errors[active] = residuals / np.maximum(np.abs(below), 1e-300)
        terms = weights / offsets[chosen]
        # A pole on the missing point itself is as large as rounding lets it be.
        total, least = terms.sum(axis=1), np.abs(terms).sum(axis=1) * _ROUNDING / 10
        terms /= np.where(np.abs(total) > least, total, least)[:, None]
        guess = (terms[..., None] * values[chosen]).sum(axis=1)
        sizes = np.maximum(1, np.abs(guess * previous[active]))
        change = (np.abs(guess - previous[active]) / sizes).max(axis=1) if count > 1 else 1
        spare = free[active].sum(axis=1) - count
        # An exact fit with samples to spare needs no second opinion.
        residual = errors[active].max(axis=1)
        step_doubt = np.where((residual <= _ROUNDING) & (spare > 0), 0, residual + change)
        surer = step_doubt < doubt[active]
        best[active[surer]], doubt[active[surer]] = guess[surer], step_doubt[surer]
        previous[active] = guess
        active = active[(spare > 0) & (doubt[active] > _ROUNDING)]
    return best, doubt
