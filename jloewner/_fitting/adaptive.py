"""The paper's Algorithm 2: add nodes at the worst sample until the model is good enough."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .candidates import DenseCandidate
from .direct import host_candidates
from .full import affordable_pool, full_candidate, pool_errors
from .search import Search
from .validation import distance

# Each step of full weights costs the cube of their number.
_MOST_WEIGHTS = {"auto": 720, "full": 2500, "decoupled": 2**17}
_MOST_CURED = 400
_NEIGHBOURS = 2


def fit_adaptive(search: Search, weights: str) -> None:
    """Offer every step. A step's doubt is its distance, between samples, from its neighbours."""
    limits = _most_nodes(search, weights)
    is_clear = all(profile.rational for profile in search.profiles)
    steps: list[tuple[DenseCandidate, np.ndarray]] = []
    offered = 0

    def offer_up_to(end: int, is_exact: bool = False) -> None:
        nonlocal offered
        for at in range(offered, end):
            candidate, between = steps[at]
            others = steps[max(0, at - _NEIGHBOURS) : at] + steps[at + 1 : at + 1 + _NEIGHBOURS]
            doubt = min((distance(between, other) for _, other in others), default=0.0)
            search.offer(candidate, "adaptive", weights, doubt=0 if is_exact else doubt)
        offered = max(offered, end)

    for candidate, error in _steps(search, weights, limits):
        steps.append((candidate, search.validator.between(candidate)))
        offer_up_to(len(steps) - 1)
        # Rational data, at their own degrees, need no second opinion.
        at_limits = all(len(axis) == most for axis, most in zip(candidate.nodes, limits, strict=True))
        if is_clear and at_limits and error < search.epsilon**0.5:
            offer_up_to(len(steps), is_exact=True)
        if search.satisfied:
            return
    offer_up_to(len(steps))


def _most_nodes(search: Search, weights: str) -> list[int]:
    """A fibre's null vector breaks down above its own degree, and full weights gain nothing."""
    limits = []
    for at, (profile, length) in enumerate(zip(search.profiles, search.samples.shape, strict=True)):
        most = max(length - 1, min(length, 2)) if weights == "full" else (length + 1) // 2
        if profile.rational or (weights == "decoupled" and profile.resolved):
            most = profile.degree + 1
        limits.append(min(most, search.options.most_nodes(at)))
    return limits


def _steps(
    search: Search, weights: str, limits: Sequence[int]
) -> Iterator[tuple[DenseCandidate, float]]:
    samples = search.samples
    where, expected = affordable_pool(search)
    most = _MOST_WEIGHTS["decoupled" if weights == "decoupled" else search.options.weights]
    if weights == "full":
        most = min(most, max(2, expected.size // 2))
    nodes: list[list[int]] = [[] for _ in samples.axes]
    errors = np.abs(expected - expected.mean(axis=0)).max(axis=1)
    best, best_step = math.inf, 0
    for step in range(sum(limits)):
        # Only a sample that brings a new node can be chosen.
        is_new = [~np.isin(i, n) & (len(n) < k) for i, n, k in zip(where, nodes, limits, strict=True)]
        if not np.any(is_new):
            return
        worst = np.where(np.any(is_new, axis=0), errors, -1).argmax()
        for at, axis in enumerate(samples.axes):
            for index in (where[at][worst], axis.partner[where[at][worst]]):
                if index not in nodes[at] and len(nodes[at]) < limits[at]:
                    nodes[at].append(int(index))
        if math.prod(map(len, nodes)) > max(most, 2 * (step == 0)):
            return
        indices = [np.array(axis) for axis in nodes]
        if weights == "full":
            candidate, errors = full_candidate(search, indices)
        else:
            candidates = list(host_candidates(search, indices, _MOST_CURED))
            misfits = [pool_errors(samples, c, where, expected) for c in candidates]
            choice = int(np.argmin([misfit.max() for misfit in misfits]))
            candidate, errors = candidates[choice], misfits[choice]
        yield candidate, float(errors.max())
        if errors.max() < best / 2:
            best, best_step = errors.max(), step
        at_floor = best < max(search.floor, 8 * search.noise)
        if best < 1e-2 or at_floor:  # noqa: SIM102
            if step > best_step + (2 if at_floor else 6):
                return
