"""Models with full weights: which samples set them, and which near-null vector to take."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from .._kernels.basis import barycentric_basis
from .._kernels.contraction import contract_grid, contract_points, outer_product
from .._kernels.devices import platform
from .._kernels.memory import require_memory
from .._kernels.placement import CHUNK_NUMBERS, is_worth_compiling
from .._kernels.triangular import near_null_vectors
from .._models import trial
from .._models.base import Model
from .._samples.axes import Indices
from .._samples.base import POOL, Samples
from .._samples.records import Rows
from .._weights.least_squares import loewner_factor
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
    chosen = _determining_rows(samples, goal, dropped, math.prod(counts))
    batches = ((rows, samples.row_emphasis(rows)) for rows in chosen)
    # A model is made about four times over, for its second opinions. A CPU gains nothing by
    # compiling, so there the steps of `"auto"`, which have few rows and many shapes, are spared it.
    rows = samples.size if _takes_all(samples, goal) else POOL * (platform() != "cpu")
    work = 4 * rows * values.size * math.prod(counts) * (4 if np.iscomplexobj(values) else 1)
    factor = loewner_factor(
        batches, points, values, is_worth_compiling(work) or bool(goal.mesh), goal.mesh
    )
    priors = [outer_product([floater_hormann_weights(x, d) for x in points]) for d in (0, 2)]
    is_kept, trials = is_off(samples, dropped), []

    def is_sound(model: Model, error: float) -> bool:
        return error < 0.1 and not has_spurious_pole(model, samples.axes, diagnosis.lines, error)

    enough = max(64 * samples.epsilon, goal.floor / 4 * _takes_all(samples, goal))
    vectors = near_null_vectors(factor, priors)
    # The null vector as a rule serves where the samples are exact. The others are tried together.
    width = max(
        1, CHUNK_NUMBERS // (len(is_kept) * (samples.outputs + 1) * max(counts[1:], default=1))
    )
    while group := list(itertools.islice(vectors, width if trials else 1)):
        stack = np.transpose(group).reshape(*counts, -1)
        for at, errors in enumerate(_pool_errors(samples, points, stack, values) * is_kept):
            model = trial.dense(points, stack[..., at], values)
            trials.append((errors.max(), len(trials), model, errors))
            if errors.max() <= enough and is_sound(model, errors.max()):
                return model, errors
    trials.sort()
    return next((t for t in trials[:6] if is_sound(t[2], t[0])), trials[0])[2:]


def is_off(samples: Samples, dropped: Sequence[Indices]) -> np.ndarray:
    """Whether each point of the pool is on none of the dropped hyperplanes."""
    where = samples.pool[0]
    is_off = np.ones(len(where[0]), bool)
    for axis, index, places in zip(samples.axes, where, dropped, strict=False):
        is_off &= axis.is_other(places)[index]
    return is_off


def pool_errors(samples: Samples, model: Model) -> np.ndarray:
    whole = model.to_dense()
    weights, values = np.asarray(whole.weights)[..., None], np.asarray(whole.values)
    return _pool_errors(samples, trial.nodes_of(model), weights, values)[0]


def _pool_errors(
    samples: Samples, nodes: trial.Points, weights: np.ndarray, values: np.ndarray
) -> Float[np.ndarray, "choices pool"]:
    """For several choices of weights at once, along their last axis."""
    where, (points, expected) = samples.pool
    channels = np.concatenate([np.ones_like(values[..., :1]), values], axis=-1)
    tensor = (channels[..., None] * weights[..., None, :]).reshape(*values.shape[:-1], -1)
    if samples.size <= 4 * len(expected):
        bases = [barycentric_basis(a.points, x) for a, x in zip(samples.axes, nodes, strict=True)]
        sums = np.moveaxis(contract_grid(tensor, bases), -1, 0).reshape(tensor.shape[-1], -1)
        sums = sums.take(np.ravel_multi_index(tuple(where), samples.shape), axis=1)
    else:
        sums = contract_points(tensor, list(map(barycentric_basis, points, nodes)))
    sums = sums.reshape(-1, weights.shape[-1], len(expected))
    errors = np.abs(sums[1:] / sums[:1] - expected.T[:, None])
    return np.fmin((errors * samples.emphasis(samples.pool[1]).T[:, None]).max(axis=0), 1e300)


def _takes_all(samples: Samples, goal: Goal) -> bool:
    return goal.weights == "full" and not samples.cost and samples.size > 2 * POOL


def _determining_rows(
    samples: Samples, goal: Goal, dropped: Sequence[Indices], unknowns: int
) -> Iterator[Rows]:
    """Every sample if full weights were asked for. Else, and for a second opinion, the pool."""
    _, pool = samples.pool
    if dropped or not _takes_all(samples, goal):
        is_used = (np.arange(len(pool.values)) % 10 > 0) | (goal.weights == "full")
        # Rows beyond several per unknown change the weights little.
        yield pool.take(
            np.flatnonzero(is_off(samples, dropped) & is_used)[: max(POOL, 6 * unknowns)]
        )
        return
    for start in range(0, samples.size, 16 * POOL):
        flat = np.arange(start, min(start + 16 * POOL, samples.size))
        where = np.unravel_index(flat, samples.shape)
        rows = Rows(samples.coordinates(where), samples.observed(where))
        yield rows.take(np.isfinite(rows.values[:, 0]))
