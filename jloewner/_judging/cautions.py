"""What `fit` warns of. Each message has one cause and one next step."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._models.display import abbreviated
from .._samples.base import Samples
from .diagnosis import Diagnosis
from .goal import Goal
from .refinement import MOST_POINTS
from .status import ACCEPTABLE_ERROR, Status


def cautions(
    samples: Samples,
    diagnosis: Diagnosis,
    goal: Goal,
    status: Status,
    error: float,
    causes: Sequence[str],
    edge_error: float,
    overhang: float,
) -> Iterator[str]:
    """`causes` of a large error may be known already. One is enough."""
    yield from causes
    yield from samples.notices
    missing = samples.missing - len(samples.outliers)
    is_overhang_worst = bool(missing) and overhang > max(10 * goal.best_error, goal.nearly_exact)
    if missing:
        beyond = (
            " The model extrapolates to an end or a corner that they leave, and `report.error` "
            f"counts the doubt there; elsewhere the error is {goal.best_error:.1e}. Fill in the "
            "limit, or leave that end out of the grid."
        )
        yield (
            f"{missing} NaN, infinite or on-pole samples were left out of the fit."
            f"{beyond if is_overhang_worst else ''}"
        )
    is_edge_worst = edge_error > goal.best_error
    if samples.outliers:
        edge = (
            " A thin layer or a kink at an edge looks the same, so `report.error` counts those "
            f"there; elsewhere the error is {goal.best_error:.1e}. Make wrong ones NaN."
        )
        yield (
            f"{len(samples.outliers)} outliers were left out of the fit, as their neighbours do "
            f"not bear them out: `values` at {abbreviated(map(list, samples.outliers))}. If they "
            f"are real, sample more densely around them.{edge if is_edge_worst else ''}"
        )
    if samples.hopeless:
        yield (
            f"The outputs at {abbreviated(map(list, samples.hopeless))} are only noise or "
            "round-off, and were replaced by their means; the others have an error of "
            f"{goal.best_error:.1e}. Leave those outputs out."
        )
    elif samples.cost and not (samples.box or samples.scattered) and set(samples.shape) == {2}:
        yield (
            "`grid` has 2 points per variable, so nothing checks the model between them. For "
            "ranges, pass `bounds=`."
        )
    elif status != Status.SUCCESS and not (causes or is_edge_worst or is_overhang_worst):
        limit = f"`tol`, {goal.tol:.1e}" if goal.tol else f"{ACCEPTABLE_ERROR:.0e}"
        cause = _cause(samples, diagnosis, goal, status)
        yield f"The model's error, {error:.1e}, is above {limit}. {cause}"


def _cause(samples: Samples, diagnosis: Diagnosis, goal: Goal, status: Status) -> str:
    if status == Status.BUDGET_SPENT:
        return status.message
    if status == Status.NOISE_LIMITED:
        step = "Loosen `tol`." if goal.tol else "Supply cleaner samples."
        return f"The samples have noise of {diagnosis.noise:.1e}. {step}"
    if goal.best_error < 100 * goal.floor and goal.tol and goal.tol < goal.best_error:
        is_single = goal.precision == np.float32
        step = "Use float64, with `jax_enable_x64`." if is_single else "Loosen `tol`."
        return f"That is near the rounding error. {step}"
    degrees, limits = (
        goal.best.candidate.model.degrees if goal.best else (),
        goal.degrees or goal.max_degrees,
    )
    if limits and any(d >= most - 1 for d, most in zip(degrees, limits, strict=False)):
        return f"The degrees are too low. Raise `{'degrees' if goal.degrees else 'max_degrees'}`."
    if goal.weights in ("decoupled", "full") or goal.algorithm != "auto":
        argument = "weights" if goal.weights != "auto" else "algorithm"
        return f"This choice of `{argument}` does not suit the data. Leave it at its default."
    if samples.scattered:
        return "The rows do not settle the model between them. Add rows."
    if samples.box:
        if 2 * max(samples.shape) > MOST_POINTS:
            return f"A variable needs over {MOST_POINTS:,} points. Narrow `bounds`."
        worst, near = goal.best and goal.best.worst, ""
        if worst is not None:
            near = f" near ({abbreviated(f'{x:.4g}' for x in np.real_if_close(worst))})"
        return f"The function is not smooth{near}. Narrow `bounds` to avoid that."
    variables = zip(goal.names, samples.shape, diagnosis.profiles, strict=False)
    if short := [f"{name} ({m} points)" for name, m, p in variables if m > 1 and not p.resolved]:
        return (
            f"The samples do not show what lies between them. Add points to {abbreviated(short)}."
        )
    return "The samples do not settle the model between them. Sample more densely."
