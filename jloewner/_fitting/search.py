"""The loop: run the plan on ever finer grids, keep the best verdict, and stop by one rule."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._judging.bad_samples import cleaned
from .._judging.budget import next_batch
from .._judging.candidate import Candidates, Verdict
from .._judging.compression import expansion, spanning_outputs
from .._judging.diagnosis import Diagnosis
from .._judging.goal import USELESS, Goal
from .._judging.grids import finer_grid, first_grid
from .._judging.judge import beats, glance, reviewed, scrutinise
from .._judging.lost_edges import lost_edge
from .._judging.matches import noting_match, preferring_match
from .._judging.overhang import overhang_error
from .._samples.base import Samples
from .._samples.oracle import BudgetSpentError
from .plan import LAST_RESORT, MAKE_PASSIVE, Case, plan_for

# It takes a verdict, and a key that a later verdict on the same candidate shares.
Log = Callable[[Verdict, object], None]

# Making a sound stable model passive raises its error by up to a few times.
_PRICE_OF_PASSIVITY = 30


class Outcome(NamedTuple):
    case: Case
    hit_budget: bool
    before_passive: Verdict | None = None
    basis: np.ndarray | None = None
    edge_error: float = 0
    overhang: float = 0


def search(samples: Samples, goal: Goal, log: Log) -> Outcome:
    """`log` hears of every verdict. Of many outputs, only those that span the rest are fitted."""
    outcome = None
    for tighten in (1, 10):
        if (columns := spanning_outputs(samples, goal, tighten)) is None:
            break
        inner = dataclasses.replace(goal, margin=goal.margin * 1.3 * tighten**0.3)
        found = _search(samples.of_outputs(columns), inner, log)
        part, _, inner = found.case
        if inner.best is None or part.outliers or part.hopeless:
            break
        basis, errors = expansion(samples, part, inner)
        if outcome is None or errors.largest < outcome.case.goal.best_error:
            judged = dataclasses.replace(goal, best=inner.best._replace(errors=errors))
            outcome = found._replace(case=found.case._replace(goal=judged), basis=basis)
        allowed = goal.tol or 3 * goal.floor
        if errors.largest <= (allowed if inner.best_error <= allowed else 5 * inner.best_error):
            return outcome
    return outcome if outcome and samples.cost else _search(samples, goal, log)


def _search(samples: Samples, goal: Goal, log: Log) -> Outcome:
    case, hit_budget, *_ = _rounds(samples, goal, log)
    edge_error = 0
    if not hit_budget and (sound := cleaned(case.samples, case.goal)):
        second = _rounds(sound, goal, log)
        edge = lost_edge(case.samples, sound, second.case.goal)
        if not edge.is_real:
            case, hit_budget, edge_error = second.case, second.hit_budget, edge.error
    # The best model so far stays in the contest, and each batch is a fresh test of it.
    while more := next_batch(case.samples, case.goal):
        case = _rounds(more, case.goal, log).case
    found = case.goal.best
    if goal.passive:
        case = _passive(case, log)
    hit_budget = hit_budget or case.samples.affordable <= 0
    return Outcome(case, hit_budget, found, edge_error=edge_error, overhang=overhang_error(*case))


def _passive(stable: Case, log: Log) -> Case:
    """The stable model does not compete: whatever passivity costs, only its result may be returned.

    Poles that fit the last digits can have a huge gain outside the band, and then fewer cost less.
    """
    result = None
    while True:
        samples, _, goal = stable
        anew = stable._replace(goal=dataclasses.replace(goal, best=None))
        case, _ = _contest(MAKE_PASSIVE(*stable), anew, log, False)
        if result and not case.goal.best_error < result.goal.best_error / 2:
            return result
        result, fair = case, max(_PRICE_OF_PASSIVITY * goal.best_error, goal.error)
        if not goal.best or case.goal.best_error <= fair:
            return result
        others = (goal.most_nodes(at) - 1 for at in range(1, len(goal.names)))
        limits = (goal.best.candidate.model.degrees[0] // 2, *others)
        fewer = dataclasses.replace(goal, max_degrees=limits, best=None)
        stable = _rounds(samples, fewer, log).case


def _rounds(samples: Samples, goal: Goal, log: Log) -> Outcome:
    case, hit_budget, stalls = Case(samples, Diagnosis(samples, goal), goal), False, 0
    try:
        case = Case(*first_grid(samples, goal), goal)
        while True:
            before = case.goal.best_error
            for step in plan_for(case):
                if not is_finished(case) and step.is_open(case):
                    case, hit_budget = _contest(step.method(*case), case, log, hit_budget)
            case = _reviewed(case)
            # Slow convergence is worth following only towards a tolerance.
            stalls += case.goal.best_error > before / (2 if goal.tol else 10)
            is_settled = case.goal.best_error < max(goal.floor, 6 * case.diagnosis.noise)
            if is_finished(case) or is_settled or hit_budget or stalls == 2 or not samples.box:
                break
            case = Case(*finer_grid(*case), case.goal)
    except BudgetSpentError:
        hit_budget = True
    if case.goal.best_error > USELESS and not (samples.scattered and case.goal.best):
        case, _ = _contest(LAST_RESORT(*case), case, log, hit_budget)
    case = _reviewed(case)
    return Outcome(case._replace(goal=preferring_match(*case)), hit_budget)


def is_finished(case: Case) -> bool:
    """The one rule. Under `tol`, free samples are worth a search for a smaller model."""
    samples, diagnosis, goal = case
    if goal.tol and not samples.cost and goal.weights == "auto" and goal.best_error <= goal.error:
        return False
    return goal.is_concluded or diagnosis.is_matched(goal) or goal.best_error <= goal.error


def _contest(method: Candidates, case: Case, log: Log, hit_budget: bool) -> tuple[Case, bool]:
    """Judge a method's candidates. The dear checks wait until one would end the search or win."""
    waiting, verdict = [], None
    try:
        with contextlib.suppress(StopIteration):
            while verdict is None or verdict.error > case.goal.error:
                verdict = glance(method.send(verdict), case.samples, case.goal)  # pyright: ignore[reportArgumentType]
                hit_budget |= verdict.candidate.is_cut_short
                key = object()
                if verdict.error > case.goal.error:
                    waiting.append((verdict, key))
                else:
                    case, verdict = _admitted(verdict, case)
                log(verdict, key)
    except BudgetSpentError:
        hit_budget = True
    waiting.sort(key=lambda entry: entry[0].errors.score)
    at = losses = 0
    while at < len(waiting):
        case, judged = _admitted(waiting[at][0], case)
        log(judged, waiting[at][1])
        # Neighbouring steps share their faults: after losses in a row, ever more are skipped.
        losses = 0 if case.goal.best is judged else losses + math.isfinite(judged.error)
        at += 1 + max(0, losses - 2)
    return case, hit_budget


def _admitted(verdict: Verdict, case: Case) -> tuple[Case, Verdict]:
    case = case._replace(goal=noting_match(verdict, case.samples, case.goal))
    samples, diagnosis, goal = case = _reviewed(case)
    verdict = scrutinise(verdict, samples, diagnosis, goal)
    case = _reviewed(case)
    if beats(verdict, case.goal, diagnosis):
        case = case._replace(goal=dataclasses.replace(goal, best=verdict))
    return case, verdict


def _reviewed(case: Case) -> Case:
    best = case.goal.best and reviewed(case.goal.best, *case)
    if best is case.goal.best:
        return case
    return case._replace(goal=dataclasses.replace(case.goal, best=best))
