"""Rational least squares at given nodes, by the iteration of Sanathanan and Koerner.

The basis is orthonormalised anew under each weighting, as in Hokanson, "Multivariate rational
approximation using a stabilized Sanathanan-Koerner iteration" (2020).
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Inexact

from ..._kernels.arrays import AnyArray, matmul, namespace
from ..._kernels.placement import padded_to
from .design import Design, adjoint, root_mean_square, rounding, squares
from .nodes import cauchy_terms
from .ranges import Columns

# This many combinations of the outputs settle their common denominator.
_MOST_OUTPUTS = 6


class Ratio(NamedTuple):
    """A barycentric fit, with both sums' coefficients flattened over the node grid.

    Attributes:
        misfit: the error of the linearised problem, which a stray pole does not disturb.
        score: the leave-one-out error.
        at_rows: the denominator at the rows.
    """

    nodes: Columns
    numerator: Inexact[np.ndarray, "weights outputs"]
    denominator: Inexact[np.ndarray, " weights"]
    misfit: float
    score: float
    residuals: Inexact[np.ndarray, "m outputs"]
    at_rows: Inexact[np.ndarray, " m"]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.nodes)

    def below(self, columns: Columns) -> Inexact[np.ndarray, " m"]:
        return self.denominator @ cauchy_terms(self.nodes, columns)

    def at(self, columns: Columns) -> Inexact[np.ndarray, "m outputs"]:
        terms = cauchy_terms(self.nodes, columns)
        return (self.numerator.T @ terms / (self.denominator @ terms)).T


def reweighted(
    design: Design, nodes: Columns, at_rows: np.ndarray, steps: int, polish: bool = False
) -> Ratio:
    """The best of `steps` fits, starting from a denominator with these values at the rows.

    Under noise the iteration ends beside the least-squares fit. With `polish`, steps after the
    first are Gauss-Newton's, which differ only in linearising about the fit, not the samples.
    """
    count, outputs = math.prod(len(axis) for axis in nodes), design.values.shape[1]
    if outputs > _MOST_OUTPUTS:
        mixing = np.linalg.svd(design.targets, full_matrices=False)[2][:_MOST_OUTPUTS].conj().T
    else:
        mixing = np.eye(outputs)
    size, fits = design.padded(count), []
    terms, used = (
        padded_to(cauchy_terms(nodes, design.columns), size),
        padded_to(np.ones(count), size),
    )
    misses = np.zeros_like(design.values)
    for _ in range(steps):
        arrays = terms, used, design.weights, at_rows / np.abs(at_rows).max(), design.values
        mixed = (design.values - misses) @ mixing, misses @ mixing
        try:
            above, below, at_rows, misfit, errors, slack = design.run(_step, *arrays, *mixed)
        except np.linalg.LinAlgError:
            break
        residuals, misses = errors * design.weights[:, None], errors if polish else misses
        at_rows = np.where(at_rows == 0, 1e-16 * np.abs(at_rows).max(), at_rows)
        score = root_mean_square(residuals / slack[:, None])
        misfit = float(misfit) / max(0.1, 1 - 2 * count / design.count)
        fits.append(Ratio(nodes, above[:count], below[:count], misfit, score, residuals, at_rows))
        is_settled = len(fits) > 1 and not polish and abs(score / fits[-2].score - 1) < 0.02
        if is_settled or not design.floor < score < np.inf:
            break
    if not fits:
        nothing = np.full((count, outputs), np.nan)
        return Ratio(nodes, nothing, nothing[:, 0], np.inf, np.inf, design.targets, at_rows)
    return min(fits, key=lambda fit: root_mean_square(fit.residuals) if polish else fit.score)


def _step(
    terms: Inexact[AnyArray, "weights m"],
    used: AnyArray,
    weights: AnyArray,
    previous: AnyArray,
    values: Inexact[AnyArray, "m outputs"],
    leading: Inexact[AnyArray, "m few"],
    misses: Inexact[AnyArray, "m few"],
) -> tuple[AnyArray, ...]:
    """`leading` are the outputs to linearise about, and `misses` what they lack of the samples."""
    xp, dtype = namespace(terms), terms.dtype
    basis, triangle = _qr((terms * (weights / previous)[None]).T)
    basis, unused = basis * used[None], xp.diag(1 - used)
    loewner = leading.T[:, :, None] * basis[None]
    loewner = loewner - matmul(basis[None], matmul(adjoint(basis)[None], loewner))
    loewner = loewner.reshape(-1, len(terms))
    large = xp.abs(leading).max().astype(dtype) * 10
    _, singular, right = xp.linalg.svd(xp.linalg.qr(loewner, mode="r") + large * unused)
    # The new denominator over the old has mean 1 (Gustavsen 2006). Where the rows leave it free,
    # this keeps it near the old one; a unit norm would let it gather on a few rows.
    means = matmul(right, matmul(adjoint(basis), weights)) / xp.linalg.norm(weights).astype(dtype)
    singular = singular + 4 * rounding(terms) * xp.abs(leading).max()
    pulls = matmul(right, matmul(adjoint(loewner), (misses * weights[:, None]).T.ravel()))
    newton = -pulls * ((singular > singular[-1]) / singular**2).astype(dtype)
    below = means * ((singular[-1] / singular) ** 2).astype(dtype)
    below = (
        newton
        + below
        * (xp.linalg.norm(weights).astype(dtype) - (means.conj() * newton).sum())
        / (means.conj() * below).sum()
    )
    misfit = xp.linalg.norm(below * singular.astype(dtype)) / xp.linalg.norm(weights)
    below = matmul(adjoint(right), below) * used
    above = matmul(adjoint(basis), values * matmul(basis, below)[:, None])
    solve = scipy.linalg.solve_triangular if xp is np else jax.scipy.linalg.solve_triangular
    both = solve(triangle + unused, xp.column_stack([below, above]), check_finite=False)
    at_rows = matmul(terms.T, both)
    # Each row's leverage, through the numerator and through the denominator.
    directions = adjoint(right[:-1]) / singular[None, :-1].astype(dtype)
    moved = squares(matmul(loewner, directions)).sum(axis=1).reshape(-1, len(values)).mean(axis=0)
    slack = xp.maximum(1 - squares(basis).sum(axis=1) - moved, 1e-4)
    errors = values - at_rows[:, 1:] / at_rows[:, :1]
    return both[:, 1:], both[:, 0], at_rows[:, 0], misfit, errors, slack


def _qr(matrix: AnyArray) -> AnyArray:
    if namespace(matrix) is np:
        return scipy.linalg.qr(matrix, mode="economic", check_finite=False)
    return namespace(matrix).linalg.qr(matrix)
