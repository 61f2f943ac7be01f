"""`jl.fit(values, grid)` on the 50 cases and on real data."""

import numpy as np

import jloewner as jl

from . import real_data
from .catalogue import CASES, PEERS
from .measure import geometric_mean, table, timed

RESCALINGS = 10


def run(shared):
    rows, met, shared["catalogue seconds"] = [], 0, 0.0
    for case in CASES:
        values, grid = case.samples()
        seconds, (model, report) = timed(lambda: jl.fit(values, grid))  # noqa: B023
        shared["catalogue seconds"] += seconds
        score = case.score(model)
        holds = score <= case.target and case.degrees in (None, model.degrees)
        met += holds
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
    counts = [
        f"{name} {sum(column)}"
        for name, column in zip(PEERS, zip(*reached, strict=True), strict=True)
    ]
    summary = (
        f"Targets met of {len(CASES)}: **jloewner {met}**, {', '.join(counts)}; the best peer on "
        f"each case, {sum(map(any, reached))}."
    )
    header = ["case", "kind", "target", "jloewner", "reported", "weights", "degrees", *PEERS]
    return f"{summary}\n\n{table(header, rows)}"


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
    scores = {name: real_data.hold_out(name) for name in real_data.SETS}
    mean = geometric_mean(ours / spline for ours, spline in scores.values())
    for name in (name for name in real_data.SETS if "transistor" in name):
        scores[f"{name}, `conjugate=True`"] = real_data.hold_out(name, conjugate=True)
    rows = [[name, f"{a:.1e}", f"{b:.1e}", f"{a / b:.2f}"] for name, (a, b) in scores.items()]
    rows.insert(len(real_data.SETS), ["**geometric mean**", "", "", f"{mean:.2f}"])
    return table(["data", "jloewner", "cubic spline", "ratio"], rows)
