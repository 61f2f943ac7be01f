"""Scattered samples: sparse, kernel and low-rank expansions, blended and compressed."""

from .._judging.candidate import Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.goal import Goal
from .._judging.rows import WORST_OVER_RMS, cross_validated, row_bases, row_design
from .._samples.base import Samples
from .._weights.scattered.ensemble import fit_ensemble
from .._weights.scattered.trains import barycentric, compressed

# Up to this many outputs each get a fit of their own. More share one prior and one set of terms.
_MOST_SEPARATE = 3


def expansion(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    if goal.best_error <= 100 * goal.floor and not goal.tol:
        return
    whole = row_design(samples, goal)
    designs, bases = [whole], row_bases(whole, goal)
    if 1 < samples.outputs <= _MOST_SEPARATE:
        designs = [row_design(samples, goal, slice(at, at + 1)) for at in range(samples.outputs)]
    # Under `tol`, the smallest cut comes first.
    target = goal.error * float(samples.peak.min())
    coarse = [target / 2.5**step for step in range(1, 6)] if goal.tol else []
    stages = zip(*(fit_ensemble(design, bases) for design in designs), strict=True)
    for stage, fits in enumerate(stages):
        # The quick first stage is worth a verdict only if that may end the search.
        if stage == 0 and max(fit.validation.score for fit in fits) > target / WORST_OVER_RMS:
            continue
        for cores, validation in compressed(designs, fits, bases, coarse):
            model = barycentric(cores, None, bases, goal.conjugate)
            yield cross_validated(model, "expansion", validation, whole, samples)
