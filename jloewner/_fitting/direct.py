"""The paper's Algorithm 1: find the degrees, then the weights, and cure what goes wrong."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._kernels.memory import require_memory
from .._samples.array import ArraySamples
from .._samples.axes import Indices
from .._samples.function import FunctionSamples
from .._samples.streams import Stream, random_stream
from .._samples.tableau import make_tableau
from .._samples.traced import TracedFunction
from .._weights.decoupled import decoupled_samples
from .._weights.fibres import all_fibre_weights, chained_weights
from .candidates import Candidate, DenseCandidate, DeviceCandidate
from .full import full_candidate
from .interpolate import solve_tableau
from .nodes import denominator_bias, fekete_nodes, left_points
from .search import Search
from .validation import Errors, disagreement

# From this many weights on, the compiled kernels earn back their compilation.
_LEAST_COMPILED = 2**18
# The cure factors a dense matrix with one column a weight.
_MOST_CURED = 2500
_MOST_CURED_CHEAPLY = 400
_WORTH_A_DEAR_CURE = 1e-11
_NODE_CHOICES = 3
_MOST_HIDDEN_DEGREES = 3
_PROMISING = 1e-3
# An error below this on rational-looking data is ill-conditioning, which no other model beats.
_NEARLY_EXACT = 1e-10


def detected_counts(search: Search) -> list[int] | None:
    """Nodes a variable, if every variable's samples could set that many."""
    counts = []
    for at, (profile, length) in enumerate(zip(search.profiles, search.samples.shape, strict=True)):
        count = min(profile.degree + 1, search.options.most_nodes(at))
        if length > 2 and 2 * count - 1 > length:
            if search.options.algorithm != "direct" and search.options.weights == "auto":
                return None
            count = (length + 1) // 2
        counts.append(count)
    return counts


def fit_direct(search: Search, counts: Sequence[int], weights: str) -> bool:
    """Offer models with these node counts. Return whether the data proved to be rational.

    A long fibre can hide its last degrees below rounding. So where some variables are plainly
    rational, the others' degrees are raised for as long as validation improves.
    """
    is_clear = [profile.rational for profile in search.profiles]
    best = _offer_attempts(search, counts, weights, all(is_clear))
    for _ in range(_MOST_HIDDEN_DEGREES if any(is_clear) and not search.noise else 0):
        raised = [
            count + (not clear and 2 * count < length and count < search.options.most_nodes(at))
            for at, (count, clear, length) in enumerate(
                zip(counts, is_clear, search.samples.shape, strict=True)
            )
        ]
        if raised == list(counts) or not search.goal < best < _PROMISING:
            break
        counts, before = raised, best
        if (best := _offer_attempts(search, counts, weights, False)) > before:
            break
    return all(is_clear) and best <= _NEARLY_EXACT and not search.noise


def _offer_attempts(search: Search, counts: Sequence[int], weights: str, is_clear: bool) -> float:
    attempts = _attempts(search, counts, weights, is_clear)
    # A second opinion is skipped only where it would cost samples and the degrees are plain.
    is_free = isinstance(search.samples, ArraySamples) and math.prod(counts) <= _LEAST_COMPILED
    if search.validator.off_grid or (is_clear and not is_free):
        judged = ((candidate, None) for _, candidate in attempts)
    else:
        judged = _with_doubt(search, attempts)
    best = math.inf
    for candidate, doubt in judged:
        best = min(best, search.offer(candidate, "direct", weights, doubt=doubt))
        if best <= max(search.goal, 30 * search.noise):
            break
    return best


def _with_doubt(
    search: Search, attempts: Iterator[tuple[int, Candidate]]
) -> Iterator[tuple[Candidate, Errors]]:
    """Each attempt with its distance, between the samples, from those on other nodes."""
    opinions, waiting = [], []
    for choice, candidate in attempts:
        opinions.append((choice, search.validator.between(candidate)))
        waiting.append((candidate, *opinions[-1]))
        if any(other != choice for other, _ in opinions):
            for ready, own, between in waiting:
                yield ready, disagreement(between, (v for other, v in opinions if other != own))
            waiting = []


