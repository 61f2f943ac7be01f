"""Sparse expansions on rows: their bases, and how many terms cross-validation supports."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..._kernels.arrays import rms
from ..._solvers import regression
from ..._solvers.bases import Basis, Span, Tables, find_span, make_basis, tables_at
from ..._solvers.regression import Design, Expansion, Validation
from ..estimate import cross_validated
from ..options import Options
from .table import CHECKED, Table

Predict = Callable[[Expansion, Tables], np.ndarray]
# Terms are chosen on this many rows.
BLOCK = 4096
# Each fold grows an expansion of its own, so they are few.
FOLDS = 5


def make_bases(table: Table, spans: Sequence[Span], options: Options) -> list[Basis]:
    """As many functions as the rows of so many variables can resolve."""
    if options.conjugate:
        # The first variable has its mirror image too.
        spans = [find_span(table.points[0]), *spans[1:]]
    active = len([span for span in spans if len(span.levels) > 1])
    size = max(96 // active, 20 if active <= 16 else 12)
    return [make_basis(span, size, options.most_nodes(at)) for at, span in enumerate(spans)]


def weighted(table: Table, bases: Sequence[Basis]) -> tuple[Tables, np.ndarray]:
    """The bases at the rows, and the values, with each row times its weight."""
    tables = tables_at(bases, table.points)
    tables[0] *= table.row_weights
    return tables, table.values * table.row_weights[:, None]


def make_design(table: Table, bases: Sequence[Basis], seed: int) -> Design:
    tables, targets = weighted(table.part(slice(BLOCK)), bases)
    return Design(
        tables=tables,
        targets=targets,
        probes=tables_at(bases, table.probes),
        sizes=np.array([basis.resolved() for basis in bases]),
        floor=table.floor,
        seed=seed,
    )


def best_expansion(
    design: Design, folds: Sequence[np.ndarray], predict: Predict, barred: np.ndarray
) -> tuple[Expansion, list[Expansion]]:
    """The expansion of the best length, and each fold's. These choose their own terms."""
    count = len(design.targets)
    most = int(min(max(CHECKED, count / 4), count / 2 + 4, np.prod(design.sizes, dtype=float)))
    held = [design.part(fold) for fold in folds]
    kept = [design.part(np.delete(np.arange(count), fold)) for fold in folds]
    paths = [regression.expansions(part, most, barred) for part in kept]
    rounds = [[next(path) for path in paths]]
    scores = []
    # A held-out error is noisy, and a plateau among the first, short rounds means little.
    while len(scores) <= 3 + max(4, np.argmin(scores or 0)):
        pairs = zip(rounds[-1], held, strict=True)
        scores.append(rms(np.vstack([p.targets - predict(fit, p.tables) for fit, p in pairs])))
        # A fold whose path has ended keeps its last expansion.
        rounds.append([next(path, last) for path, last in zip(paths, rounds[-1], strict=True)])
    best = int(np.argmin(scores))
    fits = list(itertools.islice(regression.expansions(design, most, barred), len(scores)))
    # All rows may support more terms than a fold's, but only a steep fall in the error shows it.
    fits = fits[min(best, len(fits) - 1) :]
    return min(fits, key=lambda fit: fit.score * np.exp(8 * len(fit.degrees) / count)), rounds[best]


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
