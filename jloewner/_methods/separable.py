"""Separable weights: the best rule for each variable, and the samples on their nodes."""

import math

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.goal import Goal
from .._judging.ladders import chosen_rungs, joint_error, shrunk
from .._samples.base import Samples
from .._weights.product import product_model


def separable(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """The rules that should meet `tol`; then, since the fibres may be too kind, better ones."""
    tried = 0
    for tighten in (1, 30):
        rungs = chosen_rungs(diagnosis.ladders, goal, tighten)
        count = math.prod(rung.rule.size for rung in rungs)
        if count == tried or goal.is_met_with(count * (1 + samples.outputs)):
            return
        tried, is_cut_short = count, count > samples.affordable
        rungs = shrunk(diagnosis.ladders, rungs, math.prod, samples.affordable)
        model = product_model(samples, [rung.rule for rung in rungs])
        candidate = Candidate(
            model, "adaptive", "separable", is_screened=True, is_cut_short=is_cut_short
        )
        yield candidate if samples.box else candidate._replace(held_out=joint_error(rungs))
