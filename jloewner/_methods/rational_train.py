"""Numerator and denominator of a rational function, learned together as tensor trains."""

import math

import numpy as np

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.goal import PROMISING, Goal
from .._judging.trains import smallest_train
from .._kernels.basis import polynomial_weights
from .._samples.axes import Axis
from .._samples.base import Samples
from .._weights.nodes import fekete_nodes, left_points
from .._weights.pole_free import floater_hormann_weights
from .._weights.rule import Rule
from .._weights.tensor_train import MOST_RANK, Variable, sweep


def rational_train(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """Each sweep keeps all that the samples resolve: a direction dropped early is not regained."""
    is_clear = [profile.rational for profile in diagnosis.profiles]
    if not all(is_clear):
        # A guess that the data are rational must leave samples for the case that they are not.
        is_dear = samples.affordable < 500 * sum(diagnosis.counts)
        if is_dear or (np.mean(is_clear) < 0.5 and len(is_clear) > 3):
            return
    # Among many variables each has little effect, and a rank spent on rounding breeds more.
    tol, best = max(64 * samples.epsilon, 4 * diagnosis.noise, goal.exact / 600), math.inf
    # A sweep that runs out of samples leaves no model. Spare places only steady it.
    is_tight = samples.affordable < 1200 * sum(diagnosis.counts)
    # A long fibre hides its last degrees, and a surplus node only raises a rank.
    for surplus in (0,) if all(is_clear) else (2, 4):
        variables = [
            Variable(
                at, _rule(axis, min(count + surplus * (not clear), goal.most_nodes(at)), is_tight)
            )
            for at, (axis, count, clear) in enumerate(
                zip(samples.axes, diagnosis.counts, is_clear, strict=True)
            )
        ]
        # Those of uncertain degree go last, where the most heads are there to settle them.
        variables.sort(key=lambda variable: not is_clear[variable.axis])
        before = best
        for share in (8, 4, 2) if all(is_clear) else (8,):
            cores, hit_rank_limit = sweep(samples, variables, True, tol, MOST_RANK // share)
            if not cores:
                return
            model = smallest_train(samples, goal, variables, cores, True)
            best = min(best, (yield Candidate(model, "cross", "tensor-train")).error)
            if not hit_rank_limit or best <= goal.nearly_exact:
                break
        if best <= goal.nearly_exact or best > min(before / 3, PROMISING):
            return


def _rule(axis: Axis, count: int, is_tight: bool) -> Rule:
    """A basis for polynomials, with enough other places to set a fraction of them."""
    count = min(count, max(axis.size // 2 + 1, min(axis.size, 2)))
    nodes = fekete_nodes(axis, count)
    places = np.union1d(
        nodes, left_points(axis, nodes, max(2, count - 1) if is_tight else count + 2)
    )
    rule = Rule(axis.points[nodes], polynomial_weights(axis.points[nodes]), places)
    # On a logarithmic axis polynomials are a poor basis: their Lebesgue constant shows it.
    if np.abs(rule.cardinal(axis.points)).sum(axis=0).max() > 1e3:
        return rule._replace(weights=floater_hormann_weights(rule.nodes, 0))
    return rule
