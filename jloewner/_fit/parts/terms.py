"""Sparse expansions on rows: their bases, and how many terms cross-validation supports."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._kernels.arrays import rms
from ..._kernels.placement import WORK
from ..._kernels.threads import blas_threads
from ..._solvers import regression
from ..._solvers.bases import Basis, Span, Tables, find_span, make_basis, tables_at
from ..._solvers.regression import Design, Expansion, Validation, term_values
from ..estimate import cross_validated
from ..goal import Proposals
from ..options import Options
from ..proposals import Working
from .table import Table

Predict = Callable[[Expansion, Tables], np.ndarray]
# A table of more rows is large: one fold chooses its terms, and all rows then their coefficients.
LARGE = 4096
# It has up to this many times the functions of each variable.
_MOST_MORE_FUNCTIONS = 3
# The bases are tabulated at as many rows as this many numbers hold: 256 MB.
_DESIGN_NUMBERS = 2**25
# Terms cost their cube. A first expansion has few, and a long one a term for every few rows.
FEW_TERMS = 512
_MOST_TERMS = 2560
_ROWS_PER_TERM = 4
_ROWS_PER_TERM_IF_LARGE = 8
# Their last fit takes the rows in blocks, up to so many multiplications.
_BLOCK = 8192
_REFIT_WORK = 512 * WORK
# Each fold grows an expansion of its own, so they are few.
FOLDS = 5
# These rounds triple the terms.
_LAST_ROUNDS = 4


def make_bases(table: Table, spans: Sequence[Span], options: Options) -> list[Basis]:
    """As many functions as the rows of so many variables can resolve."""
    if options.conjugate:
        # The first variable has its mirror image too.
        spans = [find_span(table.points[0]), *spans[1:]]
    active = len([span for span in spans if len(span.levels) > 1])
    size = max(96 // active, 20 if active <= 16 else 12)
    # Rows are closer to the ends in a large table, where Legendre's degree k resolves 1 / k^2.
    size = int(size * np.clip((len(table.values) / LARGE) ** 0.25, 1, _MOST_MORE_FUNCTIONS))
    return [make_basis(span, size, options.most_nodes(at)) for at, span in enumerate(spans)]


def weighted(table: Table, bases: Sequence[Basis]) -> tuple[Tables, np.ndarray]:
    """The bases at the rows, and the values, with each row times its weight."""
    tables = tables_at(bases, table.points)
    tables[0] *= table.row_weights
    return tables, table.values * table.row_weights[:, None]


def make_design(table: Table, bases: Sequence[Basis], seed: int) -> Design:
    per_row = len(bases) * max(basis.table.shape[1] for basis in bases)
    count = max(_DESIGN_NUMBERS // per_row, LARGE, table.least_fitted)
    tables, targets = weighted(table.part(slice(count)), bases)
    return Design(
        tables=tables,
        targets=targets,
        probes=tables_at(bases, table.probes),
        sizes=np.array([basis.resolved() for basis in bases]),
        floor=table.floor,
        seed=seed,
    )


def most_terms(rows: int) -> int:
    supported = max(min(rows, LARGE) // _ROWS_PER_TERM, rows // _ROWS_PER_TERM_IF_LARGE)
    return min(supported, _MOST_TERMS)


class BestLength(NamedTuple):
    """The expansion of the best length, and each fold's. These choose their own terms.

    `fall` is the share of the held-out error that the last rounds left, if the length was at its
    limit; else 1.
    """

    fit: Expansion
    refits: list[Expansion]
    fall: float


def best_expansion(
    design: Design, folds: Sequence[np.ndarray], predict: Predict, barred: np.ndarray, most: int
) -> Proposals[BestLength]:
    count = len(design.targets)
    most = int(min(most, count / 2 + 4, np.prod(design.sizes, dtype=float)))
    held = [design.part(fold) for fold in folds]
    kept = [design.part(np.delete(np.arange(count), fold)) for fold in folds]
    paths = [regression.expansions(part, most, barred) for part in kept]
    rounds = [[next(path) for path in paths]]
    scores = []
    # A held-out error is noisy, and a plateau among the first, short rounds means little.
    while len(scores) <= 3 + max(4, np.argmin(scores or 0)):
        pairs = zip(rounds[-1], held, strict=True)
        scores.append(rms(np.vstack([p.targets - predict(fit, p.tables) for fit, p in pairs])))
        yield Working(f"{len(rounds[-1][0].degrees):,} terms")
        # A fold whose path has ended keeps its last expansion.
        with blas_threads(single=count <= LARGE):
            rounds.append([next(path, last) for path, last in zip(paths, rounds[-1], strict=True)])
    best = int(np.argmin(scores))
    is_cut_short = 2 * len(rounds[best][0].degrees) > most
    fall = scores[best] / scores[max(0, best - _LAST_ROUNDS)] if is_cut_short else 1.0
    if count > LARGE:
        return BestLength(rounds[best][0], rounds[best], fall)
    fits = list(itertools.islice(regression.expansions(design, most, barred), len(scores)))
    # All rows may support more terms than a fold's, but only a steep fall in the error shows it.
    fits = fits[min(best, len(fits) - 1) :]
    fit = min(fits, key=lambda fit: fit.score * np.exp(8 * len(fit.degrees) / count))
    return BestLength(fit, rounds[best], fall)


def validation_of(
    fit: Expansion,
    refits: Sequence[Expansion],
    folds: Sequence[np.ndarray],
    predict: Predict,
    *,
    at_rows: Tables,
    at_probes: Tables,
    values: np.ndarray,
) -> Validation:
    found = (
        (predict(refit, at_rows[..., fold]), predict(refit, at_probes))
        for refit, fold in zip(refits, folds, strict=True)
    )
    return cross_validated(found, values, predict(fit, at_probes))


def sparse_expansion(
    design: Design, table: Table, bases: Sequence[Basis], most: int
) -> Proposals[tuple[Expansion, Validation, float]]:
    """Of at most so many terms; its validation, whose residuals are weighted; and its `fall`."""
    folds = table.folds(FOLDS)
    barred = np.zeros((0, len(bases)), int)
    fit, refits, fall = yield from best_expansion(design, folds, _sum, barred, most)
    count = len(table.values)
    if count > LARGE:
        count = min(count, int(_REFIT_WORK / len(fit.degrees) ** 2))
        *refits, fit = yield from _refitted(fit, table.part(slice(count)), bases, folds)
    residuals, deviation = validation_of(
        fit,
        refits,
        folds,
        _sum,
        at_rows=design.tables,
        at_probes=design.probes,
        values=design.targets,
    )
    deviation *= (count / len(design.targets) / len(folds)) ** 0.5
    return fit, Validation(residuals, deviation), fall


def _sum(fit: Expansion, tables: Tables) -> np.ndarray:
    return term_values(tables, fit.degrees).T @ fit.coefficients


def _refitted(
    fit: Expansion, table: Table, bases: Sequence[Basis], folds: Sequence[np.ndarray]
) -> Proposals[list[Expansion]]:
    """The same terms on very many rows: without the one fold, and with it."""
    (fold,) = folds
    gram = 0
    right = 0
    fits = []
    for part in (table.part(slice(len(fold), None)), table.part(fold)):
        for start in range(0, len(part.values), _BLOCK):
            yield Working(f"{len(fit.degrees):,} terms, row {start:,}")
            tables, targets = weighted(part.part(slice(start, start + _BLOCK)), bases)
            with blas_threads(single=False):
                own_gram, own_right = regression.normal_equations(tables, targets, fit)
            gram = gram + own_gram
            right = right + own_right
        change = regression.solved(regression.gram_whitener(np.asarray(gram)), np.asarray(right))
        fits.append(fit._replace(coefficients=fit.coefficients + change))
    return fits
