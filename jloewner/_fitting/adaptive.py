"""The paper's Algorithm 2: add nodes at the worst sample until the model is good enough."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .candidates import DenseCandidate
from .direct import host_candidates
from .full import affordable_pool, full_candidate, pool_errors, without_some_planes
from .search import Search
from .validation import Errors, disagreement

# Each step of full weights costs the cube of their number.
_MOST_WEIGHTS = {"auto": 720, "full": 2500, "decoupled": 2**17}
_MOST_CURED = 400
# A step adds a node in every variable, so the second one has 2^n weights.
_MOST_VARIABLES = 9
_NEIGHBOURS = 2
# Where errors fall fast with the samples, a refit from fewer is worse by about this much.
_REFIT_PESSIMISM = 5
_CONVERGING = 1e-4
# The samples hardest to predict have become nodes, so residuals understate the error with noise.
_INTERPOLATED_NOISE = 10
# Multiplications that `"auto"` spends on full weights: a few seconds.
_WORK = 2**34


def fit_adaptive(search: Search, weights: str) -> None:
    """Offer every step. A step's doubt is its distance, between samples, from its neighbours."""
    limits = _most_nodes(search, weights)
    is_clear = all(profile.rational for profile in search.profiles)
    steps: list[tuple[DenseCandidate, np.ndarray]] = []
    offered, incumbent = 0, search.best

    def offer_up_to(end: int, is_exact: bool = False) -> None:
        nonlocal offered
        for at in range(offered, end):
            candidate, between = steps[at]
            others = steps[max(0, at - _NEIGHBOURS) : at] + steps[at + 1 : at + 1 + _NEIGHBOURS]
            doubt = Errors()
            if others and not is_exact and not search.validator.off_grid:
                doubt = disagreement(between, (other for _, other in others))
                # Neighbours can share a fault where the samples leave the model free.
                if weights == "full" and doubt.bulk < search.error:
                    refit = search.validator.between(without_some_planes(search, candidate))
                    doubt = doubt.worse(_eased(disagreement(between, [refit])))
            if search.noise:
                rms = max(doubt.rms, search.validator.errors(candidate).rms)
                doubt = doubt._replace(rms=_INTERPOLATED_NOISE * rms)
            search.offer(candidate, "adaptive", weights, doubt=doubt)
        offered = max(offered, end)

    for candidate, error in _steps(search, weights, limits):
        steps.append((candidate, search.validator.between(candidate)))
        offer_up_to(len(steps) - 1)
        # Rational data, at their own degrees, need no second opinion.
        at_limits = all(
            len(axis) == most for axis, most in zip(candidate.nodes, limits, strict=True)
        )
        if is_clear and at_limits and error < search.epsilon**0.5:
            offer_up_to(len(steps), is_exact=True)
        if search.satisfied and search.best is not incumbent:
            return
    offer_up_to(len(steps))


def _eased(errors: Errors) -> Errors:
    if errors.bulk > _CONVERGING:
        return errors
    return Errors(*(error / _REFIT_PESSIMISM for error in errors))


def can_improve(search: Search) -> bool:
    """Whether affordable full weights could beat the best model, going by the fibres' ranks."""
    error = max(search.error, search.goal)
    ranks = [np.count_nonzero(p.singular_values[: p.degree] > error) for p in search.profiles]
    most = _MOST_WEIGHTS[search.options.weights]
    return len(ranks) <= _MOST_VARIABLES and math.prod(int(rank) + 1 for rank in ranks) <= most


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
        most = min(most, max(2, expected.size // 2, min(len(expected), 4)))
    if search.satisfied and search.best:
        # Only a smaller model can win now. One step beyond it serves as a second opinion.
        most = min(most, 1.5 * search.best.candidate.size / (1 + samples.outputs))
    nodes: list[list[int]] = [[] for _ in samples.axes]
    errors = np.abs(expected - expected.mean(axis=0)).max(axis=1)
    best, best_step, work = math.inf, 0, 0
    per_weight_pair = min(expected.size, 8 * len(expected)) * (
        4 if np.iscomplexobj(expected) else 1
    )
    for step in range(sum(limits)):
        # Only a sample that brings a new node can be chosen.
        is_new = [
            ~np.isin(i, n) & (len(n) < k) for i, n, k in zip(where, nodes, limits, strict=True)
        ]
        if not np.any(is_new):
            return
        worst = np.where(np.any(is_new, axis=0), errors, -1).argmax()
        for at, axis in enumerate(samples.axes):
            for index in (where[at][worst], axis.partner[where[at][worst]]):
                if index not in nodes[at] and len(nodes[at]) < limits[at]:
                    nodes[at].append(int(index))
        if math.prod(map(len, nodes)) > max(most, 2 * (step == 0)):
            return
        work += per_weight_pair * math.prod(map(len, nodes)) ** 2
        if search.options.weights == "auto" and work > _WORK:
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
        if (best < 0.1 or at_floor) and step > best_step + (2 if at_floor else 7):
            return
