"""Rational least squares: numerator and denominator that both minimise the residual.

For noisy or scattered samples of few variables. A step costs the samples times the square of the
weights. Each divides by the last denominator, so that the linearised residual tends to the true
one (Sanathanan and Koerner 1963), in a basis that is orthonormalised anew (Hokanson 2020).
Traced, the steps are differentiated as they were taken.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Inexact, Int

from .._kernels import arrays
from .._kernels.arrays import AnyArray, constant, epsilon_of, mixed, namespace, or_one, squares
from .._kernels.linalg import damped_qr, solve_upper
from .aaa import price_of

# This many mixtures of the outputs settle their common denominator.
MOST_OUTPUTS = 6
# Residuals are divided by their freedom, which a sample of leverage 1 would make zero.
_LEAST_FREEDOM = 1e-4
# In roundings: the equations say nothing of a denominator's part that they shrink below this.
_LEAST_DAMPING = 4
# So many steps of each kind reach the statistical limit.
_STEPS = 4
_NEWTON_STEPS = 2
# Berrut's denominator knows nothing of the samples. With fewer steps from it, one fit in ten of
# conjugate samples ends with a mode missing.
_STEPS_FROM_BERRUT = 8
# A damping that holds the denominator where it is, for samples of about 1.
_RIGID = 1e6
# After a step into a pole, the damping is this many times the misfit, or what it was.
_CAUTION = 10


class Ratio(NamedTuple):
    """The coefficients of both sums.

    Attributes:
        at_rows: the denominator at the samples.
        misfit: the residual of the linearised problem, which a stray pole does not disturb.
        residuals: the samples less the fit, unweighted.
        score: the weighted RMS error at samples that are left out, one at a time.
        freedom: 1 less each sample's leverage, by which its residual would grow were it left out.
    """

    numerator: Inexact[AnyArray, "k outputs"]
    denominator: Inexact[AnyArray, " k"]
    at_rows: Inexact[AnyArray, " m"]
    misfit: Float[AnyArray, ""]
    residuals: Inexact[AnyArray, "m outputs"]
    score: Float[AnyArray, ""]
    freedom: Float[AnyArray, " m"]


class _Iteration(NamedTuple):
    """After `taken` steps: the fit to go on from, the best one, and the next step's damping."""

    taken: Int[AnyArray, ""]
    last: Ratio
    best: Ratio
    damping: Float[AnyArray, ""]


def rational_fit(
    terms: Inexact[AnyArray, "k m"],
    is_used: Bool[AnyArray, " k"],
    values: Inexact[AnyArray, "m outputs"],
    weights: Float[AnyArray, " m"],
    start: Inexact[AnyArray, " m"],
    *,
    steps: int = _STEPS,
    newton_steps: int = _NEWTON_STEPS,
    floor: float = 0.0,
    price: Callable[[Inexact[AnyArray, " k"]], Any] | None = None,
) -> Ratio:
    """The fit of the lowest score, from the denominator that is `start` at the samples.

    A weight of zero leaves a sample out. Start from a denominator without poles: noise then holds
    surplus poles away from the samples.

    Args:
        steps, newton_steps: Sanathanan and Koerner's, and then Gauss-Newton's.
        floor: a score that ends the steps.
        price: a factor on the score, from the denominator's coefficients: above 1 for a pole. With
            it, the fit at `start` itself competes. A step into a pole that is not worth its price
            is taken again with damping, as by Levenberg and Marquardt.
    """
    xp = namespace(terms, values, weights)
    weights = constant(weights)
    if price:
        steps += 1

    def goes_on(state: _Iteration) -> AnyArray:
        return (state.taken == 0) | ((floor < state.last.score) & (state.last.score < xp.inf))

    def step(state: _Iteration) -> _Iteration:
        residuals = xp.where(state.taken < steps, 0, state.last.residuals)
        ratio = _step(
            terms, is_used, values, weights, state.last.at_rows, residuals, damping=state.damping
        )
        factor = price(constant(ratio.denominator)) if price else 1
        ratio = ratio._replace(score=ratio.score * factor)
        is_best = (state.taken == 0) | (ratio.score < state.best.score)
        is_taken = is_best | (factor == 1)
        less = xp.where(state.taken == 0, 0, state.damping / 2)
        more = _CAUTION * xp.maximum(state.damping, ratio.misfit)
        return _Iteration(
            taken=state.taken + 1,
            last=arrays.chosen(is_taken, ratio, state.last),
            best=arrays.chosen(is_best, ratio, state.best),
            damping=xp.where(is_taken, less, more),
        )

    dtype = xp.result_type(terms, values, start)
    blank = Ratio(
        numerator=xp.zeros((len(terms), values.shape[1]), dtype),
        denominator=xp.zeros(len(terms), dtype),
        at_rows=start.astype(dtype),
        misfit=xp.zeros((), weights.dtype),
        residuals=xp.zeros(values.shape, dtype),
        score=xp.zeros((), weights.dtype),
        freedom=xp.zeros_like(weights),
    )
    damping = xp.full((), _RIGID if price else 0, weights.dtype)
    first = _Iteration(taken=xp.zeros((), int), last=blank, best=blank, damping=damping)
    return arrays.loop_at_most(steps + newton_steps, goes_on, step, first).best


