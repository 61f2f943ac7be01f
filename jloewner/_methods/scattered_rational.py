"""Scattered samples of few variables: least squares in the barycentric form."""

from .._judging.candidate import Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.goal import Goal
from .._judging.rows import WORST_OVER_RMS, cross_validated, node_limits, row_design, unweighted
from .._models import trial
from .._samples.base import Samples
from .._weights.scattered.rational import fit_rational


def scattered_rational(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    design = row_design(samples, goal)
    limits = node_limits(design, goal)
    target = goal.error * float(samples.peak.min()) / WORST_OVER_RMS if goal.tol else 0.0
    # A fit at the RMS error that `tol` suggests may yet miss it in a corner.
    for aim in (target, target / WORST_OVER_RMS)[: 2 if target else 1]:
        fit, validation = fit_rational(design, limits, aim, goal.conjugate, bool(goal.degrees))
        weights = fit.denominator.reshape(fit.counts)
        values = fit.numerator.reshape(*fit.counts, -1) / weights[..., None]
        model = trial.dense(fit.nodes, weights, values)
        yield cross_validated(model, "rational", unweighted(validation, design), design, samples)
        if fit.score > aim:
            return
