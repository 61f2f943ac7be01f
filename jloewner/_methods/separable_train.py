"""A tensor train of the node values, for the separable weights that each variable's fibres gave."""

from collections.abc import Sequence

import numpy as np

from .._judging.candidate import Candidate, Candidates, Verdict
from .._judging.diagnosis import Diagnosis
from .._judging.errors import Errors
from .._judging.goal import Goal
from .._judging.ladders import chosen_rungs, is_to_blame, joint_error, mended, shrunk
from .._judging.landmarks import landmarks
from .._judging.trains import smallest_train
from .._models.forms import TensorTrainModel
from .._models.trial import values_at
from .._samples.base import POOL, Samples
from .._samples.streams import Stream
from .._weights.tensor_train import MOST_RANK, Variable, sweep


def separable_train(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """Sweeps of rising rank and accuracy. Low ranks come first, in case the budget runs out."""
    model = goal.best and goal.best.candidate.model
    known = getattr(model, "ranks", ())
    most_rank, tried = min(MOST_RANK, max([3, *(3 * rank // 2 for rank in known)])), None
    ladders, tails = diagnosis.ladders, ()
    # A node costs little here, and in a corner the variables' errors add up.
    for tighten in (5, 100):
        rungs, room = chosen_rungs(ladders, goal, tighten), samples.affordable
        if tried == [rung.rule.size for rung in rungs]:
            return
        best, stalls = np.inf, 0
        while stalls < 2:
            if isinstance(model, TensorTrainModel):
                tails, anchors = landmarks(samples, model)
                ladders = mended(samples, ladders, rungs, anchors, goal)
            rungs = chosen_rungs(ladders, goal, tighten)
            is_cut_short = _cost(tried := [rung.rule.size for rung in rungs]) > room
            rungs = shrunk(ladders, rungs, _cost, room)
            variables = [Variable(at, rung.rule) for at, rung in enumerate(rungs)]
            doubt = joint_error(rungs)
            least_tol = max(64 * samples.epsilon, 4 * diagnosis.noise, doubt.rms / 100)
            # The truncations at each variable add up.
            tol = goal.error * min(1, samples.sizes(samples.checks).min()) / (8 * len(variables))
            tol = max(tol / 10**stalls, least_tol)
            start = samples.count
            cores, hit_rank_limit = sweep(samples, variables, False, tol, most_rank, tails)
            # Twice the rank takes four times the samples, and at times twice that.
            sweeps_left = samples.affordable / max(1, samples.count - start)
            is_draft = hit_rank_limit and most_rank < MOST_RANK and sweeps_left > 8
            model = smallest_train(samples, goal, variables, cores, False, is_draft=is_draft)
            held_out = Errors() if samples.box else doubt
            verdict = yield Candidate(
                model,
                "cross",
                "tensor-train",
                held_out,
                is_screened=True,
                is_cut_short=is_cut_short,
            )
            if is_to_blame(samples, rungs, verdict):
                return
            if verdict.error <= doubt.largest or (hit_rank_limit and most_rank == MOST_RANK):
                break
            if hit_rank_limit:
                # Every sweep is judged and searched for landmarks, so few long strides cost less.
                most_rank = min(MOST_RANK, max(4, most_rank) * (4 if sweeps_left > 64 else 2))
            else:
                samples = samples.through(_hard_points(samples, verdict))
                stalls += verdict.error > best / 2
            best = min(verdict.error, best)


def _cost(counts: Sequence[int]) -> int:
    """About the samples that the first two sweeps take. Few nodes keep ranks low too."""
    return sum(25 * count * min(count, 6) for count in counts)


def _hard_points(samples: Samples, verdict: Verdict) -> np.ndarray:
    """A few random tails miss the rare extremes, so later ones run through the worst points."""
    if verdict.worst is not None:
        return samples.nearest(verdict.worst)
    # These scouts are not the checks, which must have no part in the model.
    scouts = list(samples.random_indices(POOL, Stream.SCOUTS + len(samples.hard_points)).T)
    actual = values_at(verdict.candidate.model, samples.coordinates(scouts))
    misses = np.nan_to_num(np.abs(actual - samples.observed(scouts)).max(axis=1))
    return np.transpose(scouts)[np.argsort(-misses)[:4]]
