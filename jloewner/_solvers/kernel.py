"""Gaussian-process regression, with a covariance that is a product of finite expansions.

For few scattered samples of a function that is not sparse. Its mean is a sum of products of the
basis functions, which compresses to a train. The cost is cubic in the rows. The prior maximises
the marginal likelihood (Rasmussen and Williams 2006, chapter 5).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from jaxtyping import Float, Inexact, Int

from .._kernels.arrays import squares
from .bases import Tables, legendre
from .products import Products
from .regression import Design, Validation, gram_whitener, solved

Covariances = Float[np.ndarray, "n size size"]
# From standard normal parameters: each variable's covariance, and the pull-back of its gradient.
Prior = Callable[[np.ndarray], tuple[Covariances, Callable[[Covariances], np.ndarray]]]
# The limit keeps a product over many variables from overflowing.
_MOST_LOG_VARIANCE = 8
# How many of a variable's lowest degrees may stray from the trend.
_STRAYING_DEGREES = 6


def decaying_prior(sizes: Int[np.ndarray, " n"]) -> tuple[Prior, int]:
    """Independent coefficients whose variance falls with the degree: for analytic functions.

    The fall may be algebraic, geometric or factorial. Each variable has its own height and rate,
    and its lowest degrees may stray from the trend, as those of an even or odd function do.
    """
    count = len(sizes)
    size = sizes.max()
    degree = np.arange(1, size)
    # What each parameter adds to the logarithms of the variances.
    height = np.full(len(degree), 3)
    geometric = degree - 1
    algebraic = 2 * np.log(degree)
    factorial = (degree - 1) * np.log(degree) / 4
    strays = 0.5**0.5 * np.eye(size - 1)[:_STRAYING_DEGREES]
    shared = np.array([height, geometric, algebraic, factorial])
    own = np.concatenate([[height, geometric], strays])
    # The more variables, the less each does, and the lower the degrees that rows can show.
    usual = -1 - np.log(count) - (degree - 1) * min(2, 0.4 * count) - np.log(degree)
    is_used = degree < sizes[:, None]

    def prior(parameters: np.ndarray) -> tuple[Covariances, Callable]:
        shared_parameters = parameters[: len(shared)]
        own_parameters = parameters[len(shared) :].reshape(count, -1)
        logarithms = usual + shared_parameters @ shared + own_parameters @ own
        variances = np.exp(np.minimum(logarithms, _MOST_LOG_VARIANCE)) * is_used

        def pull_back(gradient: Covariances) -> np.ndarray:
            by_variance = np.einsum("dkk->dk", gradient)[:, 1:]
            is_below_limit = logarithms < _MOST_LOG_VARIANCE
            slopes = by_variance * variances * is_below_limit
            return np.append(shared @ slopes.sum(axis=0), slopes @ own.T)

        with_constant = np.insert(variances, 0, 1, axis=1)
        return with_constant[..., None] * np.eye(size), pull_back

    return prior, len(shared) + count * len(own)


def stationary_prior(sizes: Int[np.ndarray, " n"]) -> tuple[Prior, int]:
    """A constant plus a rational quadratic covariance: for bumps and waves.

    Each variable has its own height and length. The tail, from heavy to Gaussian, is shared.
    """
    count = len(sizes)
    size = sizes.max()
    points, weights = np.polynomial.legendre.leggauss(2 * size)
    is_used = np.arange(size) < sizes[:, None]
    # From values at Gauss's points to each variable's Legendre coefficients.
    project = legendre(points, size).T * weights / 2 * is_used[..., None]
    shared_and_own = np.insert(np.eye(count), 0, 1, axis=1) * 3 / 2

    def prior(parameters: np.ndarray) -> tuple[Covariances, Callable]:
        tail = np.exp(2 + 2 * parameters[0])
        rates, heights = (parameters[1:].reshape(2, -1) @ shared_and_own.T)[..., None, None]
        scaled = np.exp(rates) * 4 / count * (points[:, None] - points) ** 2 / tail
        height = 1 / (1 + np.exp(-heights))
        bump = height * (1 + scaled) ** -tail

        def pull_back(gradient: Covariances) -> np.ndarray:
            slope = project.swapaxes(1, 2) @ gradient @ project
            by_rate = -(slope * bump * tail * scaled / (1 + scaled)).sum(axis=(1, 2))
            by_tail = -(slope * bump * tail * np.log1p(scaled)).sum() - by_rate.sum()
            by_height = (slope * (bump - height) * (1 - height)).sum(axis=(1, 2))
            return np.append(2 * by_tail, np.array([by_rate, by_height]) @ shared_and_own)

        return project @ (1 - height + bump) @ project.swapaxes(1, 2), pull_back

    return prior, 3 + 2 * count


def most_probable(design: Design, prior: Prior, start: np.ndarray, steps: int) -> np.ndarray:
    """The parameters: that of the noise, then the prior's."""
    _, targets = _centred(design)
    rows = len(targets)

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        own = parameters[1:]
        covariances, pull_back = prior(own)
        nugget = _nugget(parameters)
        loss, by_covariance, by_nugget = _evidence(design.tables, targets, covariances, nugget)
        # The prior's own parameters are standard normal.
        loss = loss + own @ own / 2
        gradient = np.append(4 * nugget * by_nugget, pull_back(by_covariance) + own)
        # The first step is as long as the gradient, which grows with the rows.
        loss = loss / rows
        gradient = gradient / rows
        if not np.isfinite(loss + gradient.sum()):
            return rows, 0 * start
        return loss, gradient

    noise_limits = [(-7, 3)]
    prior_limits = [(-6, 6)] * (len(start) - 1)
    limits = noise_limits + prior_limits
    options = {"maxfun": steps, "maxls": 4, "ftol": 1e-4, "maxcor": steps}
    return scipy.optimize.minimize(objective, start, jac=True, bounds=limits, options=options).x


