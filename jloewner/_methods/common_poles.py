"""The floor of stable models: the same poles for all parameters, and one rule per parameter."""

import math

import numpy as np

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.errors import Errors
from .._judging.goal import Goal
from .._judging.greedy_steps import Rated
from .._judging.ladders import Ladder, axis_ladders, chosen_rungs, joint_error, shrunk
from .._judging.sweeps import (
    affordable_lines,
    as_columns,
    stays_stable,
    sweeps_through,
    top_frequency,
    upper_places,
    weights_at,
)
from .._kernels.placement import CHUNK_NUMBERS
from .._models import trial
from .._models.base import Model
from .._samples.axes import Axis, spread
from .._samples.base import Samples
from .._systems.roots import host_roots
from .._weights.pole_count import choose_poles
from .._weights.pole_free import blended_rule
from .._weights.product import product_model
from .._weights.rule import Rule
from .._weights.vector_fitting import PoleFit, Responses, node_values

# Lines enough to show every pole, if each shows only over a part of the box.
_MOST_LINES = 64


def common_poles(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """Vector fitting finds the poles from some lines; all lines then get their node values."""
    count = affordable_lines(samples, max(4, int(_MOST_LINES / max(1, samples.cost) ** 0.5)))
    data = as_columns(sweeps_through(samples, samples.random_anchors(0, count), goal))
    noises = dict.fromkeys(range(1, len(samples.axes)), diagnosis.noise)
    ladders = [
        _without_poles(ladder, samples.axes[at], goal.most_nodes(at))
        for at, ladder in enumerate(axis_ladders(samples, goal, noises), 1)
    ]
    for tighten in (1, 10) if goal.tol else (1,):
        enough = goal.error / tighten / len(samples.axes) if goal.tol else 0
        rungs = chosen_rungs(ladders, goal, tighten)
        across = joint_error(rungs) if rungs else Errors()
        if tighten > 1 and across.largest > goal.error:
            return
        # Poles beyond what the parameters' rules can keep up with would be wasted.
        choice = choose_poles(data, goal.most_nodes(0) - 1, max(enough, across.rms))
        # Twice the samples that the unknowns of a line need.
        most = min(samples.affordable, 8 * CHUNK_NUMBERS / samples.outputs) / (choice.fit.order + 1)
        is_cut_short = math.prod(rung.rule.size for rung in rungs) > most
        rungs = shrunk(ladders, rungs, math.prod, most)
        model = _model(samples, data, choice.fit, [rung.rule for rung in rungs])
        if not stays_stable(model, samples, goal):
            continue
        errors = Errors(choice.largest, choice.rms)
        if rungs:
            across = joint_error(rungs)
            errors = Errors(math.hypot(errors.largest, across.largest), max(errors.rms, across.rms))
        yield Candidate(
            model,
            "vector fitting",
            "separable",
            Errors() if samples.box else errors,
            is_screened=True,
            is_cut_short=is_cut_short and bool(samples.cost),
        )


def _model(samples: Samples, data: Responses, fit: PoleFit, rules: list[Rule]) -> Model:
    places, lines = upper_places(samples), math.prod(rule.size for rule in rules)
    kept = np.arange(len(places))
    most = int(min(samples.affordable, 8 * CHUNK_NUMBERS / samples.outputs) // lines)
    if len(rules) and most < len(places):
        nearest = np.abs(fit.denominator.nodes[:, None] - data.points).argmin(axis=1)
        kept = np.union1d(nearest, spread(len(places), max(0, most - len(set(nearest)))))
    as_given = Rule(samples.axes[0].points[places[kept]], np.ones(len(kept)), places[kept])
    along = product_model(samples, [as_given, *rules]).to_dense()
    given = np.asarray(along.values)
    data = data.rows(kept)._replace(values=given.reshape(len(kept), -1))
    own = None if rules else weights_at(samples, [places], given)
    if own is None or not np.ptp(own, axis=1).any():
        values = node_values(data, fit)
    else:
        pairs = zip(given.T, own.T, strict=True)
        columns = (data._replace(values=y[:, None], weights=weight) for y, weight in pairs)
        values = np.hstack([node_values(column, fit) for column in columns])
    weights = np.multiply.outer(fit.denominator.weights, np.asarray(along.weights)[0])
    nodes = [fit.denominator.nodes * top_frequency(samples), *(rule.nodes for rule in rules)]
    return trial.dense(nodes, weights, values.reshape(-1, *given.shape[1:]))


def _without_poles(ladder: Ladder, axis: Axis, most: int) -> Ladder:
    """Even a pole that the samples bear out may not be in the box: the gain is infinite there."""

    def is_finite(rule: Rule) -> bool:
        (roots,), _ = host_roots(rule.nodes, rule.weights[None])
        is_inside = (axis.points.min() <= roots.real) & (roots.real <= axis.points.max())
        return not (is_inside & (np.abs(roots.imag) < 1e-9 * np.ptp(axis.points))).any()

    every = ladder.top, *ladder.lower
    rungs = [rung for rung in every if rung is ladder.floor or is_finite(rung.rule)]
    if not rungs or rungs[0] is not ladder.top:
        plain = Rated(blended_rule(axis, spread(axis.size, most), 1), Errors(1, 1), True)
        rungs = [ladder.floor, *rungs] if ladder.floor else rungs or [plain]
    return ladder._replace(top=rungs[0], lower=rungs[1:])
