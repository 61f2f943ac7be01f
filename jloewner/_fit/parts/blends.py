"""For outputs that are fitted together: a sparse expansion, kernels, a train, and their blend."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from ..._kernels.arrays import rms, squares
from ..._kernels.placement import CHUNK_NUMBERS
from ..._solvers import kernel
from ..._solvers.bases import Basis
from ..._solvers.products import Summand
from ..._solvers.regression import Design, Validation
from ..estimate import PROBES
from ..goal import Proposals
from ..proposals import Working
from ..ranking import are_tied
from .table import CHECKED, Table
from .terms import FEW_TERMS, most_terms, sparse_expansion
from .trains import best_train

# A kernel is learnt on few rows, and used on more.
_LEARNING_ROWS = 384
# A sparse fit gets more terms if it would win by so many more falls in its error.
_HOPEFUL_FALLS = 3
# A fit of over this many times the best one's error has no part in a blend.
_MOST_BEHIND = 8
# A blend is larger than its parts, and its weights are fitted too: it must gain this much.
_LEAST_GAIN = 0.93


class Fitted(NamedTuple):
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


def sparse_fit(
    design: Design, table: Table, bases: Sequence[Basis], most: int = FEW_TERMS
) -> Proposals[Fitted]:
    fit, validation, fall = yield from sparse_expansion(design, table, bases, most)
    return Fitted([fit.products(design.tables.shape[1])], validation, fall)


def best_blend(
    design: Design, table: Table, bases: Sequence[Basis], sparse: Fitted
) -> Proposals[Fitted]:
    """Of the sparse fit, the kernel under each prior, and the best train."""
    if sparse.score <= design.floor or design.sizes.max() == 1:
        return sparse
    yield Working("a kernel")
    kernels, variances = _kernels(design, table.checked)
    fits = [sparse, *kernels]
    if design.targets.shape[1] == 1 and len(design.sizes) > 1:
        rival = min(fit.score for fit in fits)
        found = yield from best_train(design, table, variances, rival)
        if found:
            fits.append(Fitted([found[0]], found[1]))
    most = most_terms(len(design.targets))
    hope = sparse.score * sparse.fall**_HOPEFUL_FALLS
    if most > FEW_TERMS and hope < _LEAST_GAIN * min(fit.score for fit in fits):
        fits[0] = yield from sparse_fit(design, table, bases, most)
    return _blended(fits)


def _kernels(design: Design, checked: int) -> tuple[list[Fitted], Float[np.ndarray, "n size"]]:
    """Under each prior, and the better one learnt on more rows; and the degrees' variances."""

    def fitted(count: int, prior: kernel.Prior, parameters: np.ndarray) -> Fitted:
        seen = design.part(slice(count))
        terms, (residuals, deviation) = kernel.posterior(seen, prior, parameters)
        unseen = design.part(slice(count, checked))
        residuals = np.vstack([residuals[:checked], unseen.targets - terms.at(unseen.tables)])
        return Fitted([terms], Validation(residuals, deviation))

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


def _blended(fits: Sequence[Fitted]) -> Fitted:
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
    blend = Fitted(summands, validation)
    if blend.score < _LEAST_GAIN * best.score:
        return blend
    ties = [fit for fit in fits if are_tied(fit.squares, best.squares)]
    return min(ties, key=lambda fit: fit.validation.deviation[:PROBES].max())