def _attempts(
    search: Search, counts: Sequence[int], weights: str, is_clear: bool
) -> Iterator[tuple[int, Candidate]]:
    """The chain, then all fibres at once, on ever less regular nodes and anchors."""
    samples, total = search.samples, math.prod(counts)
    generator = random_stream(samples.seed, Stream.NODES)
    biases = [denominator_bias(samples, at, k, search.fibre_count) for at, k in enumerate(counts)]
    choices = []
    for choice in range(_NODE_CHOICES if is_clear else 2):
        nodes = []
        for axis, count, bias in zip(samples.axes, counts, biases, strict=True):
            jitter = choice * generator.standard_normal(axis.size)
            chosen = fekete_nodes(axis, count, bias + jitter)
            nodes.append(generator.permutation(chosen) if choice else chosen)
        choices.append(nodes)
        if weights == "full":
            yield choice, full_candidate(search, nodes)[0]
            continue
        if _runs_compiled(search, nodes):
            yield choice, _compiled_chain(search, nodes)
            if search.options.mesh is None or total > _LEAST_COMPILED:
                continue
        for candidate in host_candidates(search, nodes, _MOST_CURED_CHEAPLY):
            yield choice, candidate
    if weights == "decoupled" and _MOST_CURED_CHEAPLY < total <= _MOST_CURED:
        is_promising = is_clear or search.error < 1e-6
        if is_promising and search.error > _WORTH_A_DEAR_CURE and not search.noise:
            yield 0, list(host_candidates(search, choices[0], _MOST_CURED))[-1]


def host_candidates(
    search: Search, nodes: Sequence[Indices], most_cured: int
) -> Iterator[DenseCandidate]:
    samples, total = search.samples, math.prod(map(len, nodes))
    require_memory(
        total * (3 * samples.outputs + 4) * 16,
        f"A dense model of {total:,} weights",
        'Use `weights="tensor-train"`, or lower `max_degrees`.',
        on_host=True,
    )
    # More left points steady a null vector, but each is a sample on every fibre.
    generous = total <= 2**12 and samples.affordable == math.inf
    left = [
        left_points(axis, chosen, 8 * len(chosen) if generous else len(chosen) + 2)
        for axis, chosen in zip(samples.axes, nodes, strict=True)
    ]
    points, values = samples.coordinates(nodes), samples.block(nodes)
    yield DenseCandidate(points, chained_weights(samples, nodes, left, values), values)
    if len(nodes) > 1 and total <= most_cured:
        yield DenseCandidate(points, all_fibre_weights(samples, nodes, left, values), values)


def _runs_compiled(search: Search, nodes: Sequence[Indices]) -> bool:
    samples = search.samples
    if search.options.mesh is None and math.prod(map(len, nodes)) <= _LEAST_COMPILED:
        return False
    if any(2 * len(n) - 1 > m or m == 1 for n, m in zip(nodes, samples.shape, strict=True)):
        return False
    if isinstance(samples, FunctionSamples):
        is_traced = isinstance(samples.oracle.source, TracedFunction)
        return is_traced and not samples.missing and not search.options.conjugate
    return True


def _compiled_chain(search: Search, nodes: Sequence[Indices]) -> DeviceCandidate:
    samples, options = search.samples, search.options
    left = [left_points(axis, n, len(n)) for axis, n in zip(samples.axes, nodes, strict=True)]
    right_points, left_at = samples.coordinates(nodes), samples.coordinates(left)
    if isinstance(samples, FunctionSamples):
        source = samples.oracle.source
    else:
        source = samples.block(list(map(np.append, nodes, left))) * samples.scale
        source = source.reshape(source.shape[:-1] + samples.output_shape)
    tableau = make_tableau(source, right_points, left_at, options.names)
    if isinstance(samples, FunctionSamples):
        count = decoupled_samples(tableau)
        # The default budget guards the host's memory, which these samples never reach.
        samples.oracle.budget += count if options.max_samples is None else 0
        samples.oracle.spend(count)
    model, _ = solve_tableau(tableau, "decoupled", options.mesh)
    return DeviceCandidate(right_points, model, samples.scale)