def barycentric_fit(
    basis: Inexact[AnyArray, "k m"],
    signs: Int[AnyArray, " k"],
    values: Inexact[AnyArray, "m outputs"],
    weights: Float[AnyArray, " m"],
) -> Ratio:
    """`rational_fit` from Berrut's weights, the `signs`, which have no pole and are 0 if unused."""

    def price(below: AnyArray) -> AnyArray:
        return price_of(below, basis, signs, is_present=weights > 0)

    is_complex = "c" in (basis.dtype.kind, values.dtype.kind)
    return rational_fit(
        basis,
        signs != 0,
        values,
        weights,
        start=signs @ basis,
        steps=_STEPS_FROM_BERRUT,
        price=None if is_complex else price,
    )


def _step(
    terms: Inexact[AnyArray, "k m"],
    is_used: Bool[AnyArray, " k"],
    values: Inexact[AnyArray, "m outputs"],
    weights: Float[AnyArray, " m"],
    previous: Inexact[AnyArray, " m"],
    residuals: Inexact[AnyArray, "m outputs"],
    *,
    damping: Float[AnyArray, ""],
) -> Ratio:
    """One step from the `previous` denominator at the samples.

    Under noise the iteration ends beside the least-squares fit. Given the last `residuals` in
    place of zeros, the step is Gauss-Newton's, which linearises about the fit and not the samples.
    """
    xp = namespace(terms, values)
    least = epsilon_of(weights) * abs(constant(previous)).max()
    previous = xp.where(abs(previous) > least, previous, least)
    basis, triangle = damped_qr((terms * (weights / previous)).T * is_used)

    # The equations for the denominator alone.
    about = mixed(values - residuals, MOST_OUTPUTS)
    peak = or_one(abs(constant(about)).max())
    system = unexplained(basis, about.T[:, :, None] * basis).reshape(-1, len(terms)) / peak
    misses = (mixed(residuals, MOST_OUTPUTS) * weights[:, None]).T.ravel() / peak
    # The new denominator over the old has mean 1 (Gustavsen 2006). Where the rows leave it free,
    # this keeps it near the old one; a unit norm would let it gather on a few rows.
    length = or_one(xp.linalg.norm(weights))
    mean = weights @ basis / length
    damping = xp.where(is_used, damping / peak + _LEAST_DAMPING * epsilon_of(weights), 1)
    equations, factor = damped_qr(xp.concatenate([mean[None], system]), damping)
    below = solve_upper(factor, equations.conj().T @ xp.append(length, -misses))
    misfit = peak * xp.linalg.norm(constant(system @ below)) / abs(constant(mean @ below))

    # Both sums in the orthonormal basis, then in the terms: the denominator is the first column.
    above = basis.conj().T @ (values * (basis @ below)[:, None])
    both = solve_upper(triangle, xp.column_stack([below, above])) * is_used[:, None]
    at_rows = terms.T @ both

    by_denominator = squares(equations[1:]).sum(axis=1).reshape(-1, len(values)).mean(axis=0)
    leverage = squares(basis).sum(axis=1) + by_denominator
    freedom = constant(1 - leverage).clip(_LEAST_FREEDOM)
    residuals = values - at_rows[:, 1:] / or_one(at_rows[:, :1])
    score = xp.sqrt(squares(constant(residuals) * (weights / freedom)[:, None]).mean())
    return Ratio(
        numerator=both[:, 1:],
        denominator=both[:, 0],
        at_rows=at_rows[:, 0],
        misfit=misfit,
        residuals=residuals,
        score=xp.fmin(score, xp.inf),
        freedom=freedom,
    )


def unexplained(orthonormal: Inexact[AnyArray, "*#batch rows k"], columns: AnyArray) -> Any:
    """What no numerator can match of these columns."""
    return columns - orthonormal @ (orthonormal.conj().swapaxes(-1, -2) @ columns)
