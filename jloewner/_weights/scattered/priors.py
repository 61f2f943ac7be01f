"""Covariances of each variable's coefficients, from parameters that are standard normal.

The constants say what is usual, and how far a fit may stray from that. All are logarithms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Covariances = Float[np.ndarray, "n size size"]
PullBack = Callable[[Covariances], np.ndarray]

# The lowest degrees may each stray from the trend, as those of an even or odd function do.
_FREE_DEGREES = 6
# Keeps a product over many variables from overflowing.
_LARGEST_LOG_VARIANCE = 8.0


class Prior(NamedTuple):
    """`covariances` also gives the map from a gradient in them to one in the parameters."""

    parameters: int
    covariances: Callable[[np.ndarray], tuple[Covariances, PullBack]]


def decaying_prior(sizes: Int[np.ndarray, " n"]) -> Prior:
    """Independent coefficients whose variance falls with the degree: best for analytic functions.

    The fall may be algebraic, geometric or factorial; each variable has its own height and rate.
    """
    count, size = len(sizes), sizes.max()
    degree = np.arange(1, size)
    shapes = np.array([degree**0, degree - 1, np.log(degree), (degree - 1) * np.log(degree)])
    shared = shapes * np.array([[3.0], [1.0], [2.0], [0.2]])
    own = np.concatenate([shared[:2], 0.7 * np.eye(size - 1)[:_FREE_DEGREES]])
    # The more variables, the less each does, and the lower the degrees that rows can show.
    usual = -1 - np.log(count) - (degree - 1) * min(2.0, 0.4 * count) - np.log(degree)

    def covariances(parameters: np.ndarray) -> tuple[Covariances, PullBack]:
        logarithms = usual + parameters[:4] @ shared + parameters[4:].reshape(count, len(own)) @ own
        variances = np.exp(logarithms.clip(-70, _LARGEST_LOG_VARIANCE)) * (degree < sizes[:, None])

        def pull_back(gradient: Covariances) -> np.ndarray:
            slopes = np.einsum("dkk->dk", gradient)[:, 1:] * variances
            slopes *= logarithms < _LARGEST_LOG_VARIANCE
            return np.concatenate([shared @ slopes.sum(axis=0), (slopes @ own.T).ravel()])

        return np.column_stack([np.ones(count), variances])[:, :, None] * np.eye(size), pull_back

    return Prior(4 + count * len(own), covariances)


def stationary_prior(sizes: Int[np.ndarray, " n"]) -> Prior:
    """A constant plus a rational quadratic covariance: best for bumps and waves.

    Each variable has its own height and length. The tail, from heavy to Gaussian, is shared.
    """
    count, size = len(sizes), sizes.max()
    points, weights = np.polynomial.legendre.leggauss(2 * size)
    legendre = np.polynomial.legendre.legvander(points, size - 1) * np.sqrt(2 * np.arange(size) + 1)
    project = (legendre * weights[:, None] / 2).T * (np.arange(size) < sizes[:, None])[:, :, None]
    distances = (points[:, None] - points) ** 2
    shared_and_own = np.column_stack([np.ones(count), np.eye(count)])

    def covariances(parameters: np.ndarray) -> tuple[Covariances, PullBack]:
        tail = np.exp(2 + 2 * parameters[0])
        rates, heights = (parameters[1:].reshape(2, -1) @ shared_and_own.T)[:, :, None, None]
        scaled = np.exp(1.5 * rates) * 4 / count * distances / tail
        height = 1 / (1 + np.exp(-2 * heights))
        bump = height * np.exp(-tail * np.log1p(scaled))

        def pull_back(gradient: Covariances) -> np.ndarray:
            slope = project.swapaxes(1, 2) @ gradient @ project
            by_rate = -(slope * bump * tail * scaled / (1 + scaled)).sum(axis=(1, 2))
            by_tail = -(slope * bump * tail * np.log1p(scaled)).sum() - by_rate.sum()
            by_height = (slope * (bump - height) * (1 - height)).sum(axis=(1, 2))
            by_variable = np.array([1.5 * by_rate, 2 * by_height]) @ shared_and_own
            return np.append(2 * by_tail, by_variable)

        return project @ (1 - height + bump) @ project.swapaxes(1, 2), pull_back

    return Prior(3 + 2 * count, covariances)
