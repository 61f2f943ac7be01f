"""The sparse, kernel and low-rank fits of one design, and the blend that validates best."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.optimize

from .bases import Basis
from .blocks import LEAST_ROWS, fit_in_blocks
from .design import Design, Validation, root_mean_square
from .kernel import fit_kernels
from .low_rank import fit_low_rank
from .products import Fit, Products, summed
from .sparse import fit_sparse

# A blend is larger than its parts, and its weights are fitted too: it must gain this much.
_WORTHWHILE = 0.93


def fit_ensemble(design: Design, bases: Sequence[Basis]) -> Iterator[Fit]:
    """The sparse fit, which is quick; then, if it is not exact, the best blend of all kinds."""
    is_split = np.iscomplexobj(design.values) and not any(np.iscomplexobj(b.table) for b in bases)
    # Real and imaginary parts as outputs of their own take a quarter of the arithmetic.
    plain = design.but(values=design.values.copy("C").view(float)) if is_split else design
    join = _joined if is_split else lambda fit: fit
    fits = [join((fit_in_blocks if design.count >= LEAST_ROWS else fit_sparse)(plain, bases))]
    yield fits[0]
    if _score(fits[0]) > 10 * design.floor and max(basis.size for basis in bases) > 1:
        kernels, variances = fit_kernels(plain, bases)
        fits += map(join, kernels)
        if design.values.shape[1] == 1 and len(bases) > 1:
            ranks = fit_low_rank(design, bases, variances, min(map(_score, fits)))
            fits += sorted(ranks, key=_score)[:1]
    yield _blended(sorted(fits, key=_score))


def _blended(fits: Sequence[Fit]) -> Fit:
    """The weighted mean of fits whose held-out residuals cancel best (Breiman's stacking)."""
    fits = [fit for fit in fits if _score(fit) < 10 * _score(fits[0])] or fits[:1]
    if len(fits) == 1:
        return fits[0]
    residuals = np.column_stack([fit.validation.residuals.ravel() for fit in fits])
    residuals = np.concatenate([np.real(residuals), np.imag(residuals)]) / np.linalg.norm(
        residuals[:, 0]
    )
    # Weights that minimise the residual with any positive sum are the same, up to a factor.
    matrix = np.concatenate([residuals, np.ones((1, len(fits)))])
    shares = scipy.optimize.nnls(matrix, np.append(np.zeros(len(residuals)), 1))[0]
    shares[shares < 0.05 * shares.sum()] = 0
    parts = [(share / shares.sum(), fit) for share, fit in zip(shares, fits, strict=True) if share]
    validation = Validation(
        np.sum([share * fit.validation.residuals for share, fit in parts], axis=0),
        np.sum([share * fit.validation.doubt for share, fit in parts], axis=0),
    )
    if root_mean_square(validation.residuals) > _WORTHWHILE * _score(fits[0]):
        return fits[0]
    terms = [Products(fit.terms.factors, share * fit.terms.coefficients) for share, fit in parts]
    return Fit(summed(terms), validation)


def _score(fit: Fit) -> float:
    return fit.validation.score


def _joined(fit: Fit) -> Fit:
    (factors, coefficients), (residuals, doubt) = fit
    coefficients, residuals = (a[:, ::2] + 1j * a[:, 1::2] for a in (coefficients, residuals))
    doubt = np.hypot(doubt[:, ::2], doubt[:, 1::2])
    return Fit(Products(factors, coefficients), Validation(residuals, doubt))
