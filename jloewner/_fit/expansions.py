"""Scattered samples: sparse, kernel and low-rank expansions, and the blend that validates best."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.optimize

from .._kernels.arrays import rms, squares
from .._kernels.placement import CHUNK_NUMBERS, WORK, padded_to, run
from .._models.trial import values_at
from .._solvers import kernel, regression
from .._solvers.bases import Basis, Tables, find_span, make_basis, tables_at
from .._solvers.low_rank import low_rank_fits
from .._solvers.products import Products, barycentric
from .._solvers.regression import Design, Expansion, Validation, term_values
from .estimate import cross_validated, with_poles_among
from .rows import CHECKED, Table, submit_validated
from .search import Candidate, Search

Fit = tuple[Products, Validation]
Bases = Sequence[Basis]
Predict = Callable[[Expansion, Tables], np.ndarray]
# Terms are chosen on this many rows. A kernel is learnt on few rows, and used on more.
_BLOCK, _LEARNING_ROWS = 4096, 384
# Each fold grows an expansion of its own, so they are few.
_FOLDS = 5


def expansion(search: Search, table: Table) -> None:
    """Up to three outputs get a fit each. More share one prior and one set of terms."""
    bases, count = _bases(search, table, is_linear=False), table.values.shape[1]
    parts = [table.outputs(at) for at in np.split(np.arange(count), count if count <= 3 else 1)]
    designs = [_design(search, part, bases) for part in parts]
    fits = [_sparse(design, part, bases) for design, part in zip(designs, parts, strict=True)]
    if search.options.tol and max(map(_score, fits)) < search.target / 8:
        _submit(search, table, parts, bases, fits)
    if not search.is_done:
        _submit(search, table, parts, bases, list(map(_blended, map(_rivals, designs, fits))))


def sparse_ratio(search: Search, table: Table) -> None:
    """For one output. `f = p / (1 + q)` is `f = p - f q`: `-f` acts as one more variable."""
    # A ratio seldom wins but on few rows, or exactly.
    bases, part = _bases(search, table, is_linear=True), table.part(slice(CHECKED))
    design, one = _design(search, part, bases), np.eye(len(bases) + 1, dtype=int)[-1:]
    extra = padded_to((-part.values.T) ** np.arange(2)[:, None], size := design.tables.shape[1])
    tables, sizes = np.concatenate([design.tables, extra[None]]), np.append(design.sizes, 2)

    def predict(fit: Expansion, tables: Tables) -> np.ndarray:
        terms, is_below = term_values(tables, fit.degrees[:, :-1]).T, fit.degrees[:, -1:] == 1
        above, below = (terms @ (fit.coefficients * side) for side in (~is_below, is_below))
        return above / (1 + below / tables[0, :1].T)

    folds = part.folds(_FOLDS)
    fit, refits = _chosen(design._replace(tables=tables, sizes=sizes), folds, predict, one)
    degrees, coefficients = np.vstack([fit.degrees, one]), np.vstack([fit.coefficients, [1]])
    sides = (Expansion(degrees[s, :-1], coefficients[s], 0) for s in degrees[:, -1] == [[0], [1]])
    above, below = (side.products(size).train(table.floor / 8) for side in sides)
    model = barycentric(above, below, bases, search.options.conjugate)
    table = table._replace(probes=with_poles_among(model, table.probes))
    at_rows, at_probes = tables_at(bases, part.points), tables_at(bases, table.probes)
    pairs = zip(refits, folds, strict=True)
    found = ((predict(each, at_rows[..., at]), predict(each, at_probes)) for each, at in pairs)
    validation = cross_validated(found, part.values, predict(fit, at_probes))
    submit_validated(search, table, Candidate(model, "sparse ratio", "full"), validation)


def _bases(search: Search, table: Table, is_linear: bool) -> list[Basis]:
    """As many functions as the rows of so many variables can resolve."""
    spans = [span._replace(shift=np.inf) if is_linear else span for span in table.spans]
    if search.options.conjugate:
        spans[0] = find_span(table.points[0])
    count = sum(len(span.levels) > 1 for span in spans)
    size = max(96 // count, 20 if count <= 16 else 12)
    return [make_basis(span, size, search.options.most_nodes(at)) for at, span in enumerate(spans)]


def _weighted(table: Table, bases: Bases) -> tuple[Tables, np.ndarray]:
    tables = tables_at(bases, table.points)
    tables[0] *= table.row_weights
    return tables, table.values * table.row_weights[:, None]


def _design(search: Search, table: Table, bases: Bases) -> Design:
    rows, probes = _weighted(table.part(slice(_BLOCK)), bases), tables_at(bases, table.probes)
    sizes = np.array([basis.resolved() for basis in bases])
    return Design(*rows, probes, sizes, table.floor, search.options.seed)


def _score(fit: Fit) -> float:
    return rms(fit[1].residuals[:CHECKED])


def _chosen(
    design: Design, folds: Sequence[np.ndarray], predict: Predict, barred: np.ndarray
) -> tuple[Expansion, list[Expansion]]:
    """The expansion of the best length, and each fold's. These choose their own terms."""
    count, held = len(design.targets), [design.part(fold) for fold in folds]
    most = int(min(max(CHECKED, count / 4), count / 2 + 4, np.prod(design.sizes, dtype=float)))
    kept = [design.part(np.delete(np.arange(count), fold)) for fold in folds]
    whole, *paths = (regression.expansions(part, most, barred) for part in (design, *kept))
    rounds, scores = [list(map(next, paths))], []
    # A held-out error is noisy, and a plateau among the first, short rounds means little.
    while len(scores) <= 3 + max(4, np.argmin(scores or 0)):
        pairs = list(zip(rounds[-1], held, strict=True))
        scores.append(rms(np.vstack([p.targets - predict(fit, p.tables) for fit, p in pairs])))
        rounds.append(list(map(next, paths, rounds[-1])))
    fits, best = list(itertools.islice(whole, len(scores))), int(np.argmin(scores))
    # All rows may support more terms than a fold's, but only a steep fall in the error shows it.
    fits = fits[min(best, len(fits) - 1) :]
    return min(fits, key=lambda f: f.score * np.exp(8 * len(f.degrees) / count)), rounds[best]


