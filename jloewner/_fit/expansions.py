"""Scattered samples: sparse, kernel and low-rank expansions, and the blend that validates best."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.linalg
import scipy.optimize

from .._kernels.arrays import rms, squares
from .._kernels.placement import CHUNK_NUMBERS, WORK, padded_to, run
from .._models.trial import Points, values_at
from .._solvers import kernel
from .._solvers.bases import Basis, Tables, find_span, make_basis, tables_at
from .._solvers.low_rank import low_rank_fits
from .._solvers.products import Products, barycentric
from .._solvers.regression import (
    Design,
    Expansion,
    Validation,
    expansions,
    gram_whitener,
    normal_equations,
    solved,
    term_values,
)
from .estimate import cross_validated, poles_among
from .rows import CHECKED, Table, submit_validated
from .search import Candidate, Search

Fit = tuple[Products, Validation]
# Terms are chosen on this many rows. A kernel is learnt on few rows, and used on more.
_BLOCK, _LEARNING_ROWS = 4096, 384


def expansion(search: Search, table: Table) -> None:
    """Up to three outputs get a fit each. More share one prior and one set of terms."""
    bases, count = _bases(search, table, is_linear=False), table.values.shape[1]
    groups = [slice(at, at + 1) for at in range(count)] if count <= 3 else [slice(None)]
    designs = [_design(search, table, bases, outputs) for outputs in groups]
    fits = [
        [_sparse(design, table, bases, outputs)]
        for design, outputs in zip(designs, groups, strict=True)
    ]
    if search.options.tol and max(_score(each[0]) for each in fits) < search.target / 8:
        _submit(search, table, bases, groups, [each[0] for each in fits])
    if not search.is_done:
        fits = [
            _blended([*each, *_dense(design, _score(each[0]))])
            for design, each in zip(designs, fits, strict=True)
        ]
        _submit(search, table, bases, groups, fits)


def sparse_ratio(search: Search, table: Table) -> None:
    """For one output. `f = p / (1 + q)` is `f = p - f q`: `-f` acts as one more variable."""
    # A ratio seldom wins but on few rows, or exactly.
    bases, part = _bases(search, table, is_linear=True), table.part(slice(CHECKED))
    design, count = _design(search, part, bases, slice(None)), len(bases)
    extra = padded_to(
        np.array([part.values[:, 0] ** 0, -part.values[:, 0]]), design.tables.shape[1]
    )
    tables, sizes = np.concatenate([design.tables, extra[None]]), np.append(design.sizes, 2)
    one = np.eye(count + 1, dtype=int)[-1:]

    def predict(fit: Expansion, tables: Tables) -> np.ndarray:
        terms, is_below = term_values(tables, fit.degrees[:, :-1]).T, fit.degrees[:, -1:] == 1
        above, below = (terms @ (fit.coefficients * side) for side in (~is_below, is_below))
        return above / (1 + below / tables[0, :1].T)

    fit, refits = _chosen(
        design._replace(tables=tables, sizes=sizes), folds := part.folds(5), predict, one
    )
    degrees, coefficients = np.vstack([fit.degrees, one]), np.vstack([fit.coefficients, [1]])
    sides = (
        Expansion(degrees[side, :-1], coefficients[side], 0)
        for side in (degrees[:, -1] == 0, degrees[:, -1] == 1)
    )
    above, below = (side.products(len(extra)).train(table.floor / 8) for side in sides)
    model = barycentric(above, below, bases, search.options.conjugate)
    probes = list(map(np.append, table.probes, poles_among(model, table.probes)))
    at_rows, at_probes = tables_at(bases, part.points), tables_at(bases, probes)
    refits = (
        predict(each, np.concatenate([at_rows[..., fold], at_probes], axis=2))
        for each, fold in zip(refits, folds, strict=True)
    )
    validation = cross_validated(refits, folds, part.values, predict(fit, at_probes))
    submit_validated(
        search, table._replace(probes=probes), Candidate(model, "sparse ratio", "full"), validation
    )


def _bases(search: Search, table: Table, is_linear: bool) -> list[Basis]:
    """As many functions as the rows of so many variables can resolve."""
    spans = [span._replace(shift=np.inf) if is_linear else span for span in table.spans]
    if search.options.conjugate:
        spans[0] = find_span(table.points[0])
    count = sum(len(span.levels) > 1 for span in spans)
    size = max(96 // count, 20 if count <= 16 else 12)
    return [make_basis(span, size, search.options.most_nodes(at)) for at, span in enumerate(spans)]


def _weighted(table: Table, bases: Sequence[Basis], outputs: slice) -> tuple[Tables, np.ndarray]:
    tables, weights = tables_at(bases, table.points), table.row_weights(outputs)
    tables[0] *= weights
    return tables, table.values[:, outputs] * weights[:, None]


def _design(search: Search, table: Table, bases: Sequence[Basis], outputs: slice) -> Design:
    rows, sizes = (
        _weighted(table.part(slice(_BLOCK)), bases, outputs),
        [b.resolved() for b in bases],
    )
    return Design(
        *rows, tables_at(bases, table.probes), np.array(sizes), table.floor, search.options.seed
    )


def _score(fit: Fit) -> float:
    return rms(fit[1].residuals[:CHECKED])


def _chosen(
    design: Design,
    folds: Sequence[np.ndarray],
    predict: Callable[[Expansion, Tables], np.ndarray],
    barred: np.ndarray,
) -> tuple[Expansion, list[Expansion]]:
    """The expansion of the best length, and each fold's. These choose their own terms."""
    count, held = len(design.targets), [design.part(fold) for fold in folds]
    most = int(min(max(CHECKED, count / 4), count / 2 + 4, np.prod(design.sizes, dtype=float)))
    paths = [
        expansions(design.part(np.delete(np.arange(count), fold)), most, barred) for fold in folds
    ]
    latest, rounds, scores = [None] * len(folds), [], []
    # A held-out error is noisy, and a plateau among the first, short rounds means little.
    while len(rounds) <= 3 + max(4, np.argmin(scores or 0)):
        rounds.append(latest := [next(path, fit) for path, fit in zip(paths, latest, strict=True)])
        misses = [
            part.targets - predict(fit, part.tables) for fit, part in zip(latest, held, strict=True)
        ]
        scores.append(rms(np.concatenate(misses)))
    fits = list(itertools.islice(expansions(design, most, barred), len(rounds)))
    # All rows may support more terms than a fold's, but only a steep fall in the error shows it.
    fits = fits[min(chosen := int(np.argmin(scores)), len(fits) - 1) :]
    return min(fits, key=lambda fit: fit.score / (1 - len(fit.degrees) / count) ** 6), rounds[
        chosen
    ]


