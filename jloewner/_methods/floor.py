"""The floor under every fit: a product of pole-free rules, which converges whatever the data."""

import math

from .._judging.candidate import Candidate, Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.goal import Goal
from .._judging.ladders import chosen_rungs, joint_error
from .._samples.base import Samples
from .._weights.product import product_model


def floor(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """A variable on which a greedy rule is already exact keeps that."""
    chosen = chosen_rungs(diagnosis.ladders, goal)
    rungs = [ladder.floor or rung for ladder, rung in zip(diagnosis.ladders, chosen, strict=True)]
    is_new = any(mine is not other for mine, other in zip(rungs, chosen, strict=True))
    errors = joint_error(rungs)
    # Its rules' own errors tell, for no sample, whether it can win.
    can_win = errors.largest < 2 * goal.best_error
    count = math.prod(len(rung.rule.places) for rung in rungs)
    if is_new and can_win and not goal.needs_train(samples, count) and count <= samples.affordable:
        model = product_model(samples, [rung.rule for rung in rungs])
        candidate = Candidate(model, "pole-free", "separable", is_screened=True)
        yield candidate if samples.box else candidate._replace(held_out=errors)
