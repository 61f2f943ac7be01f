"""`jl.fit(values, grid)` on the 50 cases and on real data."""

import numpy as np

import jloewner as jl

from . import real_data
from .catalogue import CASES, PEERS
from .measure import Result, geometric_mean, table, target_row, targets_table, timed

RESCALINGS = 10
LEAST_MET = 48
MOST_OVER_SPLINE = 1.05


def run(shared):
    rows, missed, shared["catalogue seconds"] = [], [], 0.0
    for case in CASES:
        values, grid = case.samples()
        seconds, (model, report) = timed(lambda: jl.fit(values, grid))  # noqa: B023
        shared["catalogue seconds"] += seconds
        score = case.score(model)
        holds = score <= case.target and case.degrees in (None, model.degrees)
        missed += [] if holds else [case]
        peers = ["-" if peer is None else f"{peer:.0e}" for peer in case.peers]
        ours = f"{score:.0e}" if holds else f"**{score:.0e} (missed)**"
        degrees = " ".join(map(str, model.degrees))
        rows.append(
            [
                case.number,
                case.kind,
                f"{case.target:.0e}",
                ours,
                f"{report.error:.0e}",
                report.weights,
                degrees,
                *peers,
            ]
        )
    reached = [[p is not None and p <= case.target for p in case.peers] for case in CASES]
    totals = np.sum(reached, axis=0)
    counts = [f"{name} {total}" for name, total in zip(PEERS, totals, strict=True)]
    best, numbers = sum(map(any, reached)), ", ".join(str(case.number) for case in missed) or "none"
    met = len(CASES) - len(missed)
    holds = met >= LEAST_MET and all(case.degrees is None for case in missed)
    summary = (
        f"Targets met of {len(CASES)}: **jloewner {met}**, {', '.join(counts)}; the best peer on "
        f"each case, {best}. Missed: {numbers}. The target is "
        f"{LEAST_MET}, with every polynomial and rational case: {'met' if holds else '**missed**'}."
    )
    header = ["case", "kind", "target", "jloewner", "reported", "weights", "degrees", *PEERS]
    manual = table(
        [f"of {len(CASES)} cases", "jloewner", *PEERS, "the best peer on each case"],
        [["within the tolerance", f"{met} (short on: {numbers})", *totals, best]],
    )
    return Result(f"{table(header, rows)}\n\n{summary}", manual)


def run_rescaled(shared):
    """Another scale rounds every sample anew, so a case that passes by luck fails here."""
    factors, passes = 10 ** np.random.default_rng(0).uniform(-3, 3, RESCALINGS), {}
    for case in CASES:
        values, grid = case.samples()
        for factor in factors:
            model, _ = jl.fit(values * factor, grid)
            score = case.score(lambda *x: model(*x) / factor)  # noqa: B023
            holds = score <= case.target and case.degrees in (None, model.degrees)
            passes[case.number] = passes.get(case.number, 0) + holds
    steady = sum(count >= 0.9 * RESCALINGS for count in passes.values())
    short = [f"case {number} in {count}" for number, count in passes.items() if count < RESCALINGS]
    return (
        f"Of {len(CASES)} cases, {steady} meet their target in at least 9 of {RESCALINGS} "
        f"rescalings. Not in all: {', '.join(short) or 'none'}."
    )


def run_real_data(shared):
    if not real_data.FOLDER.is_dir():
        return None
    rows, ratios = [], []
    cases = [(name, False) for name in real_data.SETS]
    for name, conjugate in cases + [(name, True) for name, _ in cases if "transistor" in name]:
        ours, spline = real_data.hold_out(name, conjugate)
        traced, _ = real_data.hold_out(name, conjugate, real_data.approximated)
        ratios.append((ours / spline, traced / spline))
        errors = (f"{error:.1e}" for error in (ours, traced, spline))
        label = name + ", `conjugate=True`" * conjugate
        rows.append([label, *errors, *(f"{ratio:.2f}" for ratio in ratios[-1])])
    means = (f"{geometric_mean(column):.2f}" for column in np.transpose(ratios[: len(cases)]))
    rows.insert(len(cases), ["**geometric mean**", "", "", "", *means])
    worst = max(ratio for ratio, _ in ratios)
    check = target_row(
        "`fit` over the spline, at worst",
        f"{worst:.2f}",
        MOST_OVER_SPLINE,
        worst <= MOST_OVER_SPLINE,
    )
    header = [
        "data",
        "`fit`",
        "`approximate`",
        "spline",
        "`fit` / spline",
        "`approximate` / spline",
    ]
    manual = table(header, rows[: len(cases) + 1])
    return Result(f"{table(header, rows)}\n\n{targets_table([check])}", manual)
