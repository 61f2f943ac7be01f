"""From the best candidate to the user's model, report and warnings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.inputs.problem import Problem
from .._data.samples.base import Rows
from .._data.samples.grid import Grid
from .._kernels.arrays import or_one
from .._models import trial
from .._models.display import abbreviated
from .._models.forms import DenseModel
from .._models.renode import raised_to
from .._models.sharded import shard
from .report import ACCEPTABLE_ERROR, Report, Result, Status
from .search import Search


def conclude(search: Search, problem: Problem) -> tuple[Result, list[str]]:
    samples, options, shape = search.samples, search.options, search.samples.output_shape
    if search.best is None:
        raise ValueError("No model could be fitted: the samples hold no finite value.")
    model: Any = search.best.model
    if options.degrees not in (None, model.degrees):
        inner = raised_to(getattr(model, "inner", model), options.degrees)
        model = trial.compressed(inner, model.basis) if hasattr(model, "inner") else inner
    labels = {"names": options.names, "conjugate": options.conjugate}
    model = trial.finished(model, samples.scale, shape, **labels)
    if options.mesh is not None and isinstance(model, DenseModel):
        model = shard(model, options.mesh)
    if samples.offset.any():
        model = trial.shifted(model, samples.offset.reshape(shape))
    means = np.full(1, np.nan) if samples.muted is None else samples.muted.reshape(shape)
    hopeless = tuple(map(tuple, np.argwhere(~np.isnan(means)).tolist()))
    # A hopeless output is modelled by its mean, and so is off by about its own size.
    error = max(search.error, 4 * search.epsilon, float(bool(hopeless)), *samples.gap_errors)
    variation = _variation(search)
    if samples.cost and not variation and not any(model.degrees) and error < 2 * search.floor:
        values = "equal" if np.nanmax(np.abs(samples.at_hand()[1])) else "zero"
        error, cause = 1.0, f"All {samples.count:,} samples were {values}"
        search.causes.append(f"{cause}. If the function has a peak, sample around it.")
    if error <= (options.tol or ACCEPTABLE_ERROR * (variation or 1)):
        status = Status.SUCCESS
    elif search.is_too_large:
        status = Status.SIZE_LIMITED
    elif search.is_cut_short or samples.affordable <= 0:
        status = Status.BUDGET_SPENT
    elif error < 20 * search.noise:
        status = Status.NOISE_LIMITED
    else:
        status = Status.TOLERANCE_NOT_MET if options.tol else Status.INACCURATE
    error = max(error * samples.share, 4 * float(np.finfo(options.precision).eps))
    covered, margin = problem.axes, 0.0
    if problem.has_rows and isinstance(samples, Rows):
        # New rows fall a little beyond old ones. With `conjugate`, each has its mirror image.
        covered = samples.covered
        margin = max(0.1, 5 * (1 + options.conjugate) / len(samples.values))
    layout = samples.sampler.source._layout if samples.sampler else problem.layout
    known = {"covered": covered, "accuracy": min(error, search.accuracy), "layout": layout}
    if isinstance(sizes := samples.relative_to, str):
        known["is_relative"] = sizes == "value"
    else:
        known["accuracy"] *= (sizes / (samples.peak * samples.scale)).min()
    model = model._described(**known, margin=margin).with_outside("nan")
    _, algorithm, weights, *_ = search.best
    facts = samples.count, algorithm, weights, options.names, tuple(search.progress.history)
    left_out = () if samples.box else tuple(map(tuple, samples.left_out.tolist()))
    found = search.noise * samples.share, search.singular_values, hopeless, left_out
    report = Report._of(error, int(status), *facts, *found)
    return Result(model, report), list(_warnings(search, report))


def _variation(search: Search) -> float:
    """The samples' largest distance from their mean, in the error's units; 0 if that is rounding.

    Of several outputs the least counts, each raised by how much better than the worst it is fitted.
    """
    samples, (points, values) = search.samples, search.samples.at_hand()
    weights, mean = samples.weights(points, values), np.nanmean(values, axis=0)
    spreads = np.nanmax(np.abs(values - mean) * weights, axis=0)
    # The samples at hand may miss a narrow peak.
    spreads = np.maximum(spreads, 1 - or_one(np.nanmax(np.abs(values), axis=0)) / samples.peak)
    if not (is_varied := spreads > search.floor).any():
        return 0.0
    if search.best and len(spreads) > 1 and search.error > ACCEPTABLE_ERROR * spreads.min():
        misses = np.abs(trial.values_at(search.best.model, points) - values) * weights
        misses = np.nanmax(misses, axis=0) + search.floor
        spreads = spreads * misses.max() / misses
    return min(1, spreads[is_varied].min())


def _warnings(search: Search, report: Report) -> Iterator[str]:
    """Each has one cause and one next step."""
    samples, tol = search.samples, search.options.tol
    yield from (*search.causes, *samples.notices)
    if missing := len(samples.left_out) - len(samples.outliers):
        yield f"{missing} NaN, infinite or on-pole samples were left out of the fit."
    if samples.outliers:
        yield (
            f"{len(samples.outliers)} outliers were left out of the fit, as the others do "
            f"not bear them out: `values` at {abbreviated(samples.outliers)}. If they are real, "
            "sample more densely around them."
        )
    if report.hopeless:
        yield (
            f"The outputs at {abbreviated(map(list, report.hopeless))} are only noise or "
            "round-off, and were replaced by their means; the others have an error of "
            f"{search.error:.1e}. Leave those outputs out."
        )
    elif isinstance(samples, Grid) and samples.cost and set(samples.shape) == {2}:
        yield (
            "`grid` has 2 points per variable, so nothing checks the model between them. For "
            "ranges, pass `bounds=`."
        )
    elif not report.converged and not search.causes:
        limit = f"`tol`, {tol:.1e}" if tol else f"{ACCEPTABLE_ERROR:.0%} of the samples' variation"
        yield f"The model's error, {report.error:.1e}, is above {limit}. {_cause(search, report)}"


def _cause(search: Search, report: Report) -> str:
    samples, options = search.samples, search.options
    if report.status in (Status.BUDGET_SPENT, Status.SIZE_LIMITED):
        return report.status.message
    if report.status == Status.NOISE_LIMITED:
        step = "Loosen `tol`." if options.tol else "Supply cleaner samples."
        return f"The samples have noise of {search.noise:.1e}. {step}"
    if search.error < 100 * search.floor:
        is_single = options.precision == np.float32
        step = "Use float64, with `jax_enable_x64`." if is_single else "Loosen `tol`."
        return f"That is near the rounding error. {step}"
    degrees = search.best.model.degrees if search.best else ()
    if any(degree + 2 >= options.most_nodes(at) for at, degree in enumerate(degrees)):
        return (
            f"The degrees are too low. Raise `{'degrees' if options.degrees else 'max_degrees'}`."
        )
    if options.weights in ("decoupled", "full") or options.algorithm != "auto":
        argument = "weights" if options.weights != "auto" else "algorithm"
        return f"This choice of `{argument}` does not suit the data. Leave it at its default."
    if not isinstance(samples, Grid):
        return "The rows do not settle the model between them. Add rows."
    if samples.box:
        worst = () if search.worst is None else np.real_if_close(search.worst)
        near = f" near ({abbreviated(f'{x:.4g}' for x in worst)})" * bool(len(worst))
        return f"The function is rough, or oscillates too fast{near}. Narrow `bounds`."
    variables = zip(options.names, samples.shape, search.singular_values, strict=False)
    short = [f"{x} ({m} points)" for x, m, s in variables if m > 1 and all(s > search.floor)]
    if short:
        return f"The samples do not show what lies between. Add points to {abbreviated(short)}."
    return "The samples do not settle the model between them. Sample more densely."