def _sparse(design: Design, table: Table, bases: Bases) -> Fit:
    def predict(fit: Expansion, tables: Tables) -> np.ndarray:
        return term_values(tables, fit.degrees).T @ fit.coefficients

    folds, (tables, targets, probes, *_) = table.part(slice(_BLOCK)).folds(_FOLDS), design
    fit, refits = _chosen(design, folds, predict, np.zeros((0, len(bases)), int))
    if len(table.values) > _BLOCK:
        *refits, fit = (_refitted(fit, table.part(slice(at, None)), bases) for at in (CHECKED, 0))
    pairs = zip(refits, folds, strict=True)
    found = ((predict(each, tables[..., at]), predict(each, probes)) for each, at in pairs)
    residuals, deviation = cross_validated(found, targets, predict(fit, probes))
    deviation *= (len(table.values) / len(targets) / len(folds)) ** 0.5
    return fit.products(tables.shape[1]), Validation(residuals, deviation)


def _refitted(fit: Expansion, table: Table, bases: Bases) -> Expansion:
    """The same terms on very many rows, in blocks of one shape."""
    sums, compiled = [], len(table.values) * len(fit.degrees) ** 2 > WORK
    for start in range(0, len(table.values), _BLOCK):
        tables, targets = _weighted(table.part(slice(start, start + _BLOCK)), bases)
        block = padded_to(tables, *tables.shape[:2], _BLOCK), padded_to(targets, _BLOCK)
        parts = run(regression.normal_equations, *block, *fit[:2], compiled=compiled)
        sums = list(map(np.add, sums, parts)) or parts
    change = regression.solved(regression.gram_whitener(sums[0]), sums[1])
    return fit._replace(coefficients=fit.coefficients + change)


