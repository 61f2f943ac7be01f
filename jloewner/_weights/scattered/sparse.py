"""Sparse expansions, and ratios of two, whose length is chosen by cross-validation."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Inexact

from .bases import Basis
from .design import Design, Validation, root_mean_square, squares
from .greedy import Degrees, Expansion, grow, term_values
from .products import Fit, Products, single_degrees

# Each fold grows an expansion of its own, so they are few.
_FOLDS = 5
# Rounds without gain before the growth ends: a held-out error is noisy.
_PATIENCE = 3
# A round costs the square of the terms.
_MOST_TERMS = 512
# A ratio seldom wins but on few rows, or exactly. So few are not worth compiling for.
_RATIO_ROWS = 512

Predict = Callable[[Expansion, np.ndarray], np.ndarray]


def fit_sparse(design: Design, bases: Sequence[Basis]) -> Fit:
    sizes = np.array([basis.resolved for basis in bases])
    tables = design.tables(bases)
    best, validation = _cross_validated(design, tables, design.probe_tables(bases), sizes, _sum)
    return Fit(single_degrees(best.degrees, best.coefficients, tables.shape[1]), validation)


def fit_sparse_ratio(
    design: Design, bases: Sequence[Basis]
) -> tuple[Products, Products, Validation]:
    """Numerator and denominator for one output.

    `f = p / (1 + q)` is `f = p - f q`: a sparse expansion in which `-f` is one more variable.
    """
    design = design.part(slice(_RATIO_ROWS)).but(compiled=False)
    tables, probes = design.tables(bases), design.probe_tables(bases)
    values = np.zeros((1, max(2, tables.shape[1]), design.count), design.values.dtype)
    values[0, 0], values[0, 1] = 1, -design.values[:, 0]
    sizes = np.array([*(basis.resolved for basis in bases), 2])
    # The denominator's constant term is fixed.
    barred = np.eye(len(sizes), dtype=int)[-1:]
    tables = np.concatenate([tables, values])
    best, validation = _cross_validated(design, tables, probes, sizes, _ratio, barred)
    degrees = np.concatenate([best.degrees, barred])
    coefficients = np.concatenate([best.coefficients, [[1]]])
    above, below = (
        single_degrees(degrees[side, :-1], coefficients[side], tables.shape[1])
        for side in (degrees[:, -1] == 0, degrees[:, -1] == 1)
    )
    return above, below, validation


def _sum(expansion: Expansion, tables: np.ndarray) -> Inexact[np.ndarray, "m outputs"]:
    return term_values(tables, expansion.degrees).T @ expansion.coefficients


def _ratio(expansion: Expansion, tables: np.ndarray) -> Inexact[np.ndarray, "m 1"]:
    degrees, is_below = expansion.degrees[:, :-1], expansion.degrees[:, -1:] == 1
    terms, weights = term_values(tables[: degrees.shape[1]], degrees).T, tables[0, :1].T
    above, below = (terms @ (expansion.coefficients * side) for side in (~is_below, is_below))
    return above / (1 + below / weights)


def _cross_validated(
    design: Design,
    tables: np.ndarray,
    probes: np.ndarray,
    sizes: np.ndarray,
    predict: Predict,
    barred: Degrees | None = None,
) -> tuple[Expansion, Validation]:
    """Each fold chooses its own terms: a choice made on all rows would flatter the error."""
    targets, rows = design.targets, np.arange(design.count)
    folds = np.array_split(rows[: design.checked], -(-_FOLDS * design.checked // design.count))
    most = int(min(_MOST_TERMS, 0.55 * design.count, np.prod(sizes, dtype=float)))
    kept = [np.setdiff1d(rows, fold) for fold in folds]
    paths = [grow(design, tables[..., at], targets[at], sizes, most, barred) for at in kept]
    latest, rounds = [next(path) for path in paths], []
    while True:
        pairs = zip(latest, folds, strict=True)
        residuals = np.concatenate(
            [targets[at] - predict(fit, tables[..., at]) for fit, at in pairs]
        )
        rounds.append((root_mean_square(residuals), latest, residuals))
        chosen = int(np.argmin([score for score, _, _ in rounds]))
        following = [next(path, fit) for path, fit in zip(paths, latest, strict=True)]
        # The first rounds are short, so a plateau among them means little.
        is_stuck = len(rounds) > max(chosen, 4) + _PATIENCE
        if is_stuck or all(new is old for new, old in zip(following, latest, strict=True)):
            break
        latest = following
    path = grow(design, tables, targets, sizes, most, barred)
    fits = list(itertools.islice(path, chosen + 1 + _PATIENCE))
    # All rows may support more terms than a fold's, but only a steep fall in the error shows it.
    best = min(
        fits[min(chosen, len(fits) - 1) :],
        key=lambda fit: fit.score / (1 - len(fit.degrees) / design.count) ** 6,
    )
    _, by_fold, residuals = rounds[chosen]
    moves = np.array([predict(fit, probes) for fit in by_fold]) - predict(best, probes)
    return best, Validation(residuals, np.sqrt(squares(moves).mean(axis=0)))
