"""On rows: sparse, kernel and low-rank expansions, and the blend of them that validates best."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ..._data.samples.rows import Rows
from ..._kernels.arrays import rms, squares
from ..._kernels.placement import CHUNK_NUMBERS, WORK, padded_to, run
from ..._models.trial import values_at
from ..._solvers import kernel, regression
from ..._solvers.bases import Basis, Tables, tables_at
from ..._solvers.low_rank import low_rank_fits
from ..._solvers.products import Products, barycentric
from ..._solvers.regression import Design, Expansion, Validation, term_values
from ..goal import Goal, Proposals
from ..parts.table import CHECKED, Table, make_table, validated
from ..parts.terms import (
    BLOCK,
    FOLDS,
    best_expansion,
    make_bases,
    make_design,
    validation_of,
    weighted,
)

# Up to so many outputs get a fit each. More share one prior and one set of terms.
_MOST_APART = 3
# A kernel is learnt on few rows, and used on more.
_LEARNING_ROWS = 384
# A fit of over this many times the best one's error has no part in a blend.
_MOST_BEHIND = 8
# A blend is larger than its parts, and its weights are fitted too: it must gain this much.
_LEAST_GAIN = 0.93
# The ever finer cuts of the train that are tried.
_MOST_CUTS = 8


class _Fitted(NamedTuple):
    terms: Products
    validation: Validation

    @property
    def score(self) -> float:
        return rms(self.validation.residuals[:CHECKED])


def expansion(rows: Rows, goal: Goal) -> Proposals[None]:
    table = make_table(rows, goal)
    bases = make_bases(table, table.spans, goal.options)
    groups = np.split(np.arange(rows.outputs), rows.outputs if rows.outputs <= _MOST_APART else 1)
    parts = [table.outputs(group) for group in groups]
    designs = [make_design(part, bases, goal.options.seed) for part in parts]
    fits = [_sparse(design, part, bases) for design, part in zip(designs, parts, strict=True)]
    # The sparse expansion is the cheapest, and may be enough.
    if goal.options.tol and max(fit.score for fit in fits) < goal.target / 8:
        goal = yield from _as_trains(rows, goal, table, bases, _joined(fits, parts))
    if not goal.is_met:
        fits = [_blended(_rivals(design, fit)) for design, fit in zip(designs, fits, strict=True)]
        yield from _as_trains(rows, goal, table, bases, _joined(fits, parts))


def _predict(fit: Expansion, tables: Tables) -> np.ndarray:
    return term_values(tables, fit.degrees).T @ fit.coefficients


def _sparse(design: Design, table: Table, bases: Sequence[Basis]) -> _Fitted:
    folds = table.part(slice(BLOCK)).folds(FOLDS)
    fit, refits = best_expansion(design, folds, _predict, barred=np.zeros((0, len(bases)), int))
    if len(table.values) > BLOCK:
        refits = [_refitted(fit, table.part(slice(CHECKED, None)), bases)]
        fit = _refitted(fit, table, bases)
    residuals, deviation = validation_of(
        fit,
        refits,
        folds,
        _predict,
        at_rows=design.tables,
        at_probes=design.probes,
        values=design.targets,
    )
    deviation *= (len(table.values) / len(design.targets) / len(folds)) ** 0.5
    return _Fitted(fit.products(design.tables.shape[1]), Validation(residuals, deviation))


def _refitted(fit: Expansion, table: Table, bases: Sequence[Basis]) -> Expansion:
    """The same terms on very many rows, in blocks of one shape."""
    is_compiled = len(table.values) * len(fit.degrees) ** 2 > WORK
    gram = 0
    right = 0
    for start in range(0, len(table.values), BLOCK):
        tables, targets = weighted(table.part(slice(start, start + BLOCK)), bases)
        own_gram, own_right = run(
            regression.normal_equations,
            padded_to(tables, *tables.shape[:2], BLOCK),
            padded_to(targets, BLOCK),
            fit.degrees,
            fit.coefficients,
            compiled=is_compiled,
        )
        gram = gram + own_gram
        right = right + own_right
    change = regression.solved(regression.gram_whitener(np.asarray(gram)), np.asarray(right))
    return fit._replace(coefficients=fit.coefficients + change)


def _rivals(design: Design, sparse: _Fitted) -> list[_Fitted]:
    """The sparse fit, the kernel under each prior, and the best low-rank fit."""
    sizes = np.abs(design.probes).any(axis=2).sum(axis=1)
    if sparse.score <= design.floor or sizes.max() == 1:
        return [sparse]
    # Each variable has a matrix of rows by rows.
    most = min(2 * CHECKED, int(4 * (CHUNK_NUMBERS / len(sizes)) ** 0.5))
    few = design.part(slice(min(most // 2, _LEARNING_ROWS)))
    more = design.part(slice(most))
    learnt = []
    fits = []
    for prior, count in (kernel.decaying_prior(sizes), kernel.stationary_prior(sizes)):
        parameters = kernel.most_probable(few, prior, np.zeros(1 + count), 40)
        learnt.append((prior, parameters))
        fits.append(_Fitted(*kernel.posterior(design.part(slice(2 * CHECKED)), prior, parameters)))
    if len(design.targets) > 3 * _LEARNING_ROWS / 2:
        prior, start = learnt[np.argmin([fit.score for fit in fits])]
        parameters = kernel.most_probable(more, prior, start, 8)
        fits.append(_Fitted(*kernel.posterior(design.part(slice(4 * CHECKED)), prior, parameters)))
    fits = [sparse, *fits]
    if design.targets.shape[1] > 1 or len(sizes) == 1:
        return fits
    decaying, parameters = learnt[0]
    variances = np.einsum("dkk->dk", decaying(parameters[1:])[0])
    return fits + _best_low_rank(more, variances, to_beat=min(fit.score for fit in fits))


def _best_low_rank(design: Design, variances: np.ndarray, to_beat: float) -> list[_Fitted]:
    """Ranks rise while they gain, and may yet catch up. The list holds one fit at most."""
    fits = []
    for terms, validation in low_rank_fits(design, variances, to_beat):
        fits.append(_Fitted(terms, validation))
        scores = [fit.score for fit in fits]
        is_behind = len(fits) >= 4 and min(scores) > to_beat * (12 / len(terms.coefficients)) ** 2
        if is_behind or min(scores) <= design.floor or len(fits) > np.argmin(scores) + 2:
            break
    return sorted(fits, key=lambda fit: fit.score)[:1]


def _blended(fits: Sequence[_Fitted]) -> _Fitted:
    """The weighted mean of fits whose held-out residuals cancel best (Breiman's stacking)."""
    best = min(fits, key=lambda fit: fit.score)
    if not 0 < best.score < np.inf:
        return best
    fits = [fit for fit in fits if fit.score < _MOST_BEHIND * best.score]
    residuals = np.array([fit.validation.residuals[:CHECKED] for fit in fits])
    # Weights that minimise the residual with any positive sum are the same, up to a factor.
    matrix = residuals.reshape(len(fits), -1).T / np.linalg.norm(residuals[0])
    matrix = np.vstack([np.ones(len(fits)), matrix.real, matrix.imag])
    shares, _ = scipy.optimize.nnls(matrix, np.eye(1, len(matrix))[0])
    shares = shares / shares.sum()
    used = [(share, fit.terms) for share, fit in zip(shares, fits, strict=True) if share]
    factors = np.dstack([terms.factors for _, terms in used])
    coefficients = np.vstack([share * terms.coefficients for share, terms in used])
    deviation = np.tensordot(shares, [fit.validation.deviation for fit in fits], 1)
    validation = Validation(np.tensordot(shares, residuals, 1), deviation)
    blend = _Fitted(Products(factors, coefficients), validation)
    return blend if blend.score < _LEAST_GAIN * best.score else best


def _joined(fits: Sequence[_Fitted], parts: Sequence[Table]) -> _Fitted:
    """The fits of all outputs as one, with residuals that are no longer weighted."""
    residuals = []
    for fit, part in zip(fits, parts, strict=True):
        residuals.append(fit.validation.residuals[:CHECKED] / part.row_weights[:CHECKED, None])
    deviation = np.hstack([fit.validation.deviation for fit in fits])
    factors = np.dstack([fit.terms.factors for fit in fits])
    coefficients = np.asarray(scipy.linalg.block_diag(*(fit.terms.coefficients for fit in fits)))
    return _Fitted(Products(factors, coefficients), Validation(np.hstack(residuals), deviation))


def _as_trains(
    rows: Rows, goal: Goal, table: Table, bases: Sequence[Basis], fit: _Fitted
) -> Proposals[Goal]:
    """One train, cut ever finer until it meets `tol` or costs the fit nothing."""
    tol = goal.options.tol
    residuals, deviation = fit.validation
    held = table.part(slice(CHECKED))
    points = list(map(np.append, held.points, table.probes))
    uncut = fit.terms.at(tables_at(bases, points))
    # An independent error of a third of a fit's own adds little. Under noise that is the deviation.
    own = np.fmin(squares(residuals).mean(axis=0) ** 0.5, np.median(deviation, axis=0))
    harmless = np.fmax(own, table.floor / 3) / 3
    cuts = np.maximum(harmless, (tol or 0) / 2 / held.weights.max(axis=0))
    for attempt in range(1, _MOST_CUTS + 1):
        *cores, last = fit.terms._replace(coefficients=fit.terms.coefficients / cuts).train(1)
        model = barycentric([*cores, last * cuts], None, bases, goal.options.conjugate)
        at_rows, at_probes = np.split(uncut - values_at(model, points), [len(residuals)])
        # The cut is even over the box, but rows may crowd where its error is large, or weigh more.
        is_harmed = rms(at_rows * held.weights) > rms(residuals * held.weights) / 2 + table.floor
        may_harm = (cuts > harmless).any()
        is_last = attempt == _MOST_CUTS or (not is_harmed and (cuts <= harmless).all())
        if is_last or tol:
            validation = Validation(residuals + at_rows, np.hypot(deviation, np.abs(at_probes)))
            goal = yield from validated(
                rows,
                goal,
                table,
                validation,
                model,
                algorithm="expansion",
                weights="separable",
                is_pole_free=True,
            )
            if is_last or goal.is_met:
                break
        cuts = np.maximum(cuts / 3, harmless) if may_harm else cuts / 4
    return goal
