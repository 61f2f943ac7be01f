"""Eight simulators from few runs, as given rows and as a budget, against a Gaussian process."""

import numpy as np

import jloewner as jl

from .census import evaluated, trial_fractions
from .measure import Result, table, target_row, targets_table
from .simulators import COUNTS, SIMULATORS


def predicted(model, points):
    """A model of one output, in NumPy."""
    if isinstance(model, jl.DenseModel):
        model = jl.DenseModel(model.nodes, model.weights, np.asarray(model.values)[..., None])
    return evaluated(model, points)[:, 0]


def outcome(shared, case, form, count):
    """The score, and the true largest error over the reported one."""
    if (key := ("few samples", case.name, form, count)) not in shared:
        if form == "rows":
            points = case.sobol_rows(count)
            model, report = jl.fit(case(points), points=points)
            low, high = points.min(axis=0), points.max(axis=0)
        else:
            box = jl.BlackBox(case)
            model, report = jl.fit(box, bounds=case.bounds, max_samples=count)
            assert len(box.points) <= count
            low, high = np.transpose(case.bounds)
        fractions = np.hstack(trial_fractions(len(low), np.random.default_rng(1))).T
        points = low + (high - low) * fractions
        truth = case(points)
        error = np.abs(predicted(model, points.T) - truth).max() / np.abs(truth).max()
        shared[key] = case.score(lambda *x: predicted(model, x)), error / report.error
    return shared[key]


def run(shared):
    settings = [(form, count) for form in ("rows", "budget") for count in COUNTS]
    results = np.array([[outcome(shared, case, *s) for s in settings] for case in SIMULATORS])
    ratios = results[..., 0] / np.tile([case.gaussian_process for case in SIMULATORS], 2)
    names = [case.name for case in SIMULATORS] + ["**median**", "target for the median"]
    targets = [1 if count == 1000 else 0.5 for _, count in settings]
    lines = zip(names, [*ratios, medians := np.median(ratios, axis=0), targets], strict=True)
    worst = ratios[:, [count < 1000 for _, count in settings]].max()
    honest = results[..., 1] <= 10
    checks = [
        target_row(
            "medians within their targets",
            f"{sum(medians <= targets)} of 6",
            "6",
            all(medians <= targets),
        ),
        target_row("worst ratio at 100 and 300 samples", f"{worst:.2g}", "at most 3", worst <= 3),
        target_row(
            "true error within 10 times `report.error`",
            f"{honest.sum()} of {honest.size}",
            "95%",
            honest.mean() >= 0.95,
        ),
    ]
    header = ["function", *(f"{form}, {count:,}" for form, count in settings)]
    rows = [[name, *(f"{ratio:.2g}" for ratio in line)] for name, line in lines]
    trust = f"The true error is within 10 times the reported in {honest.sum()} of {honest.size}."
    return Result(
        f"{table(header, rows)}\n\n{targets_table(checks)}",
        f"{table(header, rows[:-1])}\n\n{trust}",
    )
