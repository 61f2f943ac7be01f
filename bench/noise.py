"""Noisy frequency responses: the distance from the truth, over the least that the noise allows."""

import warnings

import jax
import numpy as np
from scipy.interpolate import AAA

import jloewner as jl

from .measure import Result, table, target_row, targets_table

S = 1j * np.logspace(-1, 1, 200)
POLES = range(2, 11)
RESPONSES = 12
SURPLUS = 6


def response(rng, poles):
    """Damped modes, and one real pole if their number is odd. The noise is of the peak."""
    natural = 10 ** rng.uniform(-0.7, 0.7, (poles // 2, 1))
    damping = rng.uniform(0.02, 0.2, natural.shape)
    gains = rng.uniform(0.5, 1.5, natural.shape) * natural**2
    truth = (gains / (S**2 + 2 * damping * natural * S + natural**2)).sum(axis=0)
    if poles % 2:
        corner = 10 ** rng.uniform(-0.7, 0.7)
        truth += rng.uniform(0.5, 1.5) * corner / (S + corner)
    level = 10 ** rng.uniform(np.log10(0.001), np.log10(0.05)) * np.abs(truth).max()
    noise = rng.standard_normal((2, len(S))) * level / 2**0.5
    return truth, truth + noise[0] + 1j * noise[1], level


def approximated(rows, poles, conjugate=False, surplus=0):
    def at_samples(row):
        return jl.approximate(row, [S], degrees=poles + surplus, conjugate=conjugate).model(S)

    return jax.jit(jax.vmap(at_samples))(rows)


def fitted(rows, poles, conjugate=False):
    return [jl.fit(row, [S], conjugate=conjugate).model(S) for row in rows]


def by_scipy(rows, poles):
    return [AAA(S, row, max_terms=poles + 1)(S) for row in rows]


# Each has its method, its keywords and the target for its median.
METHODS = {
    "`approximate` at the true degree": (approximated, {}, 1.3),
    "the same with `conjugate=True`": (approximated, {"conjugate": True}, 1.3),
    f"`approximate` at {SURPLUS} degrees more": (approximated, {"surplus": SURPLUS}, None),
    "`fit`, which is not told the degree": (fitted, {}, 1.5),
    "`fit` with `conjugate=True`": (fitted, {"conjugate": True}, 1.5),
    "SciPy's `AAA` at the true degree": (by_scipy, {}, None),
}


def over_the_limit(method, keywords, seed):
    """The limit is `noise * sqrt(unknowns / samples)`. Real coefficients halve the unknowns."""
    rng = np.random.default_rng(seed)
    ratios = []
    for poles in POLES:
        cases = [response(rng, poles) for _ in range(RESPONSES)]
        truths, rows, levels = map(np.array, zip(*cases, strict=True))
        with warnings.catch_warnings(action="ignore"):
            found = np.asarray(method(rows, poles, **keywords))
        unknowns = (2 * poles + 1) / (2 if keywords.get("conjugate") else 1)
        distances = np.sqrt((np.abs(found - truths) ** 2).mean(axis=1))
        ratios.extend(distances / (levels * np.sqrt(unknowns / len(S))))
    return np.array(ratios)


def run(shared, seed=11):
    rows, checks = [], []
    for name, (method, keywords, target) in METHODS.items():
        median, high = np.quantile(over_the_limit(method, keywords, seed), [0.5, 0.9])
        rows.append([name, f"{median:.2f}", f"{high:.2f}"])
        if target:
            checks.append(target_row(name, f"{median:.2f}", f"{target}", median <= target))
    manual = table(["RMS distance over the statistical limit", "median", "9 in 10 under"], rows)
    return Result(f"{manual}\n\n{targets_table(checks)}", manual)
