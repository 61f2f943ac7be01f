"""Models with full weights: which samples set them, and which near-null vector to take."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._kernels.contraction import outer_product
from .._kernels.memory import require_memory
from .._models import trial
from .._models.base import Model
from .._samples.axes import Indices
from .._samples.base import POOL, Rows, Samples
from .._weights.least_squares import loewner_factor, near_null_vectors
from .._weights.nodes import moved_off
from .._weights.pole_free import floater_hormann_weights
from .diagnosis import Diagnosis
from .goal import Goal
from .spurious import has_spurious_pole


def full_model(
    samples: Samples,
    diagnosis: Diagnosis,
    goal: Goal,
    nodes: Sequence[Indices],
    dropped: Sequence[Indices] = (),
) -> tuple[Model, np.ndarray]:
    """The best weights for these nodes that have no spurious pole, if any, and `pool_errors`.

    The samples on the `dropped` places of each axis have no part in it.
    """
    if dropped:
        nodes = list(map(moved_off, samples.axes, nodes, dropped))
    nodes, counts = [np.sort(axis) for axis in nodes], [len(axis) for axis in nodes]
    require_memory(
        8 * math.prod(counts) ** 2 * 16,
        f"The least-squares problem for {math.prod(counts):,} full weights",
        'Use `weights="auto"` or `"separable"`, or lower the degrees.',
        on_host=True,
    )
    points, values = samples.coordinates(nodes), samples.block(nodes)
    batches = ((r, samples.row_emphasis(r)) for r in _determining_rows(samples, goal, dropped))
    factor = loewner_factor(batches, points, values)
    priors = [outer_product([floater_hormann_weights(x, d) for x in points]) for d in (0, 2)]
    is_kept, trials = is_off(samples.pool[0], dropped), []

    def is_sound(model: Model, error: float) -> bool:
        return error < 0.1 and not has_spurious_pole(model, samples.axes, diagnosis.probes, error)

    for weights in near_null_vectors(factor, priors):
        model = trial.dense(points, weights.reshape(counts), values)
        errors = pool_errors(samples, model) * is_kept
        trials.append((errors.max(), len(trials), model, errors))
        if errors.max() <= 64 * samples.epsilon and is_sound(model, errors.max()):
            return model, errors
    trials.sort()
    return next((t for t in trials[:6] if is_sound(t[2], t[0])), trials[0])[2:]


def is_off(where: Sequence[np.ndarray], dropped: Sequence[Indices]) -> np.ndarray:
    """Whether each grid point is on none of the dropped hyperplanes."""
    on = [np.isin(index, places) for index, places in zip(where, dropped, strict=False)]
    return ~np.any([np.zeros(len(where[0]), bool), *on], axis=0)


def pool_errors(samples: Samples, model: Model) -> np.ndarray:
    where, (points, expected) = samples.pool
    if samples.size <= 16 * len(expected):
        actual = trial.values_on_grid(model, [axis.points for axis in samples.axes])[tuple(where)]
    else:
        actual = trial.values_at(model, points)
    return np.fmin(
        (np.abs(actual - expected) * samples.emphasis(samples.pool[1])).max(axis=1), 1e300
    )


def _determining_rows(samples: Samples, goal: Goal, dropped: Sequence[Indices]) -> Iterator[Rows]:
    """Every sample if full weights were asked for; else the pool, less a tenth to check by."""
    where, pool = samples.pool
    if goal.weights != "full" or samples.cost or samples.size <= 2 * POOL:
        is_used = (np.arange(len(pool.values)) % 10 > 0) | (goal.weights == "full")
        yield pool.take(is_off(where, dropped) & is_used)
        return
    for start in range(0, samples.size, 16 * POOL):
        flat = np.arange(start, min(start + 16 * POOL, samples.size))
        where = np.unravel_index(flat, samples.shape)
        rows = Rows(samples.coordinates(where), samples.observed(where))
        yield rows.take(np.isfinite(rows.values[:, 0]) & is_off(where, dropped))