def _sparse(design: Design, table: Table, bases: Sequence[Basis], outputs: slice) -> Fit:
    def predict(fit: Expansion, tables: Tables) -> np.ndarray:
        return term_values(tables, fit.degrees).T @ fit.coefficients

    folds, count = table.part(slice(_BLOCK)).folds(5), len(table.values)
    fit, refits = _chosen(design, folds, predict, np.zeros((0, len(bases)), int))
    if count > _BLOCK:
        *refits, fit = (
            _refitted(fit, table.part(slice(start, None)), bases, outputs) for start in (CHECKED, 0)
        )
    refits = (
        np.vstack([predict(each, design.tables[..., fold]), predict(each, design.probes)])
        for each, fold in zip(refits, folds, strict=True)
    )
    residuals, deviation = cross_validated(
        refits, folds, design.targets, predict(fit, design.probes)
    )
    return fit.products(design.tables.shape[1]), Validation(
        residuals, deviation * (count / len(design.targets) / len(folds)) ** 0.5
    )


def _refitted(fit: Expansion, table: Table, bases: Sequence[Basis], outputs: slice) -> Expansion:
    """The same terms on very many rows, in blocks of one shape."""
    gram, pulls, count = 0, 0, len(table.values)
    for start in range(0, count, _BLOCK):
        tables, targets = _weighted(table.part(slice(start, start + _BLOCK)), bases, outputs)
        block = padded_to(tables, *tables.shape[:2], _BLOCK), padded_to(targets, _BLOCK)
        sums = run(
            normal_equations, *block, *fit[:2], compiled=count * len(fit.degrees) ** 2 > WORK
        )
        gram, pulls = gram + sums[0], pulls + sums[1]
    return fit._replace(coefficients=fit.coefficients + solved(gram_whitener(gram), pulls))


