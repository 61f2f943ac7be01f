"""Fitting within bounds: sample more finely until the model is good enough."""

from collections.abc import Sequence

import numpy as np

from .._samples.axes import Axis, chebyshev_axis, place
from .._samples.function import FunctionSamples
from .._samples.streams import Stream, random_stream
from .options import Options
from .policy import try_candidates
from .search import Search

Bounds = Sequence[tuple[complex, complex]]

_MOST_POINTS = 1025
# A variable's own fibres are refined this far before any model is tried.
_MOST_POINTS_AT_FIRST = 65
_PATIENCE = 2


def first_axes(bounds: Bounds, options: Options, budget: int) -> list[Axis]:
    count = next((m for m in (17, 9, 5) if 16 * m * len(bounds) <= budget), 3)
    axes = []
    for at, (low, high) in enumerate(bounds):
        needed = count
        while needed < options.least_points(at):
            needed = 2 * needed - 1
        axes.append(chebyshev_axis(low, high, needed, options.conjugate and at == 0))
    return axes


def random_points(bounds: Bounds, count: int, seed: int) -> np.ndarray:
    """Validation points: two in three uniform, the third crowding to the edges as the grid does."""
    fractions = random_stream(seed, Stream.CHECKS_OFF_GRID).random((count, len(bounds)))
    columns = []
    for (low, high), fraction in zip(bounds, fractions.T, strict=True):
        crowded = place(low, high, np.sin(fraction * np.pi / 2) ** 2)
        columns.append(np.where(np.arange(count) % 3, low + (high - low) * fraction, crowded))
    return np.column_stack(columns)


def fit_within(search: Search, samples: FunctionSamples, bounds: Bounds) -> None:
    """Try candidates on ever finer grids, until they meet the goal or stop getting better."""
    counts = [axis.origin.max() + 1 for axis in samples.axes]

    def refine(at: int) -> None:
        counts[at] = 2 * counts[at] - 1
        finer = chebyshev_axis(*bounds[at], counts[at], search.options.conjugate and at == 0)
        samples.regrid([finer if a == at else axis for a, axis in enumerate(samples.axes)])
        search.profiles[at] = search.profile(at)

    def is_cheap(at: int) -> bool:
        return 8 * counts[at] * len(counts) < samples.affordable

    for at, _ in enumerate(bounds):
        while counts[at] < _MOST_POINTS_AT_FIRST and is_cheap(at):
            profile = search.profiles[at]
            if profile.resolved and (profile.rational or 3 * profile.degree < counts[at]):
                break
            refine(at)
    stalls = 0
    while True:
        before = search.error
        if try_candidates(search):
            return
        # A function that is not resolved yet gives no sign of progress, so it gets longer.
        is_resolved = search.error < 0.1 or search.noise
        # Slow convergence is worth following only towards a tolerance.
        if search.error > before / (2 if search.options.tol else 10):
            stalls += 1 if is_resolved else 0.5
        is_clear = [profile.rational for profile in search.profiles]
        coarse = [at for at, clear in enumerate(is_clear) if not clear or all(is_clear)]
        coarse = [at for at in coarse if counts[at] < _MOST_POINTS]
        if not coarse or stalls >= _PATIENCE or search.error < max(search.floor, 6 * search.noise):
            return
        for at in coarse:
            refine(at)
