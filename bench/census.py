"""`fit` on problems drawn at random, as arrays, within bounds and as black boxes."""

import contextlib
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

import jloewner as jl

from .families import FAMILIES, MORE_FAMILIES, Family, log_uniform
from .measure import Result, geometric_mean, paragraph, table, target_row, targets_table
from .routes import naming_routes, wins_table

FORMS = ("array", "bounds", "black box")
# These serve other sections. Rows are at random; stable fits are of responses.
OTHER_FORMS = ("rows", "stable", "function on a grid")
# Problems per family, for each form.
DRAWS = {"array": 8, "bounds": 3, "black box": 1}
TOL = 1e-5
BUDGET = 500_000
MOST_ARRAY_VARIABLES = 6
AXIS_LENGTHS = {1: (12, 300), 2: (9, 60), 3: (7, 30), 4: (6, 14), 5: (5, 9), 6: (5, 7)}


class Problem(NamedTuple):
    """`function(xp, *x)` has a last axis of outputs. `noise` and `step` are shares of the peak.

    `missing(shape, rng)` says which of an array's samples are NaN. `options` go to `fit`, in place
    of the form's own. `added` counts the runs that a black box is given first, and they lie
    in the share `added_in` of each range.
    """

    family: Family
    form: str
    bounds: list
    function: Callable
    fractions: list
    noise: float
    step: float
    is_single: bool
    seed: list
    missing: Callable | None = None
    options: dict | None = None
    added: int = 0
    added_in: float = 1.0

    def points(self, fractions):
        """Coordinates at fractions of the way through the box, exactly so at its ends."""
        pairs = zip(self.bounds, fractions, strict=True)
        return [np.where(u < 1, low + (high - low) * u, high) for (low, high), u in pairs]

    def measured(self, values, peak, rng):
        """The values as an instrument or a printed table would give them."""
        values = values + self.noise * peak * rng.standard_normal(values.shape)
        return np.round(values / (self.step * peak)) * self.step * peak if self.step else values


class Outcome(NamedTuple):
    family: str
    kind: str
    form: str
    variables: int
    is_clean: bool
    true: float
    reported: float
    converged: bool
    over_spline: float
    samples: int
    seconds: float
    route: str


def draw(family, form, seed, index, variables=None):
    families = FAMILIES + MORE_FAMILIES
    key = [seed, families.index(family), (FORMS + OTHER_FORMS).index(form), index]
    rng = np.random.default_rng(key)
    most = min(family.most_variables, MOST_ARRAY_VARIABLES if form in ("array", "stable") else 12)
    n = int(rng.integers(1, (most if rng.random() < 0.4 else min(most, 3)) + 1))
    n = variables or n
    widths = log_uniform(rng, 1e-2, 1e3, n)
    lows = widths * rng.choice([0, -0.5, 1, -1.7], n)
    bounds = list(zip(lows.tolist(), (lows + widths).tolist(), strict=True))
    if family.kind == "response":
        bounds[0] = (0j, 1j * float(widths[0]))
    parts = [family.draw(rng, n) for _ in range(rng.choice([1, 2, 3], p=[0.8, 0.1, 0.1]))]
    sizes = log_uniform(rng, 1e-6, 1e6, len(parts)).tolist()

    def function(xp, *x):
        u = [xp.real((v - a) / (b - a)) for v, (a, b) in zip(x, bounds, strict=True)]
        return xp.stack([size * part(xp, u) for size, part in zip(sizes, parts, strict=True)], -1)

    flaw = rng.choice(["none", "noise", "rounding", "float32"], p=[0.7, 0.12, 0.08, 0.1])
    # A traced function is exact, and single precision cannot reach TOL with room to spare.
    flaw = "none" if form in ("bounds", "function on a grid") else flaw
    level = float(log_uniform(rng, 1e-8, 1e-3))
    fractions = [spacing(rng, int(log_uniform(rng, *AXIS_LENGTHS[min(n, 6)]))) for _ in range(n)]
    noise, step = level * (flaw == "noise"), level * (flaw == "rounding")
    return Problem(family, form, bounds, function, fractions, noise, step, flaw == "float32", key)


