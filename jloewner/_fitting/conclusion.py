"""From the best verdict to the user's model, report and warnings."""

from collections.abc import Iterator

from .._judging.judge import reviewed
from .._judging.status import ACCEPTABLE_ERROR, Status
from .._models.display import abbreviated
from .._models.forms import DenseModel
from .._models.renode import conjugate_symmetric, raised_to
from .._models.sharded import shard
from .._models.trial import finished, rounded
from .plan import Case
from .report import Report, Result, Step
from .search import Outcome


def conclude(outcome: Outcome, history: tuple[Step, ...]) -> Result:
    (samples, diagnosis, goal), hit_budget = outcome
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
    model = finished(model, samples.scale, samples.output_shape, **labels)
    if goal.mesh is not None and isinstance(model, DenseModel):
        model = shard(model, goal.mesh)
    error, noise = (
        max(float(best.error), 4 * goal.epsilon),
        float(diagnosis.noise / samples.peak.clip(1).mean()),
    )
    if error <= (goal.tol or ACCEPTABLE_ERROR):
        status = Status.SUCCESS
    elif hit_budget or error < 20 * noise:
        status = Status.BUDGET_SPENT if hit_budget else Status.NOISE_LIMITED
    else:
        status = Status.TOLERANCE_NOT_MET if goal.tol else Status.INACCURATE
    spectra = tuple(profile.singular_values for profile in diagnosis.profiles)
    facts = samples.count, algorithm, weights, goal.names, history, noise, spectra
    return Result(model, Report(error, int(status), *facts))


def cautions(case: Case, report: Report) -> Iterator[str]:
    samples, diagnosis, goal = case
    if samples.missing:
        yield f"{samples.missing} NaN, infinite or on-pole samples were left out of the fit."
    if samples.cost and not samples.box and set(samples.shape) == {2}:
        yield (
            "`grid` has 2 points per variable, so nothing checks the model between them. For "
            "ranges, pass `bounds=`."
        )
    if not report.converged:
        limit = f"`tol`, {goal.tol:.1e}" if goal.tol else f"{ACCEPTABLE_ERROR:.0e}"
        message = (
            f"The model's error, {report.error:.1e}, is above {limit}. {report.status.message}"
        )
        variables = zip(report.names, samples.shape, diagnosis.profiles, strict=False)
        short = [f"{name} ({m} points)" for name, m, p in variables if m > 2 and not p.resolved]
        if short and not samples.box:
            message += f" Too few samples to show the degree: {abbreviated(short)}."
        yield message
