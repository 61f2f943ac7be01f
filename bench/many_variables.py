"""Smooth census families in 10 to 100 variables, beside teneva's cross at the same samples."""

import numpy as np

import jloewner as jl

from .census import evaluated
from .families import FAMILIES
from .measure import Result, in_fresh_process, paragraph, table, target_row, targets_table

COUNTS = (10, 30, 100)
SAMPLES_PER_VARIABLE = 3000
# teneva's result is the best of these, with hindsight.
TENEVA_POINTS = (8, 14)
TENEVA_SECONDS = 60
SMOOTH = [f for f in FAMILIES if f.most_variables >= 8 and f.kind == "analytic"]


def problem(index, count):
    part = SMOOTH[index].draw(np.random.default_rng([101, index, count]), count)
    points = np.random.default_rng(1).random((1000, count))

    def function(points):
        return part(np, list(points.T))

    def error(values):
        return float(np.abs(values - function(points)).max() / np.abs(function(points)).max())

    return function, points, error


def prepare_teneva(index, count, samples, side):
    import teneva

    function, points, error = problem(index, count)
    shape = [side] * count

    def work():
        start = teneva.rand(shape, 2, 0.1, 0.3, seed=0)
        cores = teneva.cross(
            lambda indices: function(teneva.ind_to_poi(indices, 0.0, 1.0, shape, "cheb")),
            start,
            m=samples,
            e=1e-12,
            dr_max=2,
            cache={},
        )
        cores = teneva.func_int(teneva.truncate(cores, 1e-14, use_stab=True))
        return error(teneva.func_get(points, cores, 0.0, 1.0))

    return work


def run(shared):
    rows, ratios, lost = [], [], []
    for index, family in enumerate(SMOOTH):
        cells = []
        for count in COUNTS:
            function, points, error = problem(index, count)
            box, budget = jl.BlackBox(lambda x: function(x)[:, None]), SAMPLES_PER_VARIABLE * count  # noqa: B023
            model, _ = jl.fit(box, bounds=[(0, 1)] * count, max_samples=budget)
            ours = error(evaluated(model, points.T)[:, 0])
            runs = (
                in_fresh_process(prepare_teneva, index, count, budget, side, limit=TENEVA_SECONDS)
                for side in TENEVA_POINTS
            )
            theirs = min((each for each in runs if each is not None and each < np.inf), default=1.0)
            ratios.append(ours / theirs)
            lost += [ours] if ours > theirs else []
            cell = f"{ours:.0e}, {theirs:.0e}"
            cells.append(f"**{cell}**" if ours > theirs else cell)
        rows.append([family.name, *cells])
    median, losses = np.median(ratios), len(lost)
    measured = f"{median:.2g}; {losses} of {len(ratios)} lost"
    check = target_row("median error over teneva's", measured, "at most 0.1", median <= 0.1)
    header = ["family", *(f"{count} variables: ours, teneva's" for count in COUNTS)]
    manual = paragraph(
        f"On the smooth families, the median error is {median:.2g} times teneva's. teneva is more",
        f"accurate on {losses} of {len(ratios)}"
        + (f", where `fit`'s error is at most {max(lost):.0e}." if lost else "."),
    )
    return Result(f"{table(header, rows)}\n\n{targets_table([check])}", manual)
