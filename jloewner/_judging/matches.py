"""Direct models that match every sample, with too few to spare for that to prove them.

Such a model's own second opinions are poor, so it loses the contest. As a rule it is still the
more accurate one where the winner bears it out.
"""

import dataclasses

import numpy as np

from .._models.trial import rounded, values_at
from .._samples.base import Samples
from .._samples.records import Rows
from .candidate import Verdict
from .diagnosis import Diagnosis
from .errors import Errors, measured
from .goal import Goal
from .judge import affordable_probes, reviewed
from .spurious import has_spurious_pole

# The winner's error is only an estimate: a match may lie this many times as far from it.
_LEEWAY = 2


def noting_match(glanced: Verdict, samples: Samples, goal: Goal) -> Goal:
    """In one variable, a match shows nothing. Within bounds, more samples settle the question."""
    is_suited = glanced.candidate.algorithm == "direct" and len(samples.axes) > 1
    most = goal.match.error if goal.match else goal.matching
    is_closer = is_suited and not samples.box and glanced.error < most
    return dataclasses.replace(goal, match=glanced) if is_closer else goal


def preferring_match(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Goal:
    """The match takes over the winner's error, or its distance from the winner if that is more."""
    best, match = goal.best, goal.match
    if not (best and match) or match.candidate is best.candidate:
        return goal
    if best.error <= max(goal.error, match.error):
        return goal
    model, most = rounded(match.candidate.model, goal.precision), _LEEWAY * best.error
    probes = affordable_probes(model, diagnosis)
    theirs = values_at(best.candidate.model, probes)
    gaps = np.abs(values_at(model, probes) - theirs) / samples.sizes(Rows(probes, theirs))
    errors = best.errors.worse(Errors(measured(gaps).largest))
    if errors.largest > most:
        return goal
    verdict = reviewed(match._replace(errors=errors, samples=-1), samples, diagnosis, goal)
    if verdict.error > most or has_spurious_pole(
        match.candidate.model, samples.axes, diagnosis.lines, verdict.error
    ):
        return goal
    return dataclasses.replace(goal, best=verdict)
