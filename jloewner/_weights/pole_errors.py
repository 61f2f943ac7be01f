"""The error of a vector fit at frequencies that it has not seen, with the poles as unknowns too."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from .._kernels.triangular import LEAST_FREEDOM, triangular_factor
from .denominators import stacked
from .vector_fitting import PoleFit, Responses, unexplained

# A sample that is left out leaves a cell twice as wide as any that the fit has to bridge.
_EASED = 0.75


def equations(data: Responses) -> int:
    """Real equations per column: a sample at 0 has no imaginary part to fit."""
    return len(data.points) + int(np.count_nonzero(data.points))


def spent(data: Responses, fit: PoleFit) -> float:
    """The share of the equations that the fit's unknowns use up."""
    own = np.sum(fit.orthonormal[: 2 * len(data.points)] ** 2)
    return min(0.99, (own + fit.order / data.values.shape[1]) / equations(data))


def predicted_rms(data: Responses, fit: PoleFit) -> tuple[float, float]:
    """Generalised cross-validation for new samples between the old, with the poles known and not.

    Each is the noise that the residuals show, and what that noise does to the fit there.
    """
    points, weights = _probes(data, [fit])
    basis = fit.denominator.basis(points) * weights[:, None]
    reach = basis @ _inverse_factor(fit)
    spread = with_known_poles = np.mean(np.sum(np.abs(reach) ** 2, axis=1))
    if fit.order:
        fitted, upper = _fitted(data, fit), fit.orthonormal[: 2 * len(data.points)]
        there = reach @ (upper.T @ stacked(fitted * data.weights[:, None])) / weights[:, None]
        _, inverse = _pole_system(data, fit)
        at_samples, at_probes = fit.basis @ inverse, basis @ inverse
        for own, other in zip(fitted.T, there.T, strict=True):
            refitted = reach @ (upper.T @ stacked(own[:, None] * at_samples))
            moved = other[:, None] * at_probes - refitted
            spread = spread + np.sum(np.abs(moved) ** 2) / there.size
    noise = fit.rms / np.sqrt(1 - spent(data, fit))
    return float(noise * np.sqrt(1 + with_known_poles / 2)), float(noise * np.sqrt(1 + spread / 2))


def largest_error(
    responses: Responses, data: Responses, fit: PoleFit, rivals: Sequence[PoleFit] = ()
) -> float:
    """The largest weighted error in any of `responses`, which `data` is the compressed form of.

    Two estimates each err on the high side, so the lesser counts: the error at samples left out,
    and the distance between the samples from the fits of neighbouring orders.
    """
    count, sides = len(data.points), stacked(responses.values * data.weights[:, None])
    upper = fit.orthonormal[: 2 * count]
    residuals = np.hypot(*np.split(sides - upper @ (upper.T @ sides), 2)).max(axis=1)
    # A resonance that a rival has and this fit lacks counts only if the samples bear it out.
    better = [rival for rival in rivals if 10 * max(rival.rms, 10 * data.epsilon) < fit.rms]
    points, weights = _probes(data, [fit, *better])

    def between(each: PoleFit) -> np.ndarray:
        coordinates = _inverse_factor(each) @ (each.orthonormal[: 2 * count].T @ sides)
        return each.denominator.basis(points) * weights[:, None] @ coordinates

    own = between(fit)
    left_out = ((residuals + 1e-300) * _growth_if_left_out(data, fit) ** _EASED).max()
    shares = (_own_share(fit.rms / max(rival.rms, 1e-300), left_out < np.inf) for rival in rivals)
    gaps = (np.abs(own - between(rival)).max() for rival in rivals)
    distance = max((gap * share for gap, share in zip(gaps, shares, strict=True)), default=np.inf)
    return float(max(residuals.max() / (1 - spent(data, fit)), min(distance, left_out)))


def _own_share(ratio: float, is_checked: bool) -> float:
    """The distance from a fit with far larger residuals is mostly that fit's own error.

    Unless every sample `is_checked` by the others, only a fall by half the digits shows that.
    """
    return min(1, max(3 * ratio**0.5, 0 if is_checked else min(1, 1e8 * ratio) ** 2))


def _growth_if_left_out(data: Responses, fit: PoleFit) -> Float[np.ndarray, " m"]:
    """Of each frequency's residual, were all its equations left out. The ends never are.

    It is infinite for a sample that is met whatever it is, whose residual is only rounding.
    """
    count, columns = data.values.shape
    own = fit.orthonormal[: 2 * count].reshape(2, count, -1).swapaxes(0, 1)
    leverage = np.kron(np.eye(columns)[None], own @ own.swapaxes(1, 2))
    if fit.order:
        system, inverse = _pole_system(data, fit)
        shared = (system[:, : 2 * count] @ inverse).reshape(2 * columns, count, -1).swapaxes(0, 1)
        leverage += shared @ shared.swapaxes(1, 2)
    freedom, directions = np.linalg.eigh(np.eye(2 * columns) - leverage)
    residuals = np.stack([np.real(fit.residuals), np.imag(fit.residuals)], axis=2)
    parts = np.abs(residuals.reshape(count, 1, -1) @ directions)[:, 0] + 1e-100
    growth = np.linalg.norm(parts / freedom.clip(LEAST_FREEDOM), axis=1) / np.linalg.norm(
        parts, axis=1
    )
    growth[freedom[:, 0] < LEAST_FREEDOM] = np.inf
    growth[[0, -1]] = 1
    return growth


def _pole_system(data: Responses, fit: PoleFit) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' derivative in the denominator, and the inverse of its triangular factor."""
    system, identity = unexplained(fit, _fitted(data, fit)), np.eye(fit.order + 1)
    # Beyond a change by its own size the denominator is not linear. A constant moves no pole.
    rows = np.vstack([*system, max(fit.rms, data.epsilon) * identity, fit.denominator.one])
    return system, scipy.linalg.solve_triangular(triangular_factor(rows), identity)


def _fitted(data: Responses, fit: PoleFit) -> Complex[np.ndarray, "m columns"]:
    return data.values - fit.residuals / data.weights[:, None]


def _inverse_factor(fit: PoleFit) -> Float[np.ndarray, "k k"]:
    """The rows of the ridge hold it."""
    return fit.orthonormal[-fit.order - 1 :] / fit.ridge


def _probes(data: Responses, fits: Sequence[PoleFit]) -> tuple[np.ndarray, np.ndarray]:
    """Points between the samples, with the fits' resonances, and the weights there."""
    heights = np.imag(data.points)
    between = (heights[:-1, None] + np.diff(heights)[:, None] * [0.25, 0.75]).ravel()
    peaks = np.concatenate([np.imag(fit.denominator.poles) for fit in fits])
    between = np.append(between, peaks[(heights[0] <= peaks) & (peaks <= heights[-1])])
    between = between if len(between) else heights
    return 1j * between, 1 / np.interp(between, heights, 1 / data.weights)
