"""Low-rank regression: a sum of few products of functions of one variable, for one output.

For formulas of physics, which are often close to one product. The factors are found by
Levenberg-Marquardt under a Gaussian prior, with geodesic acceleration (Transtrum and Sethna
2012). A step costs the rows times the square of the unknowns, and a rank takes dozens.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Inexact, Int

from .._kernels.arrays import rms, squares
from .products import Products
from .regression import Design, Validation, gram_whitener, solved

# With more noise than this in view, relative to the values' mean square, the prior flattens all.
_MOST_NOISE = 1e-3


def low_rank_fits(
    design: Design, variances: Float[np.ndarray, "n size"], rival: float
) -> Iterator[tuple[Products, Validation]]:
    """Of rising rank. `variances` is how the coefficients of a full expansion fall from 1."""
    scale, count = rms(design.targets), len(design.targets)
    random = np.random.default_rng(design.seed)
    # A few terms leave room for far finer detail than a fit with the RMS error `rival` sees.
    owner, degree = np.nonzero(variances > 1e-4 * min((rival / scale) ** 2, 1e-4))
    deviations = variances[owner, degree, None].clip(max=1) ** 0.375
    functions, probes = (t[owner, degree] * deviations for t in (design.tables, design.probes))
    # The prior's mean. One of zero would make a product of zeros a trap.
    centre, targets = 1.0 * ((degree == 0) & (owner > 0)), design.targets[:, 0] / scale
    factors, noise = centre[None].astype(np.result_type(functions, targets)), _MOST_NOISE
    factors[0, 0] = np.sign(targets.sum()) or 1
    for rank in (1, 2, 3, 4, 6, 8):
        if rank * len(owner) > min(512, 3 * count):
            return
        new = centre + random.standard_normal((rank - len(factors), len(owner))) / 3
        new[:, 0] = 1
        factors = np.concatenate([factors, new * np.where(owner, 1, noise**0.5)])
        factors, noise = _minimised(
            functions, owner, centre, targets, factors, noise / 100, design.floor
        )
        values, jacobian = _linearised(functions, owner, factors)
        white = gram_whitener(jacobian @ jacobian.conj().T, noise)
        leverages = squares(whitened := white @ jacobian).sum(axis=0)
        # A fit that all but interpolates has no linearised leave-one-out error to speak of.
        if not leverages.mean() <= 0.85:
            return
        residuals = (scale * (targets - values) / (1 - leverages).clip(design.floor**0.5))[:, None]
        influence = (white @ _linearised(probes, owner, factors)[1]).conj().T @ whitened
        terms = np.zeros((*variances.shape, rank), factors.dtype)
        terms[owner, degree] = factors.T * deviations
        validation = Validation(residuals, (squares(influence) @ squares(residuals)) ** 0.5)
        yield Products(terms, np.full((rank, 1), scale)), validation


def _minimised(
    functions: Inexact[np.ndarray, "functions m"],
    owner: Int[np.ndarray, " functions"],
    centre: Float[np.ndarray, " functions"],
    targets: Inexact[np.ndarray, " m"],
    factors: Inexact[np.ndarray, "rank functions"],
    noise: float,
    floor: float,
) -> tuple[np.ndarray, float]:
    """The most probable factors, and the noise's variance."""

    def misses(factors: np.ndarray) -> np.ndarray:
        return targets - _parts(functions, owner, factors).prod(axis=0).sum(axis=0)

    damping, slow_steps = 1e-2, 0
    for _ in range(60):
        values, jacobian = _linearised(functions, owner, factors)
        before = squares(targets - values).sum() + noise * squares(factors - centre).sum()
        white = gram_whitener(jacobian.conj() @ jacobian.T, ridge := noise + damping * before)
        pull = jacobian.conj() @ (targets - values) - noise * (factors - centre).ravel()
        velocity = solved(white, pull).reshape(factors.shape)
        bend = targets - values - (misses(factors + velocity) + misses(factors - velocity)) / 2
        trial = factors + velocity - solved(white, jacobian.conj() @ bend).reshape(factors.shape)
        misfit = squares(misses(trial)).sum()
        if not (after := misfit + noise * squares(trial - centre).sum()) < before:
            damping *= 10
            continue
        freedom = len(targets) - len(white) + ridge * squares(white).sum()
        estimate = misfit / max(freedom, len(targets) / 10)
        slow_steps = slow_steps + 1 if after > 0.98 * before and estimate > 0.9 * noise else 0
        factors, damping = trial, damping / 4
        noise = min(max(estimate, noise / 10, (floor / 10) ** 2), _MOST_NOISE)
        if slow_steps == 3:
            break
    return factors, noise


def _parts(functions: np.ndarray, owner: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each variable's factor in each product: shape `(n, rank, m)`."""
    return (np.eye(owner[-1] + 1)[:, None, owner] * factors) @ functions


def _linearised(
    functions: np.ndarray, owner: np.ndarray, factors: np.ndarray
) -> tuple[Inexact[np.ndarray, " m"], Inexact[np.ndarray, "unknowns m"]]:
    parts = _parts(functions, owner, factors)
    before, after = (np.insert(p[:-1], 0, 1, axis=0).cumprod(axis=0) for p in (parts, parts[::-1]))
    jacobian = (before * after[::-1])[owner].swapaxes(0, 1) * functions
    return (parts[0] * after[-1]).sum(axis=0), jacobian.reshape(-1, functions.shape[1])
