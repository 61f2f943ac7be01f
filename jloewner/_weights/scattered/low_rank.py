"""A sum of few products of one-variable functions, by Levenberg-Marquardt under a prior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._kernels.arrays import AnyArray, matmul, namespace
from .bases import Basis
from .design import (
    Design,
    Validation,
    adjoint,
    left_out,
    root_mean_square,
    rounding,
    solved,
    squares,
    whitener,
)
from .products import Fit, Products

# A step costs the rows times the square of the unknowns, and a rank takes dozens of steps.
_MOST_ROWS = 1024
_MOST_UNKNOWNS = 512
_MOST_STEPS = 60
_RANKS = (1, 2, 3, 4, 6, 8)
# Each rank compiles once.
_COMPILED_RANKS = (1, 3, 6)
# With more noise than this in view, relative to the values' mean square, the prior flattens all.
_MOST_NOISE = 1e-3
# A fit that spends more of the rows on its unknowns all but interpolates, and its linearised
# leave-one-out error means nothing.
_MOST_FREEDOM = 0.85


class _Problem(NamedTuple):
    """Every variable's functions in one list, scaled to give coefficients of unit variance.

    Attributes:
        owner: 1 where a function belongs to a variable.
        centre: the prior's mean. A mean of zero would make a product of zeros a trap.
    """

    functions: Inexact[AnyArray, "functions m"]
    owner: Float[AnyArray, "n functions"]
    centre: Float[AnyArray, " functions"]
    targets: Inexact[AnyArray, " m"]


def fit_low_rank(
    design: Design, bases: Sequence[Basis], variances: Float[np.ndarray, "n size"], rival: float
) -> list[Fit]:
    """Fits of rising rank to one output, while they may yet beat the RMS error `rival`.

    `variances` is how the coefficients of a full expansion fall, the first being 1.
    """
    design = design.part(slice(_MOST_ROWS))
    scale = root_mean_square(design.targets)
    # A few terms leave room for a hundred times finer detail than the rival sees.
    variable, degree = np.nonzero(np.sqrt(variances) > 1e-2 * min(rival / scale, 1e-2))
    spread = np.minimum(variances[variable, degree], 1)[:, None] ** 0.375
    tables, probes = design.tables(bases), design.probe_tables(bases)
    centre, owner = 1.0 * ((degree == 0) & (variable > 0)), np.eye(len(bases))[variable].T
    problem = _Problem(
        tables[variable, degree] * spread, owner, centre, design.targets[:, 0] / scale
    )
    probes, random = probes[variable, degree] * spread, np.random.default_rng(design.seed)
    factors = centre[None].astype(np.result_type(tables, design.values))
    factors[0, 0] = np.sign(design.targets.sum()) or 1
    noise, fits = _MOST_NOISE, []
    for rank in _COMPILED_RANKS if design.compiled else _RANKS:
        if rank * len(variable) > min(_MOST_UNKNOWNS, 3 * design.count):
            break
        new = centre + 0.3 * random.standard_normal((rank - len(factors), len(variable)))
        new[:, 0] = 1
        new[:, variable == 0] *= noise**0.5
        factors, noise, freedom = _minimised(
            design, problem, np.concatenate([factors, new]), noise / 100
        )
        if not freedom <= _MOST_FREEDOM * design.count:
            break
        residuals, doubt = design.run(_validate, *problem, factors, np.array(noise), probes)
        terms = np.zeros((*tables.shape[:2], rank), factors.dtype)
        terms[variable, degree] = factors.T * spread
        validation = Validation(scale * residuals[: design.checked], scale * doubt)
        fits.append(Fit(Products(terms, np.full((rank, 1), scale)), validation))
        scores = [fit.validation.score for fit in fits]
        is_hopeless = rank >= 4 and min(scores) > rival * (1.5 * _RANKS[-1] / rank) ** 2
        if is_hopeless or min(scores) <= 10 * design.floor or len(fits) > np.argmin(scores) + 2:
            break
    return fits


def _minimised(
    design: Design, problem: _Problem, factors: np.ndarray, noise: float
) -> tuple[np.ndarray, float, float]:
    """The most probable factors, the noise's variance, and the degrees of freedom."""
    damping, slow_steps, freedom = 1e-2, 0, 0
    for _ in range(_MOST_STEPS):
        settings = np.array([noise, damping])
        trial, before, after, misfit, freedom = design.run(_step, *problem, factors, settings)
        if not after < before:
            damping *= 10
            continue
        factors, damping = trial, damping / 5
        estimate = float(misfit / max(design.count - freedom, 0.1 * design.count))
        slow_steps = slow_steps + 1 if after > 0.98 * before and estimate > 0.9 * noise else 0
        noise = min(max(estimate, noise / 10, design.floor**2), _MOST_NOISE)
        if slow_steps == 3:
            break
    return factors, noise, float(freedom)


