"""On rows: a sparse expansion, a kernel and a train, and the blend of them that validates best."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from ..._data.samples.rows import Rows
from ..._kernels.arrays import rms, squares
from ..._kernels.placement import CHUNK_NUMBERS
from ..._solvers import kernel
from ..._solvers.bases import Basis
from ..._solvers.products import Summand
from ..._solvers.regression import Design, Validation
from ..estimate import PROBES
from ..goal import Goal, Proposals
from ..parts.cuts import as_trains
from ..parts.table import CHECKED, Table, compressed, make_table
from ..parts.terms import FEW_TERMS, FOLDS, make_bases, make_design, most_terms, sparse_expansion
from ..parts.trains import best_train
from ..proposals import Working
from ..ranking import are_tied

# Up to so many outputs, or leading components, get a fit each. More share a prior and their terms.
_MOST_APART = 3
# An error that is this share of another adds nothing to it.
_NEGLIGIBLE = 1 / 4
# An RMS error of this share of `tol` leaves room for the largest one.
_SHARE_OF_TOL = 1 / 32
# Components of which a fit leaves this share are noise, as are those after them.
_UNEXPLAINED = 0.95
# A kernel is learnt on few rows, and used on more.
_LEARNING_ROWS = 384
# A sparse fit gets more terms if it would win by so many more falls in its error.
_HOPEFUL_FALLS = 3
# A fit of over this many times the best one's error has no part in a blend.
_MOST_BEHIND = 8
# A blend is larger than its parts, and its weights are fitted too: it must gain this much.
_LEAST_GAIN = 0.93


class _Fitted(NamedTuple):
    """`fall` is the share of its error that a sparse fit may keep with thrice the terms."""

    summands: Sequence[Summand]
    validation: Validation
    fall: float = 1.0

    @property
    def score(self) -> float:
        return rms(self.validation.residuals)

    @property
    def squares(self) -> Float[np.ndarray, " held"]:
        return squares(self.validation.residuals).mean(axis=1)


def expansion(rows: Rows, goal: Goal, in_logarithms: bool = True) -> Proposals[None]:
    """`in_logarithms` applies to the variables whose rows crowd to one end."""
    table = make_table(rows, goal)
    table = table._replace(margin=table.margin._replace(has_logarithms=in_logarithms))
    table = compressed(table, goal)
    spans = table.spans if in_logarithms else [span._replace(shift=np.inf) for span in table.spans]
    spans = [span.widened(rows.margin) for span in spans]
    bases = make_bases(table, spans, goal.options)
    design = make_design(table, bases, goal.options.seed)
    if table.basis is not None:
        fit = yield from _of_components(design, table, bases, goal)
        used = slice(fit.validation.residuals.shape[1])
        table = table.outputs(used)._replace(basis=table.basis[used])
        yield from as_trains(rows, goal, table, bases, fit.summands, fit.validation)
        return
    groups = np.split(np.arange(rows.outputs), rows.outputs if rows.outputs <= _MOST_APART else 1)
    parts = [table.outputs(group) for group in groups]
    fits = []
    for part in parts:
        fits.append((yield from _sparse(_for_outputs(design, part), part, bases)))
    # The sparse expansion is the cheapest, and may be enough.
    if goal.options.tol and max(fit.score for fit in fits) < goal.target / 8:
        fit = _joined(fits, parts)
        goal = yield from as_trains(rows, goal, table, bases, fit.summands, fit.validation)
    if not goal.is_met:
        for at, part in enumerate(parts):
            fits[at] = yield from _best_blend(_for_outputs(design, part), part, bases, fits[at])
        fit = _joined(fits, parts)
        yield from as_trains(rows, goal, table, bases, fit.summands, fit.validation)


def _of_components(
    design: Design, table: Table, bases: Sequence[Basis], goal: Goal
) -> Proposals[_Fitted]:
    """As many of them as matter, each only as accurately as the errors of those before allow."""
    fits = []
    parts = []
    error = (goal.options.tol or 0) * _SHARE_OF_TOL
    for group in _doubling_groups(table.values.shape[1]):
        part = table.outputs(group)
        total = len(group) ** 0.5
        own = _for_outputs(design, part)
        own = own._replace(floor=max(own.floor, _NEGLIGIBLE * error / total))
        if fits and rms(own.targets) <= own.floor:
            break
        sparse = yield from _sparse(own, part, bases)
        fit = yield from _best_blend(own, part, bases, sparse)
        if fits and fit.score > _UNEXPLAINED * rms(own.targets[: table.checked]):
            break
        fits.append(fit)
        parts.append(part)
        error = np.hypot(error, total * fit.score)
    return _joined(fits, parts)


def _doubling_groups(count: int) -> list[np.ndarray]:
    starts = [*range(1, _MOST_APART), *(_MOST_APART * 2 ** np.arange(count.bit_length()))]
    return np.split(np.arange(count), [start for start in starts if start < count])


def _for_outputs(design: Design, part: Table) -> Design:
    """The same functions, with the values and weights of some outputs."""
    part = part.part(slice(len(design.targets)))
    tables = design.tables
    if not np.allclose(tables[0, 0], part.row_weights, rtol=1e-12, atol=0):
        tables = tables.copy()
        tables[0] *= part.row_weights / tables[0, 0]
    return design._replace(tables=tables, targets=part.values * part.row_weights[:, None])


def _sparse(
    design: Design, table: Table, bases: Sequence[Basis], most: int = FEW_TERMS
) -> Proposals[_Fitted]:
    fit, validation, fall = yield from sparse_expansion(design, table, bases, most)
    return _Fitted([fit.products(design.tables.shape[1])], validation, fall)


def _best_blend(
    design: Design, table: Table, bases: Sequence[Basis], sparse: _Fitted
) -> Proposals[_Fitted]:
    """Of the sparse fit, the kernel under each prior, and the best train."""
    if sparse.score <= design.floor or design.sizes.max() == 1:
        return sparse
    yield Working("a kernel")
    kernels, variances = _kernels(design, table.checked)
    fits = [sparse, *kernels]
    if design.targets.shape[1] == 1 and len(design.sizes) > 1:
        rival = min(fit.score for fit in fits)
        found = yield from best_train(design, table.folds(FOLDS), variances, rival)
        if found:
            fits.append(_Fitted([found[0]], found[1]))
    most = most_terms(len(design.targets))
    hope = sparse.score * sparse.fall**_HOPEFUL_FALLS
    if most > FEW_TERMS and hope < _LEAST_GAIN * min(fit.score for fit in fits):
        fits[0] = yield from _sparse(design, table, bases, most)
    return _blended(fits)


def _kernels(design: Design, checked: int) -> tuple[list[_Fitted], Float[np.ndarray, "n size"]]:
    """Under each prior, and the better one learnt on more rows; and the degrees' variances."""

    def fitted(count: int, prior: kernel.Prior, parameters: np.ndarray) -> _Fitted:
        seen = design.part(slice(count))
        terms, (residuals, deviation) = kernel.posterior(seen, prior, parameters)
        unseen = design.part(slice(count, checked))
        residuals = np.vstack([residuals[:checked], unseen.targets - terms.at(unseen.tables)])
        return _Fitted([terms], Validation(residuals, deviation))

    sizes = np.abs(design.probes).any(axis=2).sum(axis=1)
    # Each variable has a matrix of rows by rows.
    most = min(2 * CHECKED, int(4 * (CHUNK_NUMBERS / len(sizes)) ** 0.5))
    few = design.part(slice(min(most // 2, _LEARNING_ROWS)))
    learnt = []
    for prior, count in (kernel.decaying_prior(sizes), kernel.stationary_prior(sizes)):
        learnt.append((prior, kernel.most_probable(few, prior, np.zeros(1 + count), 40)))
    fits = [fitted(2 * CHECKED, *each) for each in learnt]
    if len(design.targets) > 3 * _LEARNING_ROWS / 2:
        best = int(np.argmin([fit.score for fit in fits]))
        prior, start = learnt[best]
        learnt[best] = prior, kernel.most_probable(design.part(slice(most)), prior, start, 8)
        fits.append(fitted(4 * CHECKED, *learnt[best]))
    decaying, parameters = learnt[0]
    covariances, _ = decaying(parameters[1:])
    return fits, np.einsum("dkk->dk", covariances)


def _blended(fits: Sequence[_Fitted]) -> _Fitted:
    """The weighted mean of fits whose held-out residuals cancel best (Breiman's stacking)."""
    best = min(fits, key=lambda fit: fit.score)
    if not 0 < best.score < np.inf:
        return best
    fits = [fit for fit in fits if fit.score < _MOST_BEHIND * best.score]
    residuals = np.array([fit.validation.residuals for fit in fits])
    # Weights that minimise the residual with any positive sum are the same, up to a factor.
    matrix = residuals.reshape(len(fits), -1).T / np.linalg.norm(residuals[0])
    matrix = np.vstack([np.ones(len(fits)), matrix.real, matrix.imag])
    shares, _ = scipy.optimize.nnls(matrix, np.eye(1, len(matrix))[0])
    shares = shares / shares.sum()
    identity = np.eye(residuals.shape[2])
    used = [(share, fit.summands[0]) for share, fit in zip(shares, fits, strict=True) if share]
    summands = [summand.times(share * identity) for share, summand in used]
    deviation = np.tensordot(shares, [fit.validation.deviation for fit in fits], 1)
    validation = Validation(np.tensordot(shares, residuals, 1), deviation)
    blend = _Fitted(summands, validation)
    if blend.score < _LEAST_GAIN * best.score:
        return blend
    ties = [fit for fit in fits if are_tied(fit.squares, best.squares)]
    return min(ties, key=lambda fit: fit.validation.deviation[:PROBES].max())


def _joined(fits: Sequence[_Fitted], parts: Sequence[Table]) -> _Fitted:
    """The fits of all outputs as one, with residuals that are no longer weighted."""
    deviation = np.hstack([fit.validation.deviation for fit in fits])
    counts = [part.values.shape[1] for part in parts]
    placements = np.split(np.eye(sum(counts)), np.cumsum(counts)[:-1])
    residuals = []
    summands = []
    for fit, part, placement in zip(fits, parts, placements, strict=True):
        held = part.part(slice(part.checked))
        residuals.append(fit.validation.residuals / held.row_weights[:, None])
        summands += [summand.times(placement) for summand in fit.summands]
    return _Fitted(summands, Validation(np.hstack(residuals), deviation))