def spacing(rng, count):
    even = np.linspace(0, 1, count)
    kind = rng.choice(["even", "jittered", "chebyshev", "graded"], p=[0.5, 0.2, 0.15, 0.15])
    if kind == "jittered":
        even[1:-1] += rng.uniform(-0.3, 0.3, count - 2) / count
    if kind == "graded":
        rate = rng.uniform(1, 3)
        return np.expm1(rate * even) / np.expm1(rate)
    return np.sin(even * np.pi / 2) ** 2 if kind == "chebyshev" else even


def trial_fractions(n, rng):
    """Uniform points, and points beside faces, edges and corners: a row per variable."""
    uniform = rng.random((n, 4000))
    depths = 10.0 ** -np.concatenate([rng.uniform(0.5, 4, 1500), rng.uniform(4, 14, 500)])
    near = depths * rng.uniform(0.2, 1, (n, len(depths)))
    near = np.where(rng.random(near.shape) < 0.5, near, 1 - near)
    beside = np.where(rng.random(near.shape) < 0.6, near, rng.random(near.shape))
    corners = np.array(list(itertools.islice(itertools.product((0.0, 1.0), repeat=n), 256))).T
    return uniform, np.hstack([beside, corners])


def spline_values(fractions, values, at):
    knots, degrees = [], []
    for axis, points in enumerate(fractions):
        spline = make_interp_spline(points, values, min(3, len(points) - 1), axis=axis)
        values = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
        degrees.append(spline.k)
    return NdBSpline(tuple(knots), values, tuple(degrees))(at.T)


def fitted(problem, peak, rng):
    """The fit, and for an array its samples, with none missing."""
    conjugate = problem.family.kind == "response" and bool(rng.random() < 0.5)
    options = {"conjugate": conjugate} | (problem.options or {})
    if problem.form == "rows":
        fractions = rng.random((len(problem.bounds), int(log_uniform(rng, 30, 200))))
        points = problem.points(fractions)
        values = problem.measured(problem.function(np, *points), peak, rng)
        return jl.fit(values, points=np.column_stack(points), **options), None
    if problem.form in ("array", "stable"):
        grid = problem.points(problem.fractions)
        clean = problem.function(np, *np.meshgrid(*grid, indexing="ij"))
        values = problem.measured(clean, peak, rng)
        is_missing = (
            problem.missing(values.shape[:-1], rng)[..., None] if problem.missing else False
        )
        given = np.where(is_missing, np.nan, values)
        return jl.fit(given, grid, stable=problem.form == "stable", **options), values
    source = function_of(problem, peak, rng)
    if problem.form == "function on a grid":
        return jl.fit(source, problem.points(problem.fractions), **options), None
    if problem.options is None:
        options |= {"tol": TOL, "max_samples": BUDGET}
    return jl.fit(source, bounds=problem.bounds, **options), None


def function_of(problem, peak, rng):
    if problem.form != "black box":
        return lambda *x: problem.function(jnp, *x)
    box = jl.BlackBox(lambda x: problem.measured(problem.function(np, *x.T), peak, rng))
    if problem.added:
        fractions = problem.added_in * rng.random((len(problem.bounds), problem.added))
        points = np.column_stack(problem.points(fractions))
        box.add(points, box.simulator(points))
    return box


def trial_points(problem):
    """Where the truth is known, its values there, and the generator for the problem's samples."""
    rng = np.random.default_rng([*problem.seed, 1])
    uniform, beside = trial_fractions(len(problem.bounds), rng)
    points = problem.points(np.hstack([uniform, beside]))
    return uniform, points, problem.function(np, *points), rng


def in_its_precision(problem):
    return jax.enable_x64(False) if problem.is_single else contextlib.nullcontext()