def posterior(design: Design, prior: Prior, parameters: np.ndarray) -> tuple[Products, Validation]:
    """The mean, its leave-one-out residuals, and its deviation at the probes."""
    mean, targets = _centred(design)
    covariances, _ = prior(parameters[1:])
    probes = design.probes
    factors = covariances @ design.tables.conj()
    kernel = _kernel_matrix(design.tables, factors)
    cross = _kernel_matrix(probes, factors)
    white = gram_whitener(kernel, _nugget(parameters))
    coefficients = solved(white, targets)

    precisions = squares(white).sum(axis=0)[:, None]
    residuals = coefficients / precisions
    whitened = white @ np.conj(cross).T
    jackknife = squares(whitened.conj().T @ white) @ squares(residuals)
    # Far from all rows, leaving one out changes nothing: there the variance speaks.
    prior_variance = np.real((probes * (covariances @ probes.conj())).sum(axis=1)).prod(axis=0)
    scales = (squares(residuals) * precisions).mean(axis=0)
    variance = np.outer(prior_variance - squares(whitened).sum(axis=0), scales)
    validation = Validation(residuals, np.maximum(jackknife, variance) ** 0.5)

    # The mean is one more term, whose factors are all the constant function.
    constant_function = np.eye(factors.shape[1])[0]
    factors = np.insert(factors, 0, constant_function, axis=2)
    return Products(factors, np.concatenate([mean, coefficients])), validation


def _kernel_matrix(tables: Tables, factors: Inexact[np.ndarray, "n size rows"]) -> Any:
    """The covariance between the points of `tables` and the rows."""
    return math.prod(table.T @ factor for table, factor in zip(tables, factors, strict=True))


def _centred(design: Design) -> tuple[np.ndarray, np.ndarray]:
    weights = np.real(design.tables[0, :1])
    mean = weights @ design.targets / squares(weights).sum()
    return mean, design.targets - weights.T * mean


def _nugget(parameters: np.ndarray) -> float:
    """The noise's variance over the prior's."""
    return np.exp(4 * (parameters[0] - 2))


def _evidence(
    tables: Tables, targets: np.ndarray, covariances: Covariances, nugget: float
) -> tuple:
    """Minus the log likelihood per output at its best scale, and its gradients."""
    count = len(targets)
    # One variable at a time, so that its matrix stays in the cache.
    factors = [table.T @ own @ table.conj() for table, own in zip(tables, covariances, strict=True)]
    kernel = factors[0].copy()
    for factor in factors[1:]:
        kernel *= factor
    white = gram_whitener(kernel, nugget)
    variance = squares(white @ targets).sum() / count
    loss = count / 2 * np.log(variance) - np.log(np.real(np.diag(white))).sum()

    pulls = solved(white, targets) / variance**0.5
    by_kernel = (white.conj().T @ white - pulls @ pulls.conj().T) / 2
    by_nugget = np.trace(by_kernel).real
    if kernel.dtype.kind != "c":
        by_kernel = by_kernel.real
    by_kernel = by_kernel.conj() * kernel
    by_covariance = np.zeros_like(covariances)
    for at, (table, factor) in enumerate(zip(tables, factors, strict=True)):
        # Where a factor is zero, so is the kernel.
        factor += np.finfo(float).tiny
        by_covariance[at] = np.real(
            table @ np.divide(by_kernel, factor, out=factor) @ table.conj().T
        )
    return loss, by_covariance, by_nugget
