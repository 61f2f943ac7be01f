"""Scattered samples: real tables, rational functions, and the census families."""

import contextlib
import itertools
import warnings
from unittest import mock

import jax
import numpy as np
from numpy.polynomial.polynomial import polyval3d

import jloewner as jl

from .census import draw, evaluated, trial_fractions
from .families import FAMILIES, log_uniform
from .few_samples import predicted
from .measure import (
    Result,
    geometric_mean,
    paragraph,
    table,
    target_row,
    targets_table,
)
from .real_data import FOLDER
from .simulators import SIMULATORS

# The five-fold error of the better of scikit-learn's Gaussian process and SciPy's radial basis
# functions, and the target.
TABLES = {"turbofan": (1.06e-3, 1.06e-3), "propfan": (4.99e-3, 4.99e-3), "water": (9.1e-4, 2e-4)}
DRAWS = 4


def rms(errors):
    return float(np.sqrt(np.mean(np.abs(errors) ** 2)))


def gaussian_process(fractions, values):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

    kernel = ConstantKernel() * RBF([0.5] * fractions.shape[1]) + WhiteKernel(1e-6, (1e-12, 1))
    with warnings.catch_warnings(action="ignore"):
        return GaussianProcessRegressor(kernel, normalize_y=True).fit(fractions, values)


def run_tables(shared):
    if not FOLDER.exists():
        return None
    rows, pairs = [], []
    for name, (peer, most) in TABLES.items():
        with np.load(FOLDER / f"{name}.npz") as file:
            points, values = file["points"], file["values"].reshape(len(file["points"]), -1)
        folds, errors = np.random.default_rng(0).permutation(len(points)) % 5, []
        for held in folds == np.arange(5)[:, None]:
            model, _ = jl.fit(values[~held], points=points[~held])
            errors.append(np.asarray(model(*points[held].T)) - values[held])
        error = rms(np.concatenate(errors) / np.abs(values).max(axis=0))
        rows.append(target_row(name, f"{error:.2e}", f"at most {most:.2e}", error <= most))
        pairs.append(f"{error:.2e} ({peer:.2e}) on `{name}`")
    manual = paragraph(
        "On real tables of runs, the five-fold RMS error, with the better peer's in brackets,",
        f"is {', '.join(pairs)}.",
    )
    return Result(targets_table(rows), manual)


def recovered(seed):
    """The degrees and the error for a random rational function of degrees (3, 2, 2)."""
    rng = np.random.default_rng([seed, 322])
    above, below = rng.normal(size=(2, 4, 3, 3))
    below[0, 0, 0] = np.abs(below).sum()
    points = rng.uniform(-1, 1, (3, 2300))
    values = polyval3d(*points, above) / polyval3d(*points, below)
    model, _ = jl.fit(values[:300], points=points.T[:300])
    return model.degrees, np.abs(predicted(model, points) - values).max() / abs(values).max()


# polyrat 0.2.2 uses aliases, and a conversion of one-element arrays, that NumPy has withdrawn.
@mock.patch("polyrat.arnoldi.int", lambda array: int(np.squeeze(array)), create=True)
@mock.patch.multiple(np, int=int, float=float, complex=complex, create=True)
def against_polyrat(modes, is_rational, noise, seed):
    """RMS errors from 500 random pairs: ours, and polyrat's best of 2 fitters and 4 degrees."""
    import polyrat

    rng = np.random.default_rng([modes, is_rational, seed])
    s, p = 1j * rng.uniform(0.1, 10, (2500, 1)), rng.random((2500, 1))
    shifts = rng.uniform(0.15, 0.3, modes) * (p if is_rational else np.sin(2 * p))
    natural = np.linspace(2, 7, modes) * (1 + shifts)
    truth = (natural**2 / (s**2 + 0.04 * natural * s + natural**2)).sum(axis=1)
    truth /= np.abs(truth).max()
    values = truth[:500] + noise * rng.normal(size=(500, 2)) @ [1, 1j]
    model, _ = jl.fit(values, points=np.hstack([s, p])[:500])
    points, theirs = np.hstack([s.imag / 5 - 1, 2 * p - 1]), []
    kinds = polyrat.SKRationalApproximation, polyrat.StabilizedSKRationalApproximation
    for kind, degree in itertools.product(kinds, (2, 4, 6, 9)):
        peer = kind([2 * modes, degree], [2 * modes, degree], maxiter=10, verbose=False)
        peer.fit(points[:500], values)
        theirs.append(rms(peer(points[500:]) - truth[500:]))
    return rms(predicted(model, [s[500:, 0], p[500:, 0]]) - truth[500:]), min(theirs)


