"""Candidates with full weights: which samples set them, and which near-null vector to take."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .._kernels.contraction import outer_product
from .._kernels.memory import require_memory
from .._samples.array import ArraySamples
from .._samples.axes import Indices
from .._samples.base import Sampled, Samples, Where
from .._samples.streams import Stream, random_stream
from .._weights.least_squares import Rows, loewner_factor, near_null_vectors
from .._weights.pole_free import floater_hormann_weights
from .candidates import DenseCandidate
from .search import Search

_POOL_OF_ARRAY = 8000
_POOL_OF_FUNCTION = 4400
_HELD_OUT_EVERY = 10
_MOST_SCREENED = 6


def sample_pool(samples: Samples, most: int | None = None) -> tuple[Where, Sampled]:
    """The whole grid if it is small, else a part at random; shuffled, without missing samples."""
    most = most or (_POOL_OF_ARRAY if isinstance(samples, ArraySamples) else _POOL_OF_FUNCTION)
    generator = random_stream(samples.seed, Stream.POOL)
    if samples.size <= 4 * most:
        long = [at for at, length in enumerate(samples.shape) if length > 1]
        indices = np.zeros((min(most, samples.size), len(samples.shape)), int)
        flat = generator.permutation(samples.size)[:most]
        indices[:, long] = np.argwhere(np.ones([samples.shape[at] for at in long], bool))[flat]
    else:
        indices = generator.integers(0, samples.shape, (most, len(samples.shape)))
    values = samples.observed(list(indices.T))
    present = np.isfinite(values[:, 0])
    return list(indices[present].T), values[present]


def affordable_pool(search: Search) -> tuple[Where, Sampled]:
    """`sample_pool`, as large as half of the budget allows. It is the same while the grid is."""
    samples = search.samples
    if search.pool is None or search.pool[0] != samples.shape:
        most = None if samples.affordable > 2 * _POOL_OF_ARRAY else int(samples.affordable) // 2 + 1
        search.pool = samples.shape, sample_pool(samples, most)
    return search.pool[1]


def full_candidate(
    search: Search, nodes: Sequence[Indices], rows: Iterable[Rows] | None = None
) -> tuple[DenseCandidate, np.ndarray]:
    """The best weights for these nodes that have no spurious pole, if any, and their errors.

    The errors are those at the pool's samples.
    """
    samples, counts = search.samples, [len(axis) for axis in nodes]
    require_memory(
        8 * math.prod(counts) ** 2 * 16,
        f"The least-squares problem for {math.prod(counts):,} full weights",
        'Use `weights="auto"` or `"separable"`, or lower the degrees.',
        on_host=True,
    )
    nodes = [np.sort(axis) for axis in nodes]
    points, values = samples.coordinates(nodes), samples.block(nodes)
    factor = loewner_factor(rows or _determining_rows(search), points, values)
    priors = [
        outer_product([floater_hormann_weights(x, order) for x in points]) for order in (0, 2)
    ]
    where, expected = affordable_pool(search)
    trials = []
    for weights in near_null_vectors(factor, priors):
        candidate = DenseCandidate(points, weights.reshape(counts), values)
        errors = pool_errors(samples, candidate, where, expected)
        trials.append((errors.max(), len(trials), candidate, errors))
        is_exact = errors.max() <= 64 * samples.epsilon
        if is_exact and not search.validator.has_spurious_pole(candidate, errors.max()):
            return candidate, errors
    trials.sort()
    for error, _, candidate, errors in trials[:_MOST_SCREENED]:
        if error < 0.1 and not search.validator.has_spurious_pole(candidate, error):
            return candidate, errors
    return trials[0][2:]


def without_some_planes(search: Search, candidate: DenseCandidate) -> DenseCandidate:
    """The same nodes, with weights found without every third of each variable's other points."""
    samples = search.samples
    where, values = affordable_pool(search)
    pairs = zip(samples.axes, candidate.nodes, strict=True)
    nodes = [np.flatnonzero(np.isin(axis.points, points)) for axis, points in pairs]
    kept = np.ones(len(values), bool)
    for index, chosen, length in zip(where, nodes, samples.shape, strict=True):
        kept &= ~np.isin(index, np.setdiff1d(np.arange(length), chosen)[2::3])
    rows = samples.coordinates([index[kept] for index in where]), values[kept]
    return full_candidate(search, nodes, [rows])[0]


def pool_errors(
    samples: Samples, candidate: DenseCandidate, where: Where, expected: Sampled
) -> np.ndarray:
    if samples.size <= 16 * len(expected):
        actual = candidate.on_grid([axis.points for axis in samples.axes])[tuple(where)]
    else:
        actual = candidate(samples.coordinates(where))
    return np.nan_to_num(np.abs(actual - expected).max(axis=1), nan=1e300, posinf=1e300)


def _determining_rows(search: Search) -> Iterator[Rows]:
    """Every sample if full weights were asked for; else the pool, less a share for validation."""
    samples = search.samples
    where, values = affordable_pool(search)
    if search.options.weights != "full":
        kept = np.arange(len(values)) % _HELD_OUT_EVERY > 0
        yield samples.coordinates([index[kept] for index in where]), values[kept]
    elif not isinstance(samples, ArraySamples) or samples.size <= _POOL_OF_ARRAY:
        yield samples.coordinates(where), values
    else:
        for start in range(0, samples.size, 2**16):
            where = np.unravel_index(
                np.arange(start, min(start + 2**16, samples.size)), samples.shape
            )
            values = samples.observed(where)
            present = np.isfinite(values[:, 0])
            yield samples.coordinates([index[present] for index in where]), values[present]