def _dense(design: Design, rival: float) -> Iterator[Fit]:
    """The kernel under each prior, then the low-rank fits while they may yet win."""
    sizes = np.abs(design.probes).any(axis=2).sum(axis=1)
    if rival <= design.floor or sizes.max() == 1:
        return
    # Each variable has a matrix of rows by rows.
    most, count = (
        min(2 * CHECKED, int((16 * CHUNK_NUMBERS / len(sizes)) ** 0.5)),
        len(design.targets),
    )
    few, more = design.part(slice(min(most, _LEARNING_ROWS))), design.part(slice(most))
    priors = [kernel.decaying_prior(sizes), kernel.stationary_prior(sizes)]
    learnt = [
        (prior, kernel.most_probable(few, prior, np.zeros(1 + size), 40)) for prior, size in priors
    ]
    fits = [kernel.posterior(design.part(slice(2 * CHECKED)), *each) for each in learnt]
    if count > 3 * _LEARNING_ROWS / 2:
        prior, start = learnt[np.argmin(list(map(_score, fits)))]
        fits.append(
            kernel.posterior(
                design.part(slice(4 * CHECKED)), prior, kernel.most_probable(more, prior, start, 7)
            )
        )
    yield from fits
    if design.targets.shape[1] > 1 or len(sizes) == 1:
        return
    rival, fits = min(rival, *map(_score, fits)), []
    variances = np.einsum("dkk->dk", learnt[0][0](learnt[0][1][1:])[0])
    for fit in low_rank_fits(more, variances, rival):
        scores = list(map(_score, fits := [*fits, fit]))
        is_behind = len(fits) >= 4 and min(scores) > rival * (12 / len(fit[0].coefficients)) ** 2
        if is_behind or min(scores) <= design.floor or len(fits) > np.argmin(scores) + 2:
            break
    yield from sorted(fits, key=_score)[:1]


def _blended(fits: Sequence[Fit]) -> Fit:
    """The weighted mean of fits whose held-out residuals cancel best (Breiman's stacking)."""
    best = min(fits, key=_score)
    if not 0 < _score(best) < np.inf:
        return best
    fits = [fit for fit in fits if _score(fit) < 8 * _score(best)]
    residuals = np.array([validation.residuals[:CHECKED] for _, validation in fits])
    # Weights that minimise the residual with any positive sum are the same, up to a factor.
    matrix = residuals.reshape(len(fits), -1).T / np.linalg.norm(residuals[0])
    matrix = np.vstack([np.ones(len(fits)), matrix.real, matrix.imag])
    shares = scipy.optimize.nnls(matrix, np.eye(1, len(matrix))[0])[0]
    shares = np.where(20 * shares > shares.sum(), shares, 0)
    shares /= shares.sum()
    parts = [
        (share, *terms, v.deviation)
        for share, (terms, v) in zip(shares, fits, strict=True)
        if share
    ]
    factors = np.concatenate([factors for _, factors, _, _ in parts], axis=2)
    terms = Products(factors, np.concatenate([share * each for share, _, each, _ in parts]))
    blend = terms, Validation(np.tensordot(shares, residuals, 1), sum(p[0] * p[3] for p in parts))
    # A blend is larger than its parts, and its weights are fitted too.
    return blend if _score(blend) < 0.93 * _score(best) else best


def _submit(
    search: Search,
    table: Table,
    bases: Sequence[Basis],
    groups: Sequence[slice],
    fits: Sequence[Fit],
) -> None:
    """As one train, cut ever finer until it meets `tol` or costs the fits nothing."""
    held, (terms, validations) = table.part(slice(CHECKED)), zip(*fits, strict=True)
    residuals = np.hstack(
        [
            v.residuals[:CHECKED] / held.row_weights(g)[:, None]
            for v, g in zip(validations, groups, strict=True)
        ]
    )
    deviation = np.hstack([validation.deviation for validation in validations])
    factors = np.concatenate([each.factors for each in terms], axis=2)
    coefficients = scipy.linalg.block_diag(*(each.coefficients for each in terms))
    points: Points = list(map(np.append, held.points, table.probes))
    whole = Products(factors, coefficients).at(tables_at(bases, points))
    # An independent error of a third of a fit's own adds little. Under noise that is the deviation.
    harmless = np.fmin(squares(residuals).mean(axis=0) ** 0.5, np.median(deviation, axis=0)) / 3
    harmless = np.fmax(harmless, table.floor / 8)
    tols = np.maximum(harmless, (search.options.tol or 0) / 2 / held.weights.max(axis=0))
    for tries in reversed(range(8)):
        cores = Products(factors, coefficients / tols).train(1)
        model = barycentric([*cores[:-1], cores[-1] * tols], None, bases, search.options.conjugate)
        at_rows, at_probes = np.split(whole - values_at(model, points), [len(residuals)])
        # The cut is even over the box, but rows may crowd where its error is large, or weigh more.
        is_harmed = rms(at_rows * held.weights) > rms(residuals * held.weights) / 2 + table.floor
        is_last = not tries or (not is_harmed and (tols <= harmless).all())
        if is_last or search.options.tol:
            validation = Validation(residuals + at_rows, np.hypot(deviation, np.abs(at_probes)))
            submit_validated(
                search,
                table,
                Candidate(model, "expansion", "separable", is_pole_free=True),
                validation,
            )
        if is_last or (search.options.tol and search.is_done):
            return
        tols = np.maximum(tols / 3, harmless) if (tols > harmless).any() else tols / 4
