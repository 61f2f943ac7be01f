"""The paper's Algorithm 2: add nodes at the worst sample until the model is good enough."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.errors import Errors
from .._judging.full_weights import full_model, pool_errors
from .._judging.goal import Goal
from .._kernels.placement import WORK
from .._models.base import Model
from .._samples.axes import Indices
from .._samples.base import Samples
from .._weights.fibres import MOST_FULL_WEIGHTS, chained_model, cured_model


def adaptive(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """A step's rivals are its neighbours, so each is held back until the next is made."""
    weights = "decoupled" if goal.weights == "decoupled" else "full"
    limits, steps, offered = _most_nodes(samples, diagnosis, goal), [], 0

    def refit(nodes: Sequence[Indices], dropped: Sequence[Indices]) -> Model:
        return _solve(samples, diagnosis, goal, nodes, dropped)[0]

    def candidate(at: int, is_exact: bool = False) -> Candidate:
        nodes, model, _ = steps[at]
        rivals = [other for _, other, _ in steps[max(0, at - 2) : at + 3] if other is not model]
        # The samples hardest to predict have become nodes, so residuals understate the noise.
        noise = Errors(rms=3 * diagnosis.noise)
        again = functools.partial(refit, nodes)
        return Candidate(model, "adaptive", weights, noise, () if is_exact else rivals, again)

    for nodes, model, error in _steps(samples, diagnosis, goal, limits):
        steps.append((nodes, model, error))
        # Rational data, at their own degrees, need no second opinion; nor do points off the grid.
        is_exact = list(map(len, nodes)) == limits and error < goal.epsilon**0.5
        is_ready = bool(samples.box) or (diagnosis.is_rational and is_exact)
        for at in range(offered, offered := len(steps) - (not is_ready)):
            yield candidate(at, at == len(steps) - 1)
    # The step after an exact one serves only as its rival.
    is_surplus = len(steps) > 1 and steps[-2][2] < goal.floor
    for at in range(offered, len(steps) - is_surplus):
        yield candidate(at)


def _most_nodes(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> list[int]:
    """A fibre's null vector breaks down above its own degree, and full weights gain nothing."""
    limits, is_chained = [], goal.weights == "decoupled"
    for at, (profile, length) in enumerate(zip(diagnosis.profiles, samples.shape, strict=True)):
        most = (length + 1) // 2 if is_chained else max(length - 1, min(length, 2))
        if profile.rational or (is_chained and profile.resolved):
            most = profile.degree + 1
        limits.append(min(most, goal.most_nodes(at)))
    return limits


def _solve(
    samples: Samples,
    diagnosis: Diagnosis,
    goal: Goal,
    nodes: Sequence[Indices],
    dropped: Sequence[Indices] = (),
) -> tuple[Model, np.ndarray]:
    if goal.weights != "decoupled":
        return full_model(samples, diagnosis, goal, nodes, dropped)
    can_cure = len(nodes) > 1 and math.prod(map(len, nodes)) <= MOST_FULL_WEIGHTS // 6
    models = [
        make(samples, nodes, dropped) for make in (chained_model, cured_model)[: 1 + can_cure]
    ]
    return min(((m, pool_errors(samples, m)) for m in models), key=lambda entry: entry[1].max())


def _steps(
    samples: Samples, diagnosis: Diagnosis, goal: Goal, limits: Sequence[int]
) -> Iterator[tuple[list[Indices], Model, float]]:
    where, (_, expected) = samples.pool
    most = goal.most_adaptive_weights
    if goal.weights != "decoupled":
        most = min(most, max(2, expected.size // 2, min(len(expected), 4)))
    nodes: list[list[int]] = [[] for _ in samples.axes]
    errors = np.abs(expected - expected.mean(axis=0)).max(axis=1)
    best, best_step, work, record = math.inf, 0, 0, []
    rows = min(expected.size, 8 * len(expected)) * (4 if np.iscomplexobj(expected) else 1)
    for step in range(sum(limits)):
        # Only a sample that brings a new node can be chosen.
        is_new = [
            (axis.is_other(own) & (len(own) < limit))[index]
            for axis, index, own, limit in zip(samples.axes, where, nodes, limits, strict=True)
        ]
        # Once `tol` is met only a smaller model can win. One step beyond it serves as a rival.
        if not np.any(is_new) or goal.is_met_with(
            math.prod(map(len, nodes)) * (1 + samples.outputs)
        ):
            return
        # Large models grow by two samples, so that all steps together cost a few of the last.
        for _ in range(
            stride := 1 + (math.prod(map(len, nodes)) > 150 or max(map(len, nodes)) > 16)
        ):
            worst = np.where(np.any(is_new, axis=0), errors, -1).argmax()
            for at, axis in enumerate(samples.axes):
                for index in (where[at][worst], axis.partner[where[at][worst]]):
                    if index not in nodes[at] and len(nodes[at]) < limits[at]:
                        nodes[at].append(int(index))
            is_far = np.all([np.abs(i - i[worst]) > 2 for i in where], axis=0)
            is_new = [new & is_far for new in is_new]
            if not np.any(is_new):
                break
        work += rows * (count := math.prod(map(len, nodes))) ** 2
        # Unasked, it gets a few seconds, and a fraction of that while it trails far behind.
        allowed = WORK * (8 if best < 1e4 * goal.best_error else 1) / (1 if best < 1e-3 else 8)
        if count > max(most, 2 * (step == 0)) or (goal.weights == "auto" and work > allowed):
            return
        indices = [np.array(axis) for axis in nodes]
        model, errors = _solve(samples, diagnosis, goal, indices)
        yield indices, model, float(errors.max())
        # The samples have no more to tell.
        if best < goal.floor:
            return
        if errors.max() < max(best / 2, goal.floor):
            best, best_step = errors.max(), step
        # Stop if even twice its recent pace would not catch up in as many steps again.
        record.append(best)
        if goal.weights == goal.algorithm == "auto" and step > 8 and best < 1e-2:
            pace = best / record[-7]
            if best * pace ** (step / 3) > goal.best_error:
                return
        at_floor = best < 8 * diagnosis.noise
        if (best < 0.1 or at_floor) and step > best_step + (2 if at_floor else 7) // stride:
            return
