"""The numerator for moving poles, polynomial in the parameters, and the barycentric form."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float
from numpy.polynomial.chebyshev import chebpts2

from .._kernels.basis import polynomial_weights
from .._kernels.contraction import outer_product
from .._kernels.triangular import triangular_factor
from .denominators import stacked
from .moving_poles import MovingPoles, Sweeps, chebyshev_terms, numerator_bases
from .vector_fitting import ridge_for

# Each degree that is tried factors a dense matrix of this many columns.
_MOST_UNKNOWNS = 1500
# A higher degree must lower the cross-validated residual to this share.
_PROGRESS = 0.99


class Fraction(NamedTuple):
    """A Chebyshev series of coordinates in `poles.whole()`, over `poles.factor`."""

    poles: MovingPoles
    degrees: tuple[int, ...]
    numerator: Float[np.ndarray, "terms k outputs"]
    rms: float

    def __call__(
        self, points: np.ndarray, parameters: np.ndarray
    ) -> Complex[np.ndarray, "lines m outputs"]:
        coordinates = np.tensordot(chebyshev_terms(parameters, self.degrees), self.numerator, 1)
        factor = self.poles.factor(points, parameters)
        return self.poles.whole().basis(points) @ coordinates / factor[..., None]

    def barycentric(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Nodes, weights and values, in the scaled variables."""
        whole = self.poles.whole()
        axes = [chebpts2(degree + 1) if degree else np.zeros(1) for degree in self.degrees]
        shape = (len(whole.nodes), *map(len, axes))
        parameters = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        weights = outer_product([whole.weights, *map(polynomial_weights, axes)])
        weights = weights * self.poles.factor(whole.nodes, parameters).T.reshape(shape)
        values = self(whole.nodes, parameters).swapaxes(0, 1).reshape(*shape, -1)
        symmetric = ((each + each[::-1].conj()) / 2 for each in (weights, values))
        return [whole.nodes, *axes], next(symmetric), next(symmetric)


class NumeratorProblem:
    """The least-squares problem, with each line's equations reduced to as many as unknowns."""

    def __init__(self, data: Sweeps, poles: MovingPoles) -> None:
        factor, bases = numerator_bases(data, poles)
        sides = stacked(data.values * data.weights[..., None])
        orthonormal, self.factors = np.linalg.qr(bases)
        self.sides = orthonormal.swapaxes(1, 2) @ sides
        self.rest = np.sum((sides - orthonormal @ self.sides) ** 2)
        self.data, self.poles = data, poles
        self.ridge = ridge_for(poles.rms) / np.abs(factor).max()

    def solved(self, degrees: Sequence[int]) -> Fraction:
        terms, outputs = chebyshev_terms(self.data.parameters, degrees), self.sides.shape[2]
        count = terms.shape[1] * self.factors.shape[2]
        system = (terms[:, None, :, None] * self.factors[:, :, None, :]).reshape(-1, count)
        rows = np.hstack([system, self.sides.reshape(-1, outputs)])
        factor = triangular_factor(np.vstack([rows, self.ridge * np.eye(count, count + outputs)]))
        solution = scipy.linalg.solve_triangular(factor[:count, :count], factor[:count, count:])
        squares = self.rest + np.sum((system @ solution - rows[:, count:]) ** 2)
        spent = (count * outputs + self.poles.coefficients.size) / (2 * self.data.values.size)
        rms = np.sqrt(squares / self.data.values.size) / max(1 - spent, 1e-3)
        numerator = solution.reshape(terms.shape[1], -1, outputs)
        return Fraction(self.poles, tuple(degrees), numerator, float(rms))

    def best(self, most_degrees: Sequence[int], enough: float) -> Fraction:
        """Raise the degrees from the denominator's while generalised cross-validation gains."""
        best, steps = self.solved(self.poles.degrees), np.eye(len(most_degrees), dtype=int)
        floor = max(enough, 10 * self.data.epsilon)
        has_gained = True
        while has_gained:
            has_gained = False
            for step in steps:
                # An even or odd function gains nothing from every other degree.
                for degrees in (best.degrees + step, best.degrees + 2 * step):
                    count = math.prod(degrees + 1) * self.factors.shape[2]
                    if best.rms < floor or count > _MOST_UNKNOWNS or (degrees > most_degrees).any():
                        break
                    if (found := self.solved(degrees.tolist())).rms < _PROGRESS * best.rms:
                        best, has_gained = found, True
                        break
        return best
