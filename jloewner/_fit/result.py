"""From the best candidate to the user's model and report."""

import contextlib
import math
from typing import Any

import numpy as np

from .._data.inputs.problem import Problem
from .._data.samples.base import Samples, distance
from .._data.samples.grid import Grid
from .._data.samples.rows import Rows
from .._data.sources.sampler import BudgetSpentError
from .._kernels.arrays import or_one, rms
from .._models import trial
from .._models.base import Model
from .._models.forms import DenseModel
from .._models.renode import raised_to
from .._models.sharded import shard
from .estimate import rms_between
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
# The samples that an RMS error is measured at.
_RMS_SAMPLES = 1024
# White noise has about this RMS over its peak.
_MUTED_RMS = 0.3


def conclude(search: Search, problem: Problem) -> tuple[Result, list[str]]:
    """The result, and the warnings that go with it."""
    samples = search.samples
    runs = search.runs
    goal = search.goal
    best = goal.best
    if best is None:
        raise ValueError("No model could be fitted: the samples hold no finite value.")
    accuracy, causes = check_physics(samples, goal)
    error = _error(samples, goal, best.model)
    model = _finished(best.model, samples, goal.options)
    variation = _variation(samples, goal, best.model)
    if runs.cost and not variation and not any(model.degrees) and error < 2 * goal.floor:
        error = 1.0
        causes.append(_all_equal(runs))
    acceptable = goal.options.tol or ACCEPTABLE_ERROR * (variation or 1)
    status = _status(runs, goal, error, acceptable)
    rounding = float(np.finfo(goal.options.precision).eps)
    typical = _rms(samples, goal, best.model, error)
    if runs is not samples:
        typical = max(typical, search.unseen)
    typical = max(min(typical, error) * samples.share, rounding)
    error = max(error * samples.share, 4 * rounding)
    model = _described(
        model, samples, problem, runs=runs, accuracy=min(error, accuracy), reach=best.reach
    )
    report = Report._of(
        error=error,
        rms=typical,
        _code=int(status),
        samples=runs.count,
        algorithm=best.algorithm,
        weights=best.weights,
        names=goal.options.names,
        history=tuple(search.progress.history),
        noise=goal.noise * samples.share,
        singular_values=search.singular_values,
        hopeless=_hopeless(samples),
        left_out=() if runs.box else _as_tuples(samples.left_out),
    )
    messages = warnings_for(report, runs, goal, causes, acceptable)
    return Result(model, report), [*causes, *messages]


def _error(samples: Samples, goal: Goal, model: Model) -> float:
    """The search's estimate, with what missing samples and muted outputs add to it."""
    errors = [goal.error, 4 * goal.epsilon]
    if isinstance(samples, Grid) and len(samples.left_out):
        with contextlib.suppress(BudgetSpentError):
            errors.append(error_at_gaps(samples, model))
        errors += samples.gap_errors
    if _hopeless(samples):
        # Such an output is modelled by its mean, and so is off by about its own size.
        errors.append(1.0)
    return max(errors)


def _rms(samples: Samples, goal: Goal, model: Model, error: float) -> float:
    """At held-out rows, or at a function's random points. A given grid has neither."""
    points, values = samples.at_hand()
    some = np.flatnonzero(~np.isnan(values[:, 0]))[:_RMS_SAMPLES]
    points = [x[some] for x in points]
    values = values[some]
    misses = distance(trial.values_at(model, points), values) * samples.weights(points, values)
    if samples.muted is not None:
        misses = np.where(np.isnan(samples.muted), misses, _MUTED_RMS)
    at_samples = max(rms(misses), goal.noise)
    if isinstance(samples, Grid) and samples.box:
        return at_samples
    if isinstance(samples, Rows) and goal.held_out:
        return max(at_samples, goal.held_out.squares.mean() ** 0.5)
    between = max(0, error - max(misses.max(), goal.noise_peak(samples)))
    cells = max(samples.shape) if isinstance(samples, Grid) else len(values)
    return math.hypot(at_samples, rms_between(between, cells))


def _finished(model: Any, samples: Samples, options: Options) -> Model:
    """With the degrees that were asked for, in the user's units, on the user's devices."""
    if options.degrees not in (None, model.degrees):
        inner = raised_to(getattr(model, "inner", model), options.degrees)
        model = model._replaced(inner=inner) if hasattr(model, "inner") else inner
    shape = samples.output_shape
    labels = {"names": options.names, "conjugate": options.conjugate}
    model = trial.finished(model, samples.scale, shape, **labels)
    if options.mesh is not None and isinstance(model, DenseModel):
        model = shard(model, options.mesh)
    if samples.offset.any():
        model = trial.shifted(model, samples.offset.reshape(shape))
    return model


def _described(
    model: Model, samples: Samples, problem: Problem, *, runs: Samples, accuracy: float, reach: Any
) -> Model:
    """With its box, its outputs' layout, and the accuracy that a realization must keep."""
    known = {"covered": problem.axes, "accuracy": accuracy}
    known["layout"] = runs.sampler.source._layout if runs.sampler else problem.layout
    if problem.has_rows and isinstance(samples, Rows):
        known |= {"covered": samples.covered, "margin": samples.margin, "reach": reach}
    sizes = samples.relative_to
    if isinstance(sizes, str):
        known["is_relative"] = sizes == "value"
    else:
        known["accuracy"] = accuracy * (sizes / (samples.peak * samples.scale)).min()
    return model._described(**known).with_outside("nan")


def _status(samples: Samples, goal: Goal, error: float, acceptable: float) -> Status:
    if error <= acceptable:
        return Status.SUCCESS
    if Limit.SIZE in goal.limits:
        return Status.SIZE_LIMITED
    if Limit.BUDGET in goal.limits or samples.affordable <= 0:
        return Status.BUDGET_SPENT
    if error < _NOISE_DEVIATIONS * goal.noise:
        return Status.NOISE_LIMITED
    return Status.TOLERANCE_NOT_MET if goal.options.tol else Status.INACCURATE


def _variation(samples: Samples, goal: Goal, model: Model) -> float:
    """The samples' largest distance from their mean, in the error's units; 0 if that is rounding.

    Of several outputs the least counts, each raised by how much better than the worst it is fitted.
    """
    points, values = samples.at_hand()
    spreads = samples.spreads(points, values)
    # The samples at hand may miss a narrow peak.
    spreads = np.maximum(spreads, 1 - or_one(np.nanmax(np.abs(values), axis=0)) / samples.peak)
    is_varied = spreads > goal.floor
    if not is_varied.any():
        return 0.0
    if len(spreads) > 1 and goal.error > ACCEPTABLE_ERROR * spreads.min():
        misses = np.abs(trial.values_at(model, points) - values) * samples.weights(points, values)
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