def solve(problem):
    uniform, points, expected, rng = trial_points(problem)
    peak, count = np.abs(expected).max(axis=0), uniform.shape[1]
    with in_its_precision(problem), naming_routes():
        start = time.process_time()
        (model, report), values = fitted(problem, peak, rng)
        seconds = time.process_time() - start
    errors = np.nan_to_num(np.abs(evaluated(model, points) - expected) / peak, nan=np.inf)
    over_spline = np.nan
    if values is not None:
        theirs = np.abs(spline_values(problem.fractions, values, uniform) - expected[:count]) / peak
        # Below a few rounding errors of the model, a ratio means nothing.
        floor = 10 * np.finfo(model.dtype).eps
        ours, spline = (max(np.sqrt(np.mean(e**2)), floor) for e in (errors[:count], theirs))
        over_spline = ours / spline
    return Outcome(
        problem.family.name,
        problem.family.kind,
        problem.form,
        len(problem.bounds),
        not (problem.noise or problem.step or problem.is_single),
        max(float(errors.max()), 1e-16),
        max(float(report.error), 1e-16),
        bool(report.converged),
        float(over_spline),
        report.samples,
        seconds,
        report.algorithm,
    )


def evaluated(model, points):
    """The model's formula in NumPy: independent of the library, and free of compilation."""
    bases = []
    for x, nodes in zip(points, model.nodes, strict=True):
        gaps = x[:, None] - np.asarray(nodes)
        nearest = np.abs(gaps).min(axis=1, keepdims=True)
        bases.append(np.where(gaps == 0, 1, nearest / np.where(gaps == 0, 1, gaps)))

    def through(cores):
        state = np.ones((len(points[0]), 1))
        for core, basis in zip(cores, (bases[at] for at in model.order), strict=True):
            state = (state[:, :, None] * basis[:, None]).reshape(len(state), -1)
            state = state @ np.asarray(core).reshape(state.shape[1], -1)
        return state

    if isinstance(model, jl.TensorTrainModel):
        return through(model.numerator) / through(model.denominator)
    weights = np.asarray(model.weights)[..., None] * np.float64(1)
    tensor, parts = np.concatenate([weights, weights * np.asarray(model.values)], -1), []
    for rows in np.array_split(
        np.arange(len(points[0])), min(1 + tensor.size // 2000, len(points[0]))
    ):
        sums = bases[0][rows] @ tensor.reshape(len(tensor), -1)
        for basis in bases[1:]:
            sums = (basis[rows, None] @ sums.reshape(len(rows), basis.shape[1], -1))[:, 0]
        parts.append(sums[:, 1:] / sums[:, :1])
    return np.concatenate(parts)


def problems(seed, forms=FORMS, draws=None):
    for form, family in itertools.product(forms, FAMILIES):
        count = draws or DRAWS[form]
        if form == "stable":
            count *= 4 * (family.kind == "response")
        yield from (draw(family, form, seed, index) for index in range(count))


def short_problems(seed):
    """Clean arrays of 2 or 3 variables, on axes of 2d + 1 points, which degree d always matches."""
    for family in FAMILIES:
        drawn = (draw(family, "array", seed, index) for index in itertools.count())
        for problem in itertools.islice((p for p in drawn if len(p.bounds) in (2, 3)), 20):
            rng, n = np.random.default_rng([*problem.seed, 2]), len(problem.bounds)
            counts = 2 * rng.integers(2, 9 if n == 2 else 6, n) + 1
            fractions = [spacing(rng, count) for count in counts]
            yield problem._replace(
                fractions=fractions, noise=0, step=0, is_single=bool(rng.random() < 0.3)
            )


def share(flags):
    flags = list(flags)
    return f"{sum(flags)} of {len(flags)}"


def understated(outcomes):
    return share(o.true > 10 * o.reported for o in outcomes if o.converged)


def overstated(outcomes):
    return share(o.reported > 30 * o.true for o in outcomes)


def under_seeds(seeds, *tables):
    return "\n\n".join([f"Seeds: {', '.join(map(str, seeds))}.", *tables])


def share_row(work, flags, most=None, least=None):
    """A count beside its limit, which is in hundredths."""
    flags = list(flags)
    rate = 100 * sum(flags)
    if most is None:
        return target_row(work, share(flags), f"at least {least}%", rate >= least * len(flags))
    return target_row(work, share(flags), f"at most {most}%", rate <= most * len(flags))


def summary(outcomes):
    arrays = [o for o in outcomes if o.form == "array"]
    sampled = [o for o in outcomes if o.form != "array"]
    rows, figures = [], []
    for name, group in (("arrays", arrays), ("functions", sampled)):
        if group:
            rows += [
                share_row(
                    f"{name}: converged, with a true error over 10 times the reported",
                    (o.true > 10 * o.reported for o in group if o.converged),
                    most=2,
                ),
                share_row(
                    f"{name}: reported error over 30 times the true",
                    (o.reported > 30 * o.true for o in group),
                    most=12,
                ),
            ]
    if arrays:
        work = "arrays: over twice the spline's RMS error"
        rows.append(share_row(work, (o.over_spline > 2 for o in arrays), most=3))
        figures += [
            [
                "arrays: median RMS error over the spline's",
                f"{np.median([o.over_spline for o in arrays]):.1e}",
            ],
            ["arrays: median error", f"{np.median([o.true for o in arrays]):.1e}"],
            ["arrays: geometric mean error", f"{geometric_mean(o.true for o in arrays):.1e}"],
        ]
    if sampled:
        rows.append(share_row("functions: meet `tol`", (o.true <= TOL for o in sampled), least=95))
        figures += [
            [
                "functions: claim `tol`, and are 10 times off",
                share(o.true > 10 * TOL for o in sampled if o.converged),
            ],
            [
                "functions: geometric mean samples",
                f"{geometric_mean(o.samples for o in sampled):,.0f}",
            ],
        ]
    figures.append(["CPU time of all fits", f"{sum(o.seconds for o in outcomes):.0f} s"])
    return targets_table([*rows, *([*figure, "", ""] for figure in figures)])


def by_family(outcomes):
    rows = []
    for family in FAMILIES:
        arrays, sampled = (
            [o for o in outcomes if o.family == family.name and (o.form == "array") == is_array]
            for is_array in (True, False)
        )
        rows.append(
            [
                family.name,
                f"{np.median([o.true for o in arrays]):.0e}",
                f"{max(o.true / o.reported for o in arrays):.1f}",
                f"{np.median([o.over_spline for o in arrays]):.0e}",
                f"{np.median([o.seconds for o in arrays]):.2f}",
                f"{np.median([o.true for o in sampled]):.0e}",
                f"{max(o.true / o.reported for o in sampled):.1f}",
                f"{np.median([o.samples for o in sampled]):,.0f}",
                f"{np.median([o.seconds for o in sampled]):.2f}",
            ]
        )
    shared = ["error", "worst true / reported"]
    arrays = [f"array: {label}" for label in (*shared, "over the spline", "time (s)")]
    functions = [f"function: {label}" for label in (*shared, "samples", "time (s)")]
    return table(["family", *arrays, *functions], rows)


def median_over_spline(arrays):
    return f"{np.median([o.over_spline for o in arrays]):.2g}"


def users_table(seeds, outcomes):
    arrays = [o for o in outcomes if o.form == "array"]
    sampled = [o for o in outcomes if o.form != "array"]
    rows = [
        [
            "converged, with a true error over 10 times the reported",
            *map(understated, (arrays, sampled)),
        ],
        ["reported error over 30 times the true", *map(overstated, (arrays, sampled))],
        ["true error within `tol`", "", share(o.true <= TOL for o in sampled)],
        ["median RMS error over a cubic spline's", median_over_spline(arrays), ""],
        ["over twice the spline's RMS error", share(o.over_spline > 2 for o in arrays), ""],
    ]
    return table([f"seeds {', '.join(map(str, seeds))}", "arrays", "functions"], rows)


def run(shared):
    outcomes = [solve(problem) for seed in shared["seeds"] for problem in problems(seed)]
    wins = wins_table(o.route for o in outcomes)
    printed = under_seeds(shared["seeds"], by_family(outcomes), wins, summary(outcomes))
    return Result(printed, users_table(shared["seeds"], outcomes))


def run_short_axes(shared):
    outcomes = [solve(problem) for seed in shared["seeds"] for problem in short_problems(seed)]
    manual = paragraph(
        f"On short axes, the table's first two counts are {understated(outcomes)} and",
        f"{overstated(outcomes)}. The median RMS error is {median_over_spline(outcomes)} times the",
        f"spline's, and over twice it in {share(o.over_spline > 2 for o in outcomes)}.",
    )
    return Result(under_seeds(shared["seeds"], summary(outcomes)), manual)
