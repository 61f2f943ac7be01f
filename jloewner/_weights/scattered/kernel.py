"""A Gaussian process whose covariance is a product of finite expansions, one per variable.

Its mean is a sum of products of the basis functions, which compresses to a tensor train.
"""

import functools
import operator
from collections.abc import Sequence

import numpy as np
import scipy.optimize
from jaxtyping import Float, Inexact

from ..._kernels.arrays import AnyArray, matmul, namespace
from .bases import Basis
from .design import Design, Validation, adjoint, rounding, solved, squares, whitener
from .priors import Prior, decaying_prior, stationary_prior
from .products import Fit, Products

# The cost is cubic in the rows. So a prior is learnt on few, adjusted on more, and used on most.
_LEARNING_ROWS, _LEARNING_STEPS = 384, 40
_ADJUSTING_ROWS, _ADJUSTING_STEPS = 1024, 7
_MOST_ROWS = 2048
# Each variable has a matrix of rows by rows: 500 MB in all.
_MOST_NUMBERS = 2**26


def fit_kernels(
    design: Design, bases: Sequence[Basis]
) -> tuple[list[Fit], Float[np.ndarray, "n size"]]:
    """The posterior mean under each kind of prior, and the variances of the decaying one."""
    affordable = int((_MOST_NUMBERS / len(bases)) ** 0.5)
    design = design.part(slice(max(design.checked, min(_MOST_ROWS, affordable))))
    tables, probes = design.tables(bases), design.probe_tables(bases)
    weights = design.weights[:, None]
    mean = (weights * design.targets).sum(axis=0, keepdims=True) / (weights**2).sum()
    targets = design.targets - weights * mean
    constant = np.zeros_like(tables[:, :, :1])
    constant[:, 0] = 1

    def learnt(prior: Prior, start: np.ndarray, rows: int, steps: int) -> np.ndarray:
        return _most_probable(design, tables[:, :, :rows], targets[:rows], prior, start, steps)

    def conditioned(prior: Prior, parameters: np.ndarray, rows: int) -> Fit:
        covariances = prior.covariances(parameters[1:])[0]
        arrays = tables[:, :, :rows], targets[:rows], covariances, _nugget(parameters), probes
        coefficients, residuals, doubt = design.run(_posterior, *arrays)
        factors = np.concatenate([constant, covariances @ arrays[0].conj()], axis=2)
        terms = Products(factors, np.concatenate([mean, coefficients]))
        return Fit(terms, Validation(residuals[: design.checked], doubt))

    sizes = np.array([basis.size for basis in bases])
    priors = [decaying_prior(sizes), stationary_prior(sizes)]
    found = [learnt(p, np.zeros(1 + p.parameters), _LEARNING_ROWS, _LEARNING_STEPS) for p in priors]
    fits = [
        conditioned(*pair, max(design.checked, _ADJUSTING_ROWS))
        for pair in zip(priors, found, strict=True)
    ]
    if design.count > 1.5 * _LEARNING_ROWS:
        at = int(np.argmin([fit.validation.score for fit in fits]))
        found[at] = learnt(priors[at], found[at], _ADJUSTING_ROWS, _ADJUSTING_STEPS)
        fits.append(conditioned(priors[at], found[at], _MOST_ROWS))
    return fits, np.einsum("dkk->dk", priors[0].covariances(found[0][1:])[0])


def _nugget(parameters: np.ndarray) -> np.ndarray:
    """The noise's variance over the prior's. The factor gives it steps like the others'."""
    return np.exp(4 * parameters[:1] - 8)


def _most_probable(
    design: Design,
    tables: np.ndarray,
    targets: np.ndarray,
    prior: Prior,
    start: np.ndarray,
    steps: int,
) -> np.ndarray:
    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        (covariances, pull_back), nugget = prior.covariances(parameters[1:]), _nugget(parameters)
        loss, gradient, by_nugget = design.run(_evidence, tables, targets, covariances, nugget)
        if not np.isfinite(loss + gradient.sum()):
            return 1e10, np.zeros_like(parameters)
        loss += parameters[1:] @ parameters[1:] / 2
        gradient = np.concatenate([4 * nugget * by_nugget, pull_back(gradient) + parameters[1:]])
        # The first step is as long as the gradient, which grows with the rows.
        return float(loss) / len(targets), gradient / len(targets)

    limits = [(-7.0, 3.0)] + [(-6.0, 6.0)] * prior.parameters
    options = {"maxfun": steps, "maxls": 5, "ftol": 1e-4, "maxcor": 30}
    return scipy.optimize.minimize(
        objective, start, method="L-BFGS-B", jac=True, bounds=limits, options=options
    ).x


def _factors(left: AnyArray, covariances: AnyArray, right: AnyArray) -> list[AnyArray]:
    triples = zip(left, covariances, right, strict=True)
    return [matmul(a.T, matmul(covariance, b.conj())) for a, covariance, b in triples]


def _product(factors: list[AnyArray]) -> AnyArray:
    return functools.reduce(operator.mul, factors)


def _whitened(kernel: AnyArray, nugget: AnyArray) -> AnyArray:
    return whitener(kernel, nugget.real + _jitter(kernel) * namespace(kernel).diag(kernel).real)


def _jitter(kernel: AnyArray) -> float:
    """What rounding may take from the least eigenvalue, relative to the diagonal."""
    return 2 * len(kernel) * rounding(kernel)


def _evidence(
    tables: Inexact[AnyArray, "n size m"],
    targets: Inexact[AnyArray, "m outputs"],
    covariances: AnyArray,
    nugget: AnyArray,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Minus the log likelihood per output at its best scale, and the gradients of that."""
    xp, count = namespace(tables), len(targets)
    factors = _factors(tables, covariances, tables)
    kernel = _product(factors)
    white = _whitened(kernel, nugget)
    whitened = matmul(white, targets)
    variance = squares(whitened).sum() / count + 1e-30
    loss = count / 2 * xp.log(variance) - xp.log(xp.diag(white).real).sum()
    pulls = matmul(adjoint(white), whitened) / xp.sqrt(variance).astype(white.dtype)
    slope = (matmul(adjoint(white), white) - matmul(pulls, adjoint(pulls))) / 2
    by_nugget = xp.trace(slope).real
    slope = slope.conj() * kernel
    slope = slope + _jitter(kernel) * xp.diag(xp.diag(slope))
    gradients = [
        matmul(matmul(table, slope / (factor + 1e-30)), adjoint(table)).real
        for table, factor in zip(tables, factors, strict=True)
    ]
    return loss, xp.stack(gradients), by_nugget


def _posterior(
    tables: AnyArray, targets: AnyArray, covariances: AnyArray, nugget: AnyArray, probes: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The mean's coefficients, its leave-one-out residuals, and its doubt at the probes."""
    xp = namespace(tables)
    white = _whitened(_product(_factors(tables, covariances, tables)), nugget)
    coefficients = solved(white, targets)
    precisions = squares(white).sum(axis=0)[:, None]
    residuals = coefficients / precisions.astype(white.dtype)
    whitened = matmul(white, _product(_factors(tables, covariances, probes)))
    jackknife = matmul(squares(matmul(adjoint(whitened), white)), squares(residuals))
    # Far from all rows, leaving one out changes nothing: there the variance speaks.
    prior = (probes * matmul(covariances, probes.conj())).sum(axis=1).real.prod(axis=0)
    scale = (squares(residuals) * precisions).mean(axis=0, keepdims=True)
    variance = (prior - squares(whitened).sum(axis=0))[:, None] * scale
    return coefficients, residuals, xp.sqrt(xp.maximum(jackknife, variance))
