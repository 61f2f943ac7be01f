"""From the best verdict to the user's model and report."""

import math

import numpy as np

from .._judging.judge import reviewed
from .._judging.short_axes import blind_error
from .._judging.status import ACCEPTABLE_ERROR, Status
from .._judging.wide_ends import wide_end_error
from .._models.compressed import CompressedModel
from .._models.forms import DenseModel
from .._models.renode import conjugate_symmetric, raised_to
from .._models.sharded import shard
from .._models.trial import finished, rounded
from .._samples.problem import Problem
from .report import Report, Result, Step
from .search import Outcome


def conclude(outcome: Outcome, problem: Problem, history: tuple[Step, ...]) -> Result:
    (samples, diagnosis, goal), hit_budget, _, basis, edge_error, overhang = outcome
    if (best := goal.best) is None:
        raise ValueError("No model could be fitted: the samples hold no finite value.")
    model, algorithm, weights, *_ = best.candidate
    if goal.degrees not in (None, model.degrees):
        axes = [axis.points for axis in samples.axes]
        model = raised_to(model, goal.degrees, axes, goal.conjugate)
        model = conjugate_symmetric(model) if goal.conjugate else model
        best = best._replace(candidate=best.candidate._replace(model=model), samples=-1)
        best = reviewed(best, samples, diagnosis, goal)
    model = rounded(model, goal.precision)
    labels = {"names": goal.names, "conjugate": goal.conjugate}
    scale = samples.scale if basis is None else np.ones(len(basis))
    model = finished(model, scale, samples.output_shape, **labels)
    if basis is not None:
        model = CompressedModel(model, basis)
        dense_size = math.prod(d + 1 for d in model.degrees) * (1 + basis[0].size)
        if dense_size < 2 * model.size and weights != "tensor-train":
            model = model.to_dense()
    if goal.mesh is not None and isinstance(model, DenseModel):
        model = shard(model, goal.mesh)
    # A hopeless output is modelled by its mean, and so is off by about its own size.
    hopeless = samples.hopeless
    error, noise = (
        max(float(best.error), 4 * goal.epsilon, blind_error(samples), float(bool(hopeless))),
        float((diagnosis.noise or best.candidate.noise) / samples.peak.clip(1).mean()),
    )
    # A narrow resonance in doubt must not let a minimal realization lose digits everywhere.
    accuracy = min(error, 5 * best.errors.rms) if goal.stable else error
    error = max(error, edge_error, overhang, wide_end_error(samples, diagnosis, goal))
    if error <= (goal.tol or ACCEPTABLE_ERROR):
        status = Status.SUCCESS
    elif hit_budget or error < 20 * noise:
        status = Status.BUDGET_SPENT if hit_budget else Status.NOISE_LIMITED
    else:
        status = Status.TOLERANCE_NOT_MET if goal.tol else Status.INACCURATE
    spectra = tuple(profile.singular_values for profile in diagnosis.profiles)
    facts = samples.count, algorithm, weights, goal.names, history, noise, spectra, hopeless
    covered = samples.scattered.covered if samples.scattered else problem.axes
    layout = samples.oracle.layout if samples.oracle else problem.layout
    model = model._described(covered=covered, accuracy=accuracy, layout=layout)
    return Result(model, Report._of(error, int(status), *facts))
