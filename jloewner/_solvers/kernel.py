"""Gaussian-process regression, with a covariance that is a product of finite expansions.

For few scattered samples of a function that is not sparse. Its mean is a sum of products of the
basis functions, which compresses to a train. The cost is cubic in the rows. The prior maximises
the marginal likelihood (Rasmussen and Williams 2006, chapter 5).
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize
from jaxtyping import Float, Int

from .._kernels.arrays import AnyArray, namespace, or_one, squares
from .bases import legendre
from .products import Products
from .regression import Design, Validation, gram_whitener, solved

Covariances = Float[np.ndarray, "n size size"]
# From standard normal parameters: each variable's covariance, and the pull-back of its gradient.
Prior = Callable[[np.ndarray], tuple[Covariances, Callable[[Covariances], np.ndarray]]]


def decaying_prior(sizes: Int[np.ndarray, " n"]) -> tuple[Prior, int]:
    """Independent coefficients whose variance falls with the degree: for analytic functions.

    The fall may be algebraic, geometric or factorial. Each variable has its own height and rate,
    and its lowest degrees may stray from the trend, as those of an even or odd function do.
    """
    count, size, degree = len(sizes), sizes.max(), np.arange(1, sizes.max())
    shared = np.array(
        [3 * degree**0, degree - 1, 2 * np.log(degree), (degree - 1) * np.log(degree) / 4]
    )
    own = np.concatenate([shared[:2], 0.5**0.5 * np.eye(size - 1)[:6]])
    # The more variables, the less each does, and the lower the degrees that rows can show.
    usual = -1 - np.log(count) - (degree - 1) * min(2, 0.4 * count) - np.log(degree)

    def prior(parameters: np.ndarray) -> tuple[Covariances, Callable]:
        logarithms = usual + parameters[:4] @ shared + parameters[4:].reshape(count, -1) @ own
        # The limit keeps a product over many variables from overflowing.
        variances = np.exp(np.minimum(logarithms, largest := 8)) * (degree < sizes[:, None])

        def pull_back(gradient: Covariances) -> np.ndarray:
            slopes = np.einsum("dkk->dk", gradient)[:, 1:] * variances * (logarithms < largest)
            return np.append(shared @ slopes.sum(axis=0), slopes @ own.T)

        return np.insert(variances, 0, 1, axis=1)[..., None] * np.eye(size), pull_back

    return prior, 4 + count * len(own)


def stationary_prior(sizes: Int[np.ndarray, " n"]) -> tuple[Prior, int]:
    """A constant plus a rational quadratic covariance: for bumps and waves.

    Each variable has its own height and length. The tail, from heavy to Gaussian, is shared.
    """
    count, size = len(sizes), sizes.max()
    points, weights = np.polynomial.legendre.leggauss(2 * size)
    project = legendre(points, size).T * weights / 2 * (np.arange(size) < sizes[:, None])[..., None]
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
    targets = _centred(design)[1]

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        (covariances, pull_back), nugget = prior(own := parameters[1:]), _nugget(parameters)
        loss, gradient, by_nugget = _evidence(design.tables, targets, covariances, nugget)
        gradient = np.append(4 * nugget * by_nugget, pull_back(gradient) + own)
        # The first step is as long as the gradient, which grows with the rows.
        loss, gradient = (loss + own @ own / 2) / len(targets), gradient / len(targets)
        return (loss, gradient) if np.isfinite(loss + gradient.sum()) else (len(targets), 0 * start)

    limits = [(-7, 3)] + [(-6, 6)] * (len(start) - 1)
    options = {"maxfun": steps, "maxls": 4, "ftol": 1e-4, "maxcor": steps}
    return scipy.optimize.minimize(objective, start, jac=True, bounds=limits, options=options).x


def posterior(design: Design, prior: Prior, parameters: np.ndarray) -> tuple[Products, Validation]:
    """The mean, its leave-one-out residuals, and its deviation at the probes."""
    (mean, targets), covariances = _centred(design), prior(parameters[1:])[0]
    factors, probes = covariances @ design.tables.conj(), design.probes
    sides = design.tables, probes
    kernel, cross = (math.prod(map(np.matmul, t.swapaxes(1, 2), factors)) for t in sides)
    white = gram_whitener(kernel, _nugget(parameters))
    coefficients, precisions = solved(white, targets), squares(white).sum(axis=0)[:, None]
    residuals, whitened = coefficients / precisions, white @ np.conj(cross).T
    jackknife = squares(whitened.conj().T @ white) @ squares(residuals)
    # Far from all rows, leaving one out changes nothing: there the variance speaks.
    variance = np.real((probes * (covariances @ probes.conj())).sum(axis=1)).prod(axis=0)
    scales = (squares(residuals) * precisions).mean(axis=0)
    variance = np.outer(variance - squares(whitened).sum(axis=0), scales)
    factors = np.insert(factors, 0, np.eye(factors.shape[1])[0], axis=2)
    validation = Validation(residuals, np.maximum(jackknife, variance) ** 0.5)
    return Products(factors, np.concatenate([mean, coefficients])), validation


def _centred(design: Design) -> tuple[np.ndarray, np.ndarray]:
    weights = np.real(design.tables[0, :1])
    mean = weights @ design.targets / squares(weights).sum()
    return mean, design.targets - weights.T * mean


def _nugget(parameters: np.ndarray) -> float:
    """The noise's variance over the prior's."""
    return np.exp(4 * (parameters[0] - 2))


def _evidence(tables: AnyArray, targets: AnyArray, covariances: AnyArray, nugget: float) -> tuple:
    """Minus the log likelihood per output at its best scale, and its gradients."""
    xp, count = namespace(tables), len(targets)
    factors = tables.swapaxes(1, 2) @ covariances @ tables.conj()
    white = gram_whitener(kernel := factors.prod(axis=0), nugget)
    variance = squares(white @ targets).sum() / count
    loss = count / 2 * xp.log(variance) - xp.log(xp.diag(white).real).sum()
    pulls = solved(white, targets) / variance**0.5
    slope = (white.conj().T @ white - pulls @ pulls.conj().T) / 2
    slopes = (slope if kernel.dtype.kind == "c" else slope.real).conj() * kernel / or_one(factors)
    return loss, (tables @ slopes @ tables.conj().swapaxes(1, 2)).real, xp.trace(slope).real
