"""Missing samples on a grid: each is predicted by AAA on a fibre through it."""

import numpy as np
from jaxtyping import Float

from .._data.samples.axis import Axis
from .._data.samples.base import Values, distance
from .._data.samples.grid import Gaps, Grid
from .._kernels.arrays import epsilon_of, mixed, or_one, spread
from .._models.base import Model
from .._solvers.aaa import Fibres, aaa

# Neighbours that a gap is predicted from: enough for any smooth fibre to reach rounding level.
_WINDOW = 41
# The missing samples at the grid's ends at which a model is checked.
_MOST_CHECKED = 41
# A denominator within this many times its own rounding counts as zero.
_POLE_MARGIN = 100


def predict_gaps(grid: Grid, gaps: Gaps, reach: int = 0) -> tuple[Values, Float[np.ndarray, " _"]]:
    """Each gap's value from a fibre through it, in the surest direction, and its error estimate.

    The samples within `reach` of the gap are held out.
    """
    values = np.zeros_like(grid.observed(list(gaps.T)))
    errors = np.full(len(gaps), np.inf)
    for at in np.argsort(grid.shape)[::-1]:
        unsure = np.flatnonzero(errors > 64 * grid.epsilon)
        if len(unsure) == 0 or grid.shape[at] == 1:
            break
        found, estimates = _along(grid, at, gaps[unsure], reach)
        is_surer = estimates < errors[unsure]
        values[unsure[is_surer]] = found[is_surer]
        errors[unsure[is_surer]] = estimates[is_surer]
    return values, errors


def error_at_gaps(grid: Grid, model: Model) -> float:
    """At a missing end: the model's distance from fibres' predictions without the next sample."""
    if grid.box:
        return 0.0
    given = grid.left_out
    ends = [axis.origin[[0, -1]] for axis in grid.axes]
    given = given[(given[:, :, None] == ends).any(axis=(1, 2))]
    given = given[spread(len(given), _MOST_CHECKED)]
    if len(given) == 0:
        return 0.0
    pairs = zip(grid.axes, given.T, strict=True)
    where = [(axis.origin == index[:, None]).argmax(axis=1) for axis, index in pairs]
    values, _ = predict_gaps(grid, np.column_stack(where), reach=1)
    return float(grid.errors_of(model, grid.coordinates(where), values).max())


def _along(grid: Grid, at: int, gaps: Gaps, reach: int) -> tuple[np.ndarray, np.ndarray]:
    points = grid.axes[at].points
    place = gaps[:, at]
    width = min(_WINDOW, len(points))
    window = np.clip(place - width // 2, 0, len(points) - width)[:, None] + np.arange(width)
    where = list(gaps.T[..., None])
    where[at] = window
    is_held = np.abs(window - place[:, None])[..., None] <= reach
    known = np.where(is_held, np.nan, grid.observed(where))
    offsets = points[window] - points[place, None]
    values, errors = zip(*map(_at_zero, offsets, known), strict=True)
    return np.array(values), np.array(errors)


def _at_zero(offsets: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prediction of the AAA step that best matches the samples and the step before."""
    size = (len(values) + 1) // 2
    tol = 16 * epsilon_of(values)
    places = np.arange(len(values))
    axis = Axis(points=offsets, origin=places, mirrored=places < 0, partner=places)
    is_present = ~np.isnan(values[:, :1])
    values = np.where(is_present, values, 0)
    # The samples next to the gap matter most.
    sizes = or_one(abs(offsets)) * abs(values).max(axis=1).clip(1)
    weights = np.where(is_present, 1 / sizes[:, None], 0)
    steps = aaa(Fibres(axis, mixed(values, 4), weights / or_one(weights.max())), tol, size, size)
    terms = steps.weights / or_one(offsets[steps.places])
    # A pole within the fit's rounding of the missing point lies on it.
    total = terms.sum(axis=1, keepdims=True)
    rounding = tol * abs(terms).sum(axis=1, keepdims=True)
    total = np.where(abs(total) > rounding * _POLE_MARGIN, total, rounding / _POLE_MARGIN)
    guesses = terms @ values[steps.places] / total
    changes = distance(guesses, np.roll(guesses, 1, axis=0)).max(axis=1)
    # An exact fit with samples to spare needs no second opinion.
    is_exact = (steps.residuals <= tol) & (2 * np.arange(size) + 1 < is_present.sum())
    errors = steps.residuals + np.where(is_exact, 0, changes.clip(max=1))
    return guesses[errors.argmin()], errors.min()