def _parts(
    functions: AnyArray, owner: AnyArray, factors: AnyArray
) -> Inexact[AnyArray, "n rank m"]:
    masked = (owner[:, None, :] * factors[None]).reshape(-1, len(functions))
    return matmul(masked, functions).reshape(len(owner), len(factors), -1)


def _linearised(
    functions: AnyArray, owner: AnyArray, factors: AnyArray
) -> tuple[Inexact[AnyArray, " m"], Inexact[AnyArray, "unknowns m"]]:
    xp, parts = namespace(functions), _parts(functions, owner, factors)
    ones = xp.ones_like(parts[:1])
    before = xp.cumprod(xp.concatenate([ones, parts[:-1]]), axis=0)
    after = xp.cumprod(xp.concatenate([ones, parts[:0:-1]]), axis=0)[::-1]
    jacobian = (before * after).swapaxes(0, 1)[:, owner.real.argmax(axis=0)] * functions[None]
    return (parts[0] * after[0]).sum(axis=0), jacobian.reshape(-1, functions.shape[1])


def _step(
    functions: AnyArray,
    owner: AnyArray,
    centre: AnyArray,
    targets: AnyArray,
    factors: AnyArray,
    settings: AnyArray,
) -> tuple[AnyArray, ...]:
    """Trial factors, the objective before and after, the misfit, and the degrees of freedom."""

    def values_of(factors: AnyArray) -> AnyArray:
        return _parts(functions, owner, factors).prod(axis=0).sum(axis=0)

    xp, (noise, damping) = namespace(functions), settings.real
    values, jacobian = _linearised(functions, owner, factors)
    gram = matmul(jacobian.conj(), jacobian.T)
    before = squares(targets - values).sum() + noise * squares(factors - centre[None]).sum()
    ridge = noise + damping * before + len(gram) * rounding(gram) * xp.diag(gram).real
    white = whitener(gram, ridge)
    pull = (
        matmul(jacobian.conj(), targets - values) - settings[0] * (factors - centre[None]).ravel()
    )
    velocity = solved(white, pull).reshape(factors.shape)
    # Geodesic acceleration (Transtrum and Sethna 2012) follows the curved valleys of a product.
    bend = (values_of(factors + velocity) + values_of(factors - velocity)) / 2 - values
    trial = factors + velocity - solved(white, matmul(jacobian.conj(), bend)).reshape(factors.shape)
    misfit = squares(targets - values_of(trial)).sum()
    after = misfit + noise * squares(trial - centre[None]).sum()
    return trial, before, after, misfit, len(gram) - (ridge * squares(white).sum(axis=0)).sum()


def _validate(
    functions: AnyArray,
    owner: AnyArray,
    _centre: AnyArray,
    targets: AnyArray,
    factors: AnyArray,
    noise: AnyArray,
    probes: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    values, jacobian = _linearised(functions, owner, factors)
    gram = matmul(jacobian, adjoint(jacobian))
    diagonal = namespace(gram).diag(gram).real
    white = whitener(gram, noise.real + len(gram) * rounding(gram) * diagonal)
    at_probes = matmul(white, _linearised(probes, owner, factors)[1])
    return left_out(matmul(white, jacobian), at_probes, (targets - values)[:, None])
