"""Poles common to many frequency responses, by relaxed vector fitting (Gustavsen 2006)."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from .._kernels.triangular import triangular_factor
from .denominators import Denominator, Poles, admissible, stacked

# Mixtures enough to show every pole, and fewer of long responses: each costs a factorisation.
_COLUMNS = (4, 16)
_MOST_NUMBERS = 12_000
# Node values are expected to stay within this many peaks of the samples. Without that prior, a
# fit of a narrow band buys its last digit with huge values outside it.
_EXPECTED_SIZE = 100
_ROUNDING = 1e-15
# Poles that have not settled by then go on moving at the next order.
_STEPS = 6


class Responses(NamedTuple):
    """Samples at frequencies from 0 to 1, ascending, with peaks of about 1.

    Attributes:
        weights: what each row's errors count for.
        epsilon: the rounding unit of the model to be made.
        reflect: whether unstable poles are moved to their mirror images.
    """

    points: Complex[np.ndarray, " m"]
    values: Complex[np.ndarray, "m columns"]
    weights: Float[np.ndarray, " m"]
    epsilon: float
    reflect: bool = True

    def rows(self, kept: np.ndarray) -> "Responses":
        return self._replace(
            points=self.points[kept], values=self.values[kept], weights=self.weights[kept]
        )

    def compressed(self) -> "Responses":
        """Few real mixtures of the columns, with the same poles and the same mean square."""
        count = self.values.shape[1]
        if count == 1:
            return self
        weighted = stacked(self.values * self.weights[:, None])
        most = np.clip(_MOST_NUMBERS // len(self.points), *_COLUMNS)
        _, singular, right = np.linalg.svd(weighted, full_matrices=False)
        rank = np.clip(np.count_nonzero(singular > _ROUNDING * singular[0]), 1, most)
        return self._replace(values=self.values @ right[:rank].T * (rank / count) ** 0.5)


class PoleFit(NamedTuple):
    """A denominator, and the weighted residuals of the best fit with it."""

    denominator: Denominator
    ridge: float
    residuals: Complex[np.ndarray, "m columns"]
    orthonormal: Float[np.ndarray, "equations k"]
    basis: Complex[np.ndarray, "m k"]

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(np.abs(self.residuals) ** 2)))

    @property
    def order(self) -> int:
        return len(self.denominator.poles)


def ridge_for(rms: float) -> float:
    return max(rms, _ROUNDING) / _EXPECTED_SIZE


def with_poles(data: Responses, poles: Poles, ridge: float) -> PoleFit:
    denominator = Denominator(admissible(poles, data.epsilon, data.reflect))
    basis = denominator.basis(data.points) * data.weights[:, None]
    system = np.vstack([stacked(basis), ridge * np.eye(basis.shape[1])])
    orthonormal = np.asarray(scipy.linalg.qr(system, mode="economic", check_finite=False)[0])
    upper, sides = orthonormal[: 2 * len(basis)], stacked(data.values * data.weights[:, None])
    real, imaginary = np.split(sides - upper @ (upper.T @ sides), 2)
    return PoleFit(denominator, ridge, real + 1j * imaginary, orthonormal, basis)


def unexplained(fit: PoleFit, values: np.ndarray) -> Float[np.ndarray, "columns equations k"]:
    """What no numerator can match of each column times each basis function."""
    products = stacked(values.T[:, :, None] * fit.basis)
    result = -fit.orthonormal @ (fit.orthonormal[: products.shape[1]].T @ products)
    result[:, : products.shape[1]] += products
    return result


def relocated(data: Responses, fit: PoleFit, steps: int = _STEPS) -> PoleFit:
    """The best of a few steps. Each finds a factor that makes the samples fit the present poles,
    and takes its zeros as the next."""
    best = fit
    for _ in range(steps if fit.order else 0):
        one, ridge = fit.denominator.one, ridge_for(min(fit.rms, best.rms))
        system = unexplained(fit, data.values).reshape(-1, len(one))
        mean = np.real(fit.basis).T @ data.weights
        change = least_change(system, system @ one, mean[:, None], ridge)
        fit = with_poles(data, fit.denominator.zeros(one + change), ridge)
        has_settled = abs(fit.rms - best.rms) < 0.01 * best.rms
        best = fit if fit.rms < best.rms else best
        if has_settled:
            break
    return best


def least_change(
    system: np.ndarray, residual: np.ndarray, means: np.ndarray, damping: float
) -> np.ndarray:
    """The change, orthogonal to `means`, that minimises `|residual + system @ change|`, damped."""
    free = np.linalg.qr(means, "complete")[0][:, means.shape[1] :]
    factor = triangular_factor(np.column_stack([system, residual]))
    damped = np.vstack([factor[:, :-1] @ free, damping * np.eye(free.shape[1])])
    sides = np.append(-factor[:, -1], np.zeros(free.shape[1]))
    factor = triangular_factor(np.column_stack([damped, sides]))[: free.shape[1]]
    return free @ scipy.linalg.solve_triangular(factor[:, :-1], factor[:, -1])


def node_values(data: Responses, fit: PoleFit) -> Complex[np.ndarray, "k columns"]:
    """The node values that fit these responses best, with the poles of `fit`."""
    own = with_poles(data._replace(values=data.values[:, :1]), fit.denominator.poles, fit.ridge)
    upper, inverse = np.split(own.orthonormal, [2 * len(data.points)])
    projected = upper.T @ stacked(data.values * data.weights[:, None])
    # The product with the inverse factor would lose the digits that substitution keeps.
    factor = np.triu(upper.T @ stacked(own.basis) + own.ridge * inverse.T)
    return own.denominator.to_values @ scipy.linalg.solve_triangular(factor, projected)
