"""The warnings of a fit. Each has one cause and one next step."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._data.samples.base import Samples
from .._data.samples.grid import Grid
from .._data.samples.rows import Rows, are_among
from .._models.display import abbreviated
from .goal import Goal
from .report import ACCEPTABLE_ERROR, Report, Status

# An error under this many times the floor is put down to rounding.
_ROUNDING_FLOORS = 100
# An error of this many times the worst held-out row's lies away from the rows.
_ELSEWHERE = 2
# Rows that come near a smaller share of their box leave much of it empty.
_LEAST_FILLED = 3 / 4


def warnings_for(
    report: Report, samples: Samples, goal: Goal, causes: Sequence[str], acceptable: float
) -> Iterator[str]:
    """`causes` are already known to explain an error above the `acceptable` one."""
    yield from samples.notices
    missing = len(samples.left_out) - len(samples.outliers)
    if missing:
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
            f"{goal.error:.1e}. Leave those outputs out."
        )
    elif samples.cost and _grid_lengths(samples) == {2}:
        yield (
            "`grid` has 2 points per variable, so nothing checks the model between them. For "
            "ranges, pass `bounds=`."
        )
    elif not report.converged and not causes:
        yield _missed_elsewhere(report, samples, goal, acceptable) or _missed(report, samples, goal)


def _grid_lengths(samples: Samples) -> set[int]:
    if isinstance(samples, Grid):
        return set(samples.shape)
    return set(map(len, samples.box.levels or ())) if samples.box else set()


def _missed(report: Report, samples: Samples, goal: Goal) -> str:
    tol = goal.options.tol
    limit = f"`tol`, {tol:.1e}" if tol else f"{ACCEPTABLE_ERROR:.0%} of the samples' variation"
    cause = _by_status(report, goal) or _by_options(goal) or _by_samples(report, samples, goal)
    return f"The model's error, {report.error:.1e}, is above {limit}. {cause}"


def _missed_elsewhere(report: Report, rows: Samples, goal: Goal, acceptable: float) -> str | None:
    """For a model that predicts given rows well, if its error lies elsewhere."""
    if not isinstance(rows, Rows) or rows.sampler or not goal.held_out:
        return None
    is_elsewhere = goal.error > _ELSEWHERE * goal.held_out.errors.max()
    is_good = report.rms <= acceptable * rows.share
    if not (is_elsewhere and is_good) or report.status == Status.SIZE_LIMITED:
        return None
    start = f"The model's error is {report.rms:.1e} (RMS) at points like the rows"
    if are_among(list(goal.held_out.probes.T), rows.points).mean() < _LEAST_FILLED:
        return (
            f"{start}, but they leave much of their box empty, and there it may reach "
            f"{report.error:.1e}. If you need that part, add rows in it."
        )
    return (
        f"{start}, but may reach {report.error:.1e} at the edge of their box and in the margin "
        "around it. If you need that part, add rows in it."
    )


def _by_status(report: Report, goal: Goal) -> str | None:
    if report.status in (Status.BUDGET_SPENT, Status.SIZE_LIMITED):
        return report.status.message
    if report.status == Status.NOISE_LIMITED:
        step = "Loosen `tol`." if goal.options.tol else "Supply cleaner samples."
        return f"The samples have noise of {goal.noise:.1e}. {step}"
    if goal.error < _ROUNDING_FLOORS * goal.floor:
        is_single = goal.options.precision == np.float32
        step = "Use float64, with `jax_enable_x64`." if is_single else "Loosen `tol`."
        return f"That is near the rounding error. {step}"
    return None


def _by_options(goal: Goal) -> str | None:
    options = goal.options
    degrees = goal.best.model.degrees if goal.best else ()
    if any(degree + 2 >= options.most_nodes(at) for at, degree in enumerate(degrees)):
        argument = "degrees" if options.degrees else "max_degrees"
        return f"The degrees are too low. Raise `{argument}`."
    if options.weights in ("decoupled", "full") or options.algorithm != "auto":
        argument = "weights" if options.weights != "auto" else "algorithm"
        return f"This choice of `{argument}` does not suit the data. Leave it at its default."
    return None


def _by_samples(report: Report, samples: Samples, goal: Goal) -> str:
    if not isinstance(samples, Grid):
        return "The rows do not settle the model between them. Add rows."
    if samples.box:
        near = ""
        if goal.worst is not None:
            near = f" near ({abbreviated(f'{x:.4g}' for x in np.real_if_close(goal.worst))})"
        return f"The function is rough, or oscillates too fast{near}. Narrow `bounds`."
    short = []
    variables = zip(report.names, samples.shape, report.singular_values, strict=False)
    for name, length, singular_values in variables:
        if length > 1 and all(singular_values > goal.floor):
            short.append(f"{name} ({length} points)")
    if short:
        return f"The samples do not show what lies between. Add points to {abbreviated(short)}."
    return "The samples do not settle the model between them. Sample more densely."