def _rivals(design: Design, sparse: Fit) -> list[Fit]:
    """The sparse fit, the kernel under each prior, and the best low-rank fit."""
    sizes, count = np.abs(design.probes).any(axis=2).sum(axis=1), len(design.targets)
    if _score(sparse) <= design.floor or sizes.max() == 1:
        return [sparse]
    # Each variable has a matrix of rows by rows.
    most, ranks = min(2 * CHECKED, int(4 * (CHUNK_NUMBERS / len(sizes)) ** 0.5)), []
    few, more = design.part(slice(min(most // 2, _LEARNING_ROWS))), design.part(slice(most))
    priors = kernel.decaying_prior(sizes), kernel.stationary_prior(sizes)
    learnt = [(p, kernel.most_probable(few, p, np.zeros(1 + size), 40)) for p, size in priors]
    fits = [kernel.posterior(design.part(slice(2 * CHECKED)), *each) for each in learnt]
    if count > 3 * _LEARNING_ROWS / 2:
        prior, start = learnt[np.argmin(list(map(_score, fits)))]
        adjusted = kernel.most_probable(more, prior, start, 8)
        fits.append(kernel.posterior(design.part(slice(4 * CHECKED)), prior, adjusted))
    (prior, parameters), rival = learnt[0], min(map(_score, [sparse, *fits]))
    variances = np.einsum("dkk->dk", prior(parameters[1:])[0])
    is_single = design.targets.shape[1] == 1 < len(sizes)
    for fit in low_rank_fits(more, variances, rival) if is_single else ():
        scores = list(map(_score, ranks := [*ranks, fit]))
        is_behind = len(ranks) >= 4 and min(scores) > rival * (12 / len(fit[0].coefficients)) ** 2
        if is_behind or min(scores) <= design.floor or len(ranks) > np.argmin(scores) + 2:
            break
    return [sparse, *fits, *sorted(ranks, key=_score)[:1]]


def _blended(fits: Sequence[Fit]) -> Fit:
    """The weighted mean of fits whose held-out residuals cancel best (Breiman's stacking)."""
    if not 0 < (least := _score(best := min(fits, key=_score))) < np.inf:
        return best
    terms, validations = zip(*(fit for fit in fits if _score(fit) < 8 * least), strict=True)
    residuals = np.array([validation.residuals[:CHECKED] for validation in validations])
    # Weights that minimise the residual with any positive sum are the same, up to a factor.
    matrix = residuals.reshape(len(terms), -1).T / np.linalg.norm(residuals[0])
    matrix = np.vstack([np.ones(len(terms)), matrix.real, matrix.imag])
    shares = scipy.optimize.nnls(matrix, np.eye(1, len(matrix))[0])[0]
    shares = shares / shares.sum()
    deviation = np.tensordot(shares, [validation.deviation for validation in validations], 1)
    parts = [(f, share * c) for share, (f, c) in zip(shares, terms, strict=True) if share]
    terms = Products(np.dstack([part[0] for part in parts]), np.vstack([part[1] for part in parts]))
    blend = terms, Validation(np.tensordot(shares, residuals, 1), deviation)
    # A blend is larger than its parts, and its weights are fitted too.
    return blend if _score(blend) < 0.93 * least else best


def _submit(search: Search, table: Table, parts: list, bases: Bases, fits: list[Fit]) -> None:
    """As one train, cut ever finer until it meets `tol` or costs the fits nothing."""
    held, (terms, validations) = table.part(slice(CHECKED)), zip(*fits, strict=True)
    pairs, tol = zip(validations, parts, strict=True), search.options.tol
    misses = np.hstack([v.residuals[:CHECKED] / p.row_weights[:CHECKED, None] for v, p in pairs])
    deviation = np.hstack([validation.deviation for validation in validations])
    factors = np.dstack([each.factors for each in terms])
    coefficients = np.asarray(scipy.linalg.block_diag(*(each.coefficients for each in terms)))
    points = list(map(np.append, held.points, table.probes))
    whole = Products(factors, coefficients).at(tables_at(bases, points))
    # An independent error of a third of a fit's own adds little. Under noise that is the deviation.
    own = np.fmin(squares(misses).mean(axis=0) ** 0.5, np.median(deviation, axis=0))
    harmless = np.fmax(own, table.floor / 3) / 3
    tols = np.maximum(harmless, (tol or 0) / 2 / held.weights.max(axis=0))
    for tries in reversed(range(8)):
        cores = Products(factors, coefficients / tols).train(1)
        model = barycentric([*cores[:-1], cores[-1] * tols], None, bases, search.options.conjugate)
        at_rows, at_probes = np.split(whole - values_at(model, points), [len(misses)])
        # The cut is even over the box, but rows may crowd where its error is large, or weigh more.
        is_harmed = rms(at_rows * held.weights) > rms(misses * held.weights) / 2 + table.floor
        if (is_last := not tries or (not is_harmed and (tols <= harmless).all())) or tol:
            candidate = Candidate(model, "expansion", "separable", is_pole_free=True)
            validation = Validation(misses + at_rows, np.hypot(deviation, np.abs(at_probes)))
            submit_validated(search, table, candidate, validation)
        if is_last or (tol and search.is_done):
            return
        tols = np.maximum(tols / 3, harmless) if (tols > harmless).any() else tols / 4
