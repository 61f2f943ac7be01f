"""Tensor-train fits from bounds alone, beside teneva's Chebyshev cross.

Each row is one run in a fresh process, first call included. The log of a sum, the borehole, the OTL
circuit and the high-rank function are black boxes. The last is meant to fail honestly.
"""

import numpy as np

import jloewner as jl

from .catalogue import CASES
from .functions import OTL_BOUNDS, chain, corner_pole, otl_circuit, twenty
from .measure import Result, in_fresh_process, peak_gigabytes, table, timed

COUNTS = (25, 200)
TENEVA_POINTS = 12
TENEVA_BUDGET = 2_000_000
TENEVA_SECONDS = 120
COUPLING = np.random.default_rng(0).standard_normal((12, 12)) / 4


def borehole(*x):
    # A named function, since a lambda cannot be sent to a fresh process.
    return CASES[29].function(*x)


def high_rank(*x):
    return np.cos(np.einsum("im,ij,jm->m", x, COUPLING, x))


def log_of_sum(*x):
    return np.log(1 + sum(x))


def errors(model, function, bounds):
    """At 1,000 fresh points, and at 100 on the diagonal close to the box's lowest corner."""
    low, high = np.array(bounds, float).T
    uniform = np.random.default_rng(1).random((1000, len(low)))
    near_corner = np.geomspace(1e-4, 1e-1, 100)[:, None] * np.ones(len(low))
    measured = []
    for fractions in (uniform, near_corner):
        points = low + (high - low) * fractions
        expected = function(*points.T)
        measured.append(np.abs(np.asarray(model(points)) - expected).max() / np.abs(expected).max())
    return [f"{error:.0e}" for error in measured]


def prepare_ours(function, bounds, as_black_box, options):
    def work():
        source = jl.BlackBox(lambda points: function(*points.T)) if as_black_box else function
        seconds, (model, report) = timed(lambda: jl.fit(source, bounds=bounds, **options))
        measured = errors(lambda points: model(*points.T), function, bounds)
        claim = f"{report.error:.0e}" + ("" if report.converged else f", {report.status.name}")
        return [
            *measured,
            claim,
            f"{report.samples:,}",
            f"{model.size:,}",
            f"{seconds:.1f}",
            f"{peak_gigabytes():.1f}",
        ]

    return work


def prepare_teneva(function, bounds):
    import teneva

    low, high = np.array(bounds, float).T
    shape, info = [TENEVA_POINTS] * len(bounds), {}

    def at_indices(indices):
        return function(*teneva.ind_to_poi(indices, low, high, shape, "cheb").T)

    def fit():
        # Cores of about unit size keep a product of 200 of them in range.
        start = teneva.rand(shape, 2, 0.1, 0.3, seed=0)
        cores = teneva.cross(
            at_indices, start, m=TENEVA_BUDGET, e=1e-10, nswp=12, dr_max=2, info=info
        )
        return teneva.func_int(teneva.truncate(cores, 1e-12, use_stab=True))

    def work():
        seconds, cores = timed(fit)
        measured = errors(
            lambda points: teneva.func_get(points, cores, low, high), function, bounds
        )
        size = sum(core.size for core in cores)
        return [
            *measured,
            "",
            f"{info['m']:,}",
            f"{size:,}",
            f"{seconds:.1f}",
            f"{peak_gigabytes():.1f}",
        ]

    return work


def users_table(header, rows):
    """The chains, the poles and the failure, with teneva's figures in brackets."""
    peers = {tuple(row[:2]): row[3:] for row in rows if row[2] == "teneva"}
    lines = []
    for name, count, by, *ours in rows:
        if by == "jloewner" and name.startswith(("chain", "corner pole", "high rank")):
            pairs = zip(ours, peers.get((name, count), [""] * len(ours)), strict=True)
            lines.append([name, count, *(f"{a} ({b})" if b else a for a, b in pairs)])
    return table([*header[:2], *header[3:]], lines)


def run(shared):
    def ours(name, function, bounds, as_black_box=False, **options):
        return [
            name,
            len(bounds),
            "jloewner",
            *in_fresh_process(prepare_ours, function, bounds, as_black_box, options),
        ]

    rows = [ours("the paper's", twenty, [(1, 2)] * 20)]
    for name, function in (("chain", chain), ("corner pole", corner_pole)):
        for count in COUNTS:
            bounds = [(1, 2)] * count
            peer = in_fresh_process(prepare_teneva, function, bounds, limit=TENEVA_SECONDS)
            rows += [
                ours(name, function, bounds),
                [name, count, "teneva", *(peer or [f"none in {TENEVA_SECONDS} s"] + [""] * 6)],
            ]
    rows += [
        ours("chain", chain, [(1, 2)] * 1000),
        *(
            ours("log of a sum, `tol=1e-4`", log_of_sum, [(0, 1)] * n, True, tol=1e-4)
            for n in (20, 30)
        ),
        ours("borehole, `tol=1e-6`", borehole, CASES[29].bounds, True, tol=1e-6),
        ours("OTL circuit, `tol=1e-6`", otl_circuit, OTL_BOUNDS, True, tol=1e-6),
        ours("high rank, `tol=1e-6`", high_rank, [(-1, 1)] * 12, True, tol=1e-6),
    ]
    header = [
        "function",
        "variables",
        "by",
        "error",
        "near the corner",
        "reported",
        "samples",
        "numbers stored",
        "time (s)",
        "peak GB",
    ]
    return Result(table(header, rows), users_table(header, rows))
