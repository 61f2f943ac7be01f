"""Separable weights, with the node values filled in from a sparse grid: one sample per term."""

import math
from collections.abc import Sequence

import numpy as np

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.errors import Errors
from .._judging.goal import Goal
from .._judging.ladders import chosen_rungs, joint_error
from .._judging.trains import smallest_train
from .._samples.base import Samples
from .._weights.sparse_grid import Levels, as_train, grown, hierarchy, open_sizes
from .._weights.tensor_train import Variable


def sparse_grid(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """It gives up once its rate of convergence shows that another method would be cheaper."""
    # A node to spare costs no sample here.
    rungs = chosen_rungs(diagnosis.ladders, goal, 30)
    rules, doubt = [rung.rule for rung in rungs], joint_error(rungs)
    if any(len(rule.places) != rule.size for rule in rules) or doubt.largest > 10 * goal.error:
        return
    pairs = zip(diagnosis.ladders, rules, strict=True)
    hierarchies = [hierarchy(ladder.fibres[rule.places]) for ladder, rule in pairs]
    places = [rule.places[each.order] for rule, each in zip(rules, hierarchies, strict=True)]
    variables = [Variable(at, rule) for at, rule in enumerate(rules)]
    most = min(samples.affordable * 0.8, _rivals_cost([rule.size for rule in rules], samples))

    def sample(levels: Levels) -> np.ndarray:
        return samples.at([own[level] for own, level in zip(places, levels.T, strict=True)])

    grid, history = grown(None, np.zeros(0, int), hierarchies, sample), []
    target, best = goal.error * min(1, samples.sizes(samples.checks).min()), math.inf
    while True:
        sizes = open_sizes(grid, samples.peak)
        history.append((len(sizes), estimate := float(np.linalg.norm(sizes))))
        if estimate <= target and len(history) > 2:
            cores = as_train(grid, hierarchies, target / 300)
            model = smallest_train(samples, goal, variables, cores, False, may_be_dense=True)
            held_out = Errors() if samples.box else doubt
            weights = "tensor-train" if hasattr(model, "ranks") else "separable"
            error = (
                yield Candidate(model, "sparse grid", weights, held_out, is_screened=True)
            ).error
            if error > best / 1.3 or error <= doubt.largest or not estimate:
                return
            best, target = error, estimate * min(0.5, 0.7 * goal.error / error)
        elif not grid.is_open.any() or _needed(history, target) > most:
            return
        # The few terms that hold most of the estimate, as in Doerfler's marking.
        order = np.flatnonzero(grid.is_open)[np.argsort(-sizes[grid.is_open])]
        count = np.searchsorted(np.cumsum(sizes[order] ** 2), 0.6 * estimate**2) + 1
        # Each round passes over the whole grid, and in many variables the few lead to few more.
        count = max(count, len(order) // 4)
        grid = grown(grid, order[:count], hierarchies, sample)


def _rivals_cost(counts: Sequence[int], samples: Samples) -> float:
    """The samples of the full grid, or of a train's sweeps. Many outputs raise its ranks."""
    rank = 12 * min(samples.outputs, 4)
    return min(math.prod(counts), 4 * rank**2 * sum(counts))


def _needed(history: Sequence[tuple[int, float]], target: float) -> float:
    """The terms that `target` calls for. The rate rises as a grid grows, so it is doubled."""
    count, now = history[-1][0], min(estimate for _, estimate in history[-3:])
    earlier = [entry for entry in history if 100 <= entry[0] <= count / 3]
    if not earlier or now <= target:
        return count
    rate = math.log(earlier[-1][1] / now) / math.log(count / earlier[-1][0])
    return count * (now / target) ** min(1, 0.5 / max(rate, 1e-3))
