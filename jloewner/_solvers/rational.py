"""Rational least squares: numerator and denominator that both minimise the residual.

For noisy or scattered samples of few variables. A step costs the samples times the square of the
weights. Each divides by the last denominator, so that the linearised residual tends to the true
one (Sanathanan and Koerner 1963), in a basis that is orthonormalised anew (Hokanson 2020).
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Inexact

from .._kernels.arrays import AnyArray, epsilon_of, mixed, namespace, squares
from .._kernels.linalg import solve_upper, thin_qr, triangular_factor

# This many mixtures of the outputs settle their common denominator.
MOST_OUTPUTS = 6
# Residuals are divided by their freedom, which a sample of leverage 1 would make zero.
_LEAST_FREEDOM = 1e-4


class Ratio(NamedTuple):
    """The coefficients of both sums.

    Attributes:
        at_rows: the denominator at the samples.
        misfit: the residual of the linearised problem, which a stray pole does not disturb.
        residuals: the samples less the fit, unweighted.
        freedom: 1 less each sample's leverage, by which its residual would grow were it left out.
    """

    numerator: Inexact[AnyArray, "k outputs"]
    denominator: Inexact[AnyArray, " k"]
    at_rows: Inexact[AnyArray, " m"]
    misfit: Float[AnyArray, ""]
    residuals: Inexact[AnyArray, "m outputs"]
    freedom: Float[AnyArray, " m"]


def rational_step(
    terms: Inexact[AnyArray, "k m"],
    is_used: Bool[AnyArray, " k"],
    values: Inexact[AnyArray, "m outputs"],
    weights: Float[AnyArray, " m"],
    previous: Inexact[AnyArray, " m"],
    residuals: Inexact[AnyArray, "m outputs"],
) -> Ratio:
    """One step from the `previous` denominator at the samples. The unused terms come last.

    Under noise the iteration ends beside the least-squares fit. Given the last `residuals` in
    place of zeros, the step is Gauss-Newton's, which linearises about the fit and not the samples.
    """
    xp = namespace(terms)
    unused = xp.diag(~is_used)
    basis, triangle = thin_qr((terms * (weights / previous)).T)
    basis = basis * is_used

    # The equations for the denominator alone. Unused terms get large singular values.
    about = mixed(values - residuals, MOST_OUTPUTS)
    peak = abs(about).max()
    system = unexplained(basis, about.T[:, :, None] * basis).reshape(-1, len(terms))
    _, singular, right = xp.linalg.svd(triangular_factor(system) + 10 * peak * unused)
    singular = singular + 4 * epsilon_of(weights) * peak

    # Its solution, in the right singular vectors.
    pulls = system.conj().T @ (mixed(residuals, MOST_OUTPUTS) * weights[:, None]).T.ravel()
    is_determined = singular > singular[-1]
    newton = -(right @ pulls) * is_determined / singular**2
    # The new denominator over the old has mean 1 (Gustavsen 2006). Where the rows leave it free,
    # this keeps it near the old one; a unit norm would let it gather on a few rows.
    length = xp.linalg.norm(weights)
    means = right @ (basis.conj().T @ weights) / length
    least = means * (singular[-1] / singular) ** 2
    below = newton + least * (length - xp.vdot(means, newton)) / xp.vdot(means, least)
    misfit = xp.linalg.norm(below * singular) / length

    # Both sums in the orthonormal basis, then in the terms: the denominator is the first column.
    below = right.conj().T @ below * is_used
    above = basis.conj().T @ (values * (basis @ below)[:, None])
    both = solve_upper(triangle + unused, xp.column_stack([below, above]))
    at_rows = terms.T @ both

    by_denominator = squares(system @ (right[:-1].conj().T / singular[:-1])).sum(axis=1)
    leverage = squares(basis).sum(axis=1) + by_denominator.reshape(-1, len(values)).mean(axis=0)
    return Ratio(
        numerator=both[:, 1:],
        denominator=both[:, 0],
        at_rows=at_rows[:, 0],
        misfit=misfit,
        residuals=values - at_rows[:, 1:] / at_rows[:, :1],
        freedom=(1 - leverage).clip(_LEAST_FREEDOM),
    )


def unexplained(orthonormal: Inexact[AnyArray, "*#batch rows k"], columns: AnyArray) -> Any:
    """What no numerator can match of these columns."""
    return columns - orthonormal @ (orthonormal.conj().swapaxes(-1, -2) @ columns)
