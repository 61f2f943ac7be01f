"""From the best candidate to the user's model and report."""

from typing import Any

import numpy as np

from .._data.inputs.problem import Problem
from .._data.samples.base import Samples
from .._data.samples.grid import Grid
from .._data.samples.rows import Rows
from .._kernels.arrays import or_one
from .._models import trial
from .._models.base import Model
from .._models.box import margin_of_rows
from .._models.forms import DenseModel
from .._models.renode import raised_to
from .._models.sharded import shard
from .gaps import error_at_gaps
from .goal import Goal
from .messages import warnings_for
from .options import Options
from .physics import check_physics
from .proposals import Limit
from .report import ACCEPTABLE_ERROR, Report, Result, Status
from .search import Search

# An error under this many times the noise's deviation is put down to the noise.
_NOISE_DEVIATIONS = 20


def conclude(search: Search, problem: Problem) -> tuple[Result, list[str]]:
    """The result, and the warnings that go with it."""
    samples = search.samples
    goal = search.goal
    best = goal.best
    if best is None:
        raise ValueError("No model could be fitted: the samples hold no finite value.")
    accuracy, causes = check_physics(samples, goal)
    error = _error(samples, goal, best.model)
    model = _finished(best.model, samples, goal.options)
    variation = _variation(samples, goal, best.model)
    if samples.cost and not variation and not any(model.degrees) and error < 2 * goal.floor:
        error = 1.0
        causes.append(_all_equal(samples))
    status = _status(samples, goal, error, variation)
    error = max(error * samples.share, 4 * float(np.finfo(goal.options.precision).eps))
    model = _described(model, samples, problem, goal.options, accuracy=min(error, accuracy))
    report = Report._of(
        error=error,
        _code=int(status),
        samples=samples.count,
        algorithm=best.algorithm,
        weights=best.weights,
        names=goal.options.names,
        history=tuple(search.progress.history),
        noise=goal.noise * samples.share,
        singular_values=search.singular_values,
        hopeless=_hopeless(samples),
        left_out=() if samples.box else _as_tuples(samples.left_out),
    )
    return Result(model, report), [*causes, *warnings_for(report, samples, goal, causes)]


def _error(samples: Samples, goal: Goal, model: Model) -> float:
    """The search's estimate, with what missing samples and muted outputs add to it."""
    errors = [goal.error, 4 * goal.epsilon]
    if isinstance(samples, Grid) and len(samples.left_out):
        errors += [*samples.gap_errors, error_at_gaps(samples, model)]
    if _hopeless(samples):
        # Such an output is modelled by its mean, and so is off by about its own size.
        errors.append(1.0)
    return max(errors)


def _finished(model: Any, samples: Samples, options: Options) -> Model:
    """With the degrees that were asked for, in the user's units, on the user's devices."""
    if options.degrees not in (None, model.degrees):
        inner = raised_to(getattr(model, "inner", model), options.degrees)
        model = trial.compressed(inner, model.basis) if hasattr(model, "inner") else inner
    shape = samples.output_shape
    labels = {"names": options.names, "conjugate": options.conjugate}
    model = trial.finished(model, samples.scale, shape, **labels)
    if options.mesh is not None and isinstance(model, DenseModel):
        model = shard(model, options.mesh)
    if samples.offset.any():
        model = trial.shifted(model, samples.offset.reshape(shape))
    return model


def _described(
    model: Model, samples: Samples, problem: Problem, options: Options, *, accuracy: float
) -> Model:
    """With its box, its outputs' layout, and the accuracy that a realization must keep."""
    known = {"covered": problem.axes, "margin": 0.0, "accuracy": accuracy}
    known["layout"] = samples.sampler.source._layout if samples.sampler else problem.layout
    if problem.has_rows and isinstance(samples, Rows):
        # With `conjugate`, each has its mirror image.
        count = len(samples.values) // 2 if options.conjugate else len(samples.values)
        known["covered"] = samples.covered
        known["margin"] = margin_of_rows(count)
    sizes = samples.relative_to
    if isinstance(sizes, str):
        known["is_relative"] = sizes == "value"
    else:
        known["accuracy"] = accuracy * (sizes / (samples.peak * samples.scale)).min()
    return model._described(**known).with_outside("nan")


def _status(samples: Samples, goal: Goal, error: float, variation: float) -> Status:
    tol = goal.options.tol
    if error <= (tol or ACCEPTABLE_ERROR * (variation or 1)):
        return Status.SUCCESS
    if Limit.SIZE in goal.limits:
        return Status.SIZE_LIMITED
    if Limit.BUDGET in goal.limits or samples.affordable <= 0:
        return Status.BUDGET_SPENT
    if error < _NOISE_DEVIATIONS * goal.noise:
        return Status.NOISE_LIMITED
    return Status.TOLERANCE_NOT_MET if tol else Status.INACCURATE


def _variation(samples: Samples, goal: Goal, model: Model) -> float:
    """The samples' largest distance from their mean, in the error's units; 0 if that is rounding.

    Of several outputs the least counts, each raised by how much better than the worst it is fitted.
    """
    points, values = samples.at_hand()
    weights = samples.weights(points, values)
    spreads = np.nanmax(np.abs(values - np.nanmean(values, axis=0)) * weights, axis=0)
    # The samples at hand may miss a narrow peak.
    spreads = np.maximum(spreads, 1 - or_one(np.nanmax(np.abs(values), axis=0)) / samples.peak)
    is_varied = spreads > goal.floor
    if not is_varied.any():
        return 0.0
    if len(spreads) > 1 and goal.error > ACCEPTABLE_ERROR * spreads.min():
        misses = np.abs(trial.values_at(model, points) - values) * weights
        misses = np.nanmax(misses, axis=0) + goal.floor
        spreads = spreads * misses.max() / misses
    return min(1, spreads[is_varied].min())


def _all_equal(samples: Samples) -> str:
    _, values = samples.at_hand()
    word = "equal" if np.nanmax(np.abs(values)) else "zero"
    return (
        f"All {samples.count:,} samples were {word}. If the function has a peak, sample around it."
    )


def _hopeless(samples: Samples) -> tuple[tuple[int, ...], ...]:
    if samples.muted is None:
        return ()
    return _as_tuples(np.argwhere(~np.isnan(samples.muted.reshape(samples.output_shape))))


def _as_tuples(indices: np.ndarray) -> tuple[tuple[int, ...], ...]:
    return tuple(map(tuple, indices.tolist()))
