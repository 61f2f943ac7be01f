"""Low-rank regression: a sum of few products of functions of one variable, for one output.

For formulas of physics, which are often close to one product. The factors are found by
Levenberg-Marquardt under a Gaussian prior, with geodesic acceleration (Transtrum and Sethna
2012). A step costs the rows times the square of the unknowns, and a rank takes dozens.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from .._kernels.arrays import rms, squares
from .products import Products
from .regression import Design, Validation, gram_whitener, solved

# With more noise than this in view, relative to the values' mean square, the prior flattens all.
_MOST_NOISE = 1e-3
_RANKS = (1, 2, 3, 4, 6, 8)
# A step costs the square of their number for each row.
_MOST_UNKNOWNS = 512
# A fit that all but interpolates has no linearised leave-one-out error to speak of.
_MOST_MEAN_LEVERAGE = 0.85
# Levenberg-Marquardt ends after this many steps, or this many in a row that gain little.
_MOST_STEPS = 60
_MOST_SLOW_STEPS = 3


class _FactorProblem(NamedTuple):
    """What the fits of all ranks share. A factor's coefficients are those of `functions`.

    Attributes:
        owner: the variable that each function belongs to.
        centre: the prior's mean.
        floor: the error under which a fit is exact.
    """

    functions: Inexact[np.ndarray, "functions m"]
    owner: Int[np.ndarray, " functions"]
    centre: Float[np.ndarray, " functions"]
    targets: Inexact[np.ndarray, " m"]
    floor: float


def low_rank_fits(
    design: Design, variances: Float[np.ndarray, "n size"], rival: float
) -> Iterator[tuple[Products, Validation]]:
    """Of rising rank. `variances` is how the coefficients of a full expansion fall from 1."""
    scale = rms(design.targets)
    targets = design.targets[:, 0] / scale
    random = np.random.default_rng(design.seed)
    # A few terms leave room for far finer detail than a fit with the RMS error `rival` sees.
    least_variance = 1e-4 * min((rival / scale) ** 2, 1e-4)
    owner, degree = np.nonzero(variances > least_variance)
    deviations = variances[owner, degree, None].clip(max=1) ** 0.375
    functions = design.tables[owner, degree] * deviations
    probes = design.probes[owner, degree] * deviations
    # A prior mean of zero would make a product of zeros a trap.
    centre = np.where((degree == 0) & (owner > 0), 1.0, 0.0)
    problem = _FactorProblem(
        functions=functions, owner=owner, centre=centre, targets=targets, floor=design.floor
    )

    factors = centre[None].astype(np.result_type(functions, targets))
    factors[0, 0] = np.sign(targets.sum()) or 1
    noise = _MOST_NOISE
    for rank in _RANKS:
        if rank * len(owner) > min(_MOST_UNKNOWNS, 3 * len(targets)):
            return
        new = centre + random.standard_normal((rank - len(factors), len(owner))) / 3
        new[:, 0] = 1
        # The first variable's factor makes a new product start at the size of the noise.
        new = new * np.where(owner == 0, noise**0.5, 1)
        factors, noise = _minimised(problem, np.concatenate([factors, new]), noise / 100)
        validation = _leave_one_out(problem, factors, probes, noise=noise, scale=scale)
        if validation is None:
            return
        terms = np.zeros((*variances.shape, rank), factors.dtype)
        terms[owner, degree] = factors.T * deviations
        yield Products(terms, np.full((rank, 1), scale)), validation


def _leave_one_out(
    problem: _FactorProblem,
    factors: Inexact[np.ndarray, "rank functions"],
    probes: Inexact[np.ndarray, "functions probes"],
    *,
    noise: float,
    scale: float,
) -> Validation | None:
    """From the linearised fit, in the values' own `scale`. None if it all but interpolates."""
    values, jacobian = _linearised(problem.functions, problem.owner, factors)
    white = gram_whitener(jacobian @ jacobian.conj().T, noise)
    whitened = white @ jacobian
    leverages = squares(whitened).sum(axis=0)
    if not leverages.mean() <= _MOST_MEAN_LEVERAGE:
        return None
    freedom = (1 - leverages).clip(problem.floor**0.5)
    residuals = (scale * (problem.targets - values) / freedom)[:, None]
    _, probe_jacobian = _linearised(probes, problem.owner, factors)
    influence = (white @ probe_jacobian).conj().T @ whitened
    return Validation(residuals, (squares(influence) @ squares(residuals)) ** 0.5)


def _minimised(
    problem: _FactorProblem, factors: Inexact[np.ndarray, "rank functions"], noise: float
) -> tuple[np.ndarray, float]:
    """The most probable factors, and the noise's variance."""
    functions, owner, centre, targets, floor = problem

    def misses(factors: np.ndarray) -> np.ndarray:
        return targets - _parts(functions, owner, factors).prod(axis=0).sum(axis=0)

    damping = 1e-2
    slow_steps = 0
    for _ in range(_MOST_STEPS):
        values, jacobian = _linearised(functions, owner, factors)
        residuals = targets - values
        before = squares(residuals).sum() + noise * squares(factors - centre).sum()
        ridge = noise + damping * before
        white = gram_whitener(jacobian.conj() @ jacobian.T, ridge)
        pull = jacobian.conj() @ residuals - noise * (factors - centre).ravel()
        velocity = solved(white, pull).reshape(factors.shape)
        # Geodesic acceleration, from a second difference along the step.
        bend = residuals - (misses(factors + velocity) + misses(factors - velocity)) / 2
        correction = solved(white, jacobian.conj() @ bend).reshape(factors.shape)
        trial = factors + velocity - correction

        misfit = squares(misses(trial)).sum()
        after = misfit + noise * squares(trial - centre).sum()
        if not after < before:
            damping *= 10
            continue
        factors = trial
        damping /= 4

        freedom = len(targets) - len(white) + ridge * squares(white).sum()
        estimate = misfit / max(freedom, len(targets) / 10)
        is_slow = after > 0.98 * before and estimate > 0.9 * noise
        slow_steps = slow_steps + 1 if is_slow else 0
        noise = min(max(estimate, noise / 10, (floor / 10) ** 2), _MOST_NOISE)
        if slow_steps == _MOST_SLOW_STEPS:
            break
    return factors, noise


def _parts(functions: np.ndarray, owner: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each variable's factor in each product: shape `(n, rank, m)`."""
    is_own = np.eye(owner[-1] + 1)[:, None, owner]
    return (is_own * factors) @ functions


def _linearised(
    functions: np.ndarray, owner: np.ndarray, factors: np.ndarray
) -> tuple[Inexact[np.ndarray, " m"], Inexact[np.ndarray, "unknowns m"]]:
    """The fit's values, and their derivatives in the factors."""
    parts = _parts(functions, owner, factors)
    before = _products_before(parts)
    after = _products_before(parts[::-1])[::-1]
    jacobian = (before * after)[owner].swapaxes(0, 1) * functions
    values = (parts[0] * after[0]).sum(axis=0)
    return values, jacobian.reshape(-1, functions.shape[1])


def _products_before(parts: Inexact[np.ndarray, "n rank m"]) -> Inexact[np.ndarray, "n rank m"]:
    """For each variable, the product of the factors of those before it."""
    return np.insert(parts[:-1], 0, 1, axis=0).cumprod(axis=0)