def run_rational(shared):
    fits = [recovered(seed) for seed in range(40)]
    right = sum(degrees == (3, 2, 2) and error <= 1e-9 for degrees, error in fits)
    measured = f"{right} of 40, worst error {max(error for _, error in fits):.0e}"
    rows = [
        target_row("degrees (3, 2, 2) from 300 rows", measured, "those degrees, 1e-9", right == 40)
    ]
    pairs = []
    for modes, is_rational, noise in (
        (1, True, 0),
        (2, False, 0),
        (1, False, 1e-3),
        (2, True, 1e-4),
    ):
        errors = [against_polyrat(modes, is_rational, noise, seed) for seed in range(4)]
        ours, theirs = map(geometric_mean, zip(*errors, strict=True))
        work = f"{modes} moving by {'p' if is_rational else 'sin 2p'}, noise {noise:g}"
        holds = ours <= max(theirs, 1e-14)
        rows.append(
            target_row(f"resonances: {work}", f"{ours:.1e}", f"polyrat's {theirs:.1e}", holds)
        )
        pairs.append(f"{ours:.1e} ({theirs:.1e})" + f" at noise {noise:g}" * bool(noise))
    manual = paragraph(
        f"From 300 random rows, {right} of 40 rational functions of degrees (3, 2, 2) are found",
        "exactly. On four kinds of moving resonance, the RMS error, with polyrat's best in",
        f"brackets, is {', '.join(pairs)}.",
    )
    return Result(targets_table(rows), manual)


def census_outcome(family, index, seed=1):
    """True over reported error, and RMS error over the peer's. The last draw is a budget."""
    problem = draw(family, "black box", seed, index)
    rng, n = np.random.default_rng([*problem.seed, 2]), len(problem.bounds)
    count = int(log_uniform(rng, 30, 300))
    fractions, trials = rng.random((n, count)), np.hstack(trial_fractions(n, rng))
    if index < DRAWS - 1:
        trials = fractions.min(1, keepdims=True) + np.ptp(fractions, 1, keepdims=True) * trials
    expected = problem.function(np, *problem.points(trials))
    peak = np.abs(expected).max(axis=0)
    box = jl.BlackBox(lambda x: problem.measured(problem.function(np, *x.T), peak, rng))
    values = box.simulator(points := np.column_stack(problem.points(fractions)))
    with jax.enable_x64(False) if problem.is_single else contextlib.nullcontext():
        if index < DRAWS - 1:
            model, report = jl.fit(values, points=points)
        else:
            model, report = jl.fit(box, bounds=problem.bounds, max_samples=count)
    errors = np.abs(evaluated(model, problem.points(trials)) - expected) / peak
    given, wanted = ((array / peak).view(float) for array in (values, expected[:4000]))
    theirs = [gaussian_process(fractions.T, part).predict(trials.T[:4000]) for part in given.T]
    peer = np.linalg.norm(np.transpose(theirs) - wanted)
    return errors.max() / report.error, np.linalg.norm(errors[:4000]) / peer


def run_census(shared):
    outcomes = np.array([[census_outcome(f, at) for at in range(DRAWS)] for f in FAMILIES])
    rows = []
    for form, part in (("rows", outcomes[:, :-1]), ("budget", outcomes[:, -1:]), ("all", outcomes)):
        honesty, ratios = part.reshape(-1, 2).T
        figures = np.median(ratios), ratios.max(), np.median(honesty), honesty.max()
        rows.append(
            [form, len(ratios), *(f"{f:.2g}" for f in figures), f"{np.mean(honesty <= 10):.0%}"]
        )
    header = ["form", "fits", "median over the peer", "worst", "median true / reported", "worst"]
    return table([*header, "within 10 times"], rows)


def borehole_rows(count):
    fractions = np.random.default_rng(0).random((count, 8))
    return fractions, SIMULATORS[0](SIMULATORS[0].scaled(fractions))
