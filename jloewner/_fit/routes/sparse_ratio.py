"""A ratio of two sparse polynomials, on rows with one output.

`f = p / (1 + q)` is `f = p - f q`, so `-f` acts as one more variable of a sparse expansion. The
terms that hold it are the denominator's.
"""

from collections.abc import Sequence

import numpy as np

from ..._data.samples.rows import Rows
from ..._kernels.placement import padded_to
from ..._kernels.train import Core
from ..._solvers.bases import Tables, tables_at
from ..._solvers.products import barycentric, train_of_sum
from ..._solvers.regression import Design, Expansion, term_values
from ..estimate import with_poles_among
from ..goal import Goal, Proposals
from ..parts.table import CHECKED, make_table
from ..parts.terms import FEW_TERMS, FOLDS, best_expansion, make_bases, make_design, validation_of
from ..parts.validation import validated


def sparse_ratio(rows: Rows, goal: Goal) -> Proposals[None]:
    options = goal.options
    table = make_table(rows, goal)
    # A logarithm of a variable would make a rational function irrational.
    bases = make_bases(table, [span._replace(shift=np.inf) for span in table.spans], options)
    # A ratio seldom wins but on few rows, or exactly.
    part = table.part(slice(CHECKED))
    design = _with_values(make_design(part, bases, options.seed), part.values)
    # The denominator's constant term is fixed.
    constant = np.eye(len(bases) + 1, dtype=int)[-1:]
    folds = part.folds(FOLDS)
    fit, refits, _ = yield from best_expansion(design, folds, _predict, constant, FEW_TERMS)
    above, below = _trains(fit, constant, design.tables.shape[1], table.floor / 8)
    model = barycentric(above, below, bases, options.conjugate)
    table = table._replace(probes=with_poles_among(model, table.probes))
    validation = validation_of(
        fit,
        refits,
        folds,
        _predict,
        at_rows=tables_at(bases, part.points),
        at_probes=tables_at(bases, table.probes),
        values=part.values,
    )
    yield from validated(
        rows, goal, table, validation, model, algorithm="sparse ratio", weights="full"
    )


def _with_values(design: Design, values: np.ndarray) -> Design:
    """With one more variable, whose two functions are 1 and `-f`."""
    functions = padded_to((-values.T) ** np.arange(2)[:, None], design.tables.shape[1])
    tables = np.concatenate([design.tables, functions[None]])
    return design._replace(tables=tables, sizes=np.append(design.sizes, 2))


def _predict(fit: Expansion, tables: Tables) -> np.ndarray:
    terms = term_values(tables, fit.degrees[:, :-1]).T
    is_below = fit.degrees[:, -1:] == 1
    above = terms @ np.where(is_below, 0, fit.coefficients)
    below = terms @ np.where(is_below, fit.coefficients, 0)
    # The tables may hold the rows' weights.
    return above / (1 + below / tables[0, :1].T)


def _trains(fit: Expansion, constant: np.ndarray, size: int, tol: float) -> list[Sequence[Core]]:
    """The numerator's, and the denominator's."""
    degrees = np.vstack([fit.degrees, constant])
    coefficients = np.vstack([fit.coefficients, [1]])
    is_below = degrees[:, -1] == 1
    trains = []
    for is_own in (~is_below, is_below):
        side = Expansion(degrees[is_own, :-1], coefficients[is_own], 0)
        trains.append(train_of_sum([side.products(size)], tol))
    return trains
