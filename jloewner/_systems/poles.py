"""Poles, zeros and residues along one variable."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._kernels.basis import partners
from .._kernels.local import local_jit
from .._models.base import Model
from .._models.variables import axis_index
from .fidelity import MANY_ROUNDINGS, Standard, mismatch, standard_of, warn_of_loss
from .forms import is_improper
from .line import Line, restrict
from .roots import host_roots, roots, value_and_slope


def poles(
    model: Model, /, *others: ArrayLike, axis: int | str = 0, **named: ArrayLike
) -> Complex[Array, "*batch degree"]:
    """The poles along one variable, with the others frozen.

    The other variables broadcast to a batch shape. There are always `degree` poles, sorted by real
    and then imaginary part; where the denominator's degree is lower, the last ones are `inf`.
    Simple poles are differentiable in the other variables and in the model.

    Example:
        >>> import jloewner as jl
        >>> model, _ = jl.fit(lambda s, p: 1 / (s + p), bounds=[(1, 2), (1, 2)])
        >>> round(float(jl.poles(model, 1.5)[0].real), 4)
        -1.5
    """
    line, dtype = restrict(model, axis, others, named)
    found, _ = roots(line, line.weights[..., None, :], dtype)
    return found[..., 0, :]


def zeros(
    model: Model, /, *others: ArrayLike, axis: int | str = 0, **named: ArrayLike
) -> Complex[Array, "... degree"]:
    """Each output's own zeros, as `poles` gives poles: shape `(*batch, *output, degree)`."""
    line, dtype = restrict(model, axis, others, named)
    found, _ = roots(line, line.numerators.swapaxes(-1, -2), dtype)
    return found.reshape(*found.shape[:-2], *model.output_shape, found.shape[-1])


def residues(
    model: Model, /, *others: ArrayLike, axis: int | str = 0, **named: ArrayLike
) -> Complex[Array, "..."]:
    """The residues at `poles`, taken as simple: shape `(*batch, degree, *output)`; 0 at `inf`.

    A `FitWarning` says if `sum(residues / (x - poles))`, plus a polynomial, does not match the
    model, as with a multiple pole. Under `jit`, `vmap` or `grad`, such a pole's residue is NaN.
    """
    line, dtype = restrict(model, axis, others, named)
    dtype = np.result_type(dtype, np.complex64)
    shape = (*line.weights.shape[:-1], len(line.nodes) - 1, line.numerators.shape[-1])
    if line.is_traced:
        found, is_simple = roots(line, line.weights[..., None, :], dtype)
        spoiler = jnp.where(is_simple.swapaxes(-1, -2), 1, jnp.nan).astype(dtype)
        result = _formula(line, found[..., 0, :]) * spoiler
    else:
        standard = standard_of(model, axis_index(model.names, axis), dtype)
        result = jnp.asarray(_host_residues(standard, shape, line).astype(dtype))
    return result.reshape(shape[:-1] + model.output_shape)


@local_jit
def _formula(line: Line, found: Array) -> Array:
    def of_one(found: Array, weights: Array, numerators: Array) -> Array:
        channels = jnp.concatenate([weights[:, None], numerators], axis=1).astype(found.dtype)
        is_infinite = jnp.isinf(found)[:, None]
        finite = jnp.where(is_infinite[:, 0], 0, found)
        sums, slopes = value_and_slope(line.nodes, channels, finite)
        return jnp.where(is_infinite, 0, sums[:, 1:] / jnp.where(is_infinite, 1, slopes[:, :1]))

    of_batch = jnp.vectorize(of_one, signature="(n),(k),(k,e)->(n,e)")
    return of_batch(found, line.weights, line.numerators)


def _host_residues(standard: Standard, shape: tuple[int, ...], batch: Line) -> np.ndarray:
    lines = [line.without_unused() for line in batch.each()]
    result = np.zeros((len(lines), *shape[-2:]), complex)
    worst = 0.0
    with np.errstate(all="ignore"):
        for own, line in zip(result, lines, strict=True):
            probes = standard.probes(line.nodes)
            if standard.band:
                probes = np.append(probes, probes.conj())
            own[: len(line.nodes) - 1], loss = _expansion(line, probes, standard)
            if loss > standard.limit(line, probes):
                worst = max(worst, loss)
    if worst:
        cause = "Its terms cancel, as at a multiple pole or with poles far from the samples."
        advice = f"{cause} Use `jl.state_space`, which needs no residues."
        warn_of_loss("The sum of poles and residues", worst, advice, stacklevel=4)
    return result


def _expansion(line: Line, probes: np.ndarray, standard: Standard) -> tuple[np.ndarray, float]:
    """One line's residues, and the mismatch of their sum once they are rounded."""
    found = host_roots(line.nodes, line.weights[None], line.is_used[None])[0]
    result = np.zeros((len(found), line.numerators.shape[1]), complex)
    if np.isnan(found).any() or not np.isfinite(line.numerators).all():
        return result * np.nan, 0.0
    is_finite = np.isfinite(found)
    found = found[is_finite]
    channels = np.column_stack([line.weights, line.numerators])
    sums, slopes = value_and_slope(line.nodes, channels, found)
    parts = sums[:, 1:] / slopes[:, :1]
    if not len(found):
        loss = 0.0
    elif not np.isfinite(parts).all():
        loss = np.inf
    else:
        parts, loss = _refined(line, found, parts, probes=probes, standard=standard)
    result[is_finite] = parts
    return result, loss


def _refined(
    line: Line, found: np.ndarray, parts: np.ndarray, *, probes: np.ndarray, standard: Standard
) -> tuple[np.ndarray, float]:
    """The residues `parts` at the finite poles `found`, refitted if need be; and their mismatch."""
    values = line(probes)
    fractions = 1 / (probes[:, None] - found)
    usable = np.isfinite(values).all(axis=1) & np.isfinite(fractions).all(axis=1)
    values = values[usable]
    fractions = fractions[usable]
    offsets = probes[usable] - probes.mean()
    infinite_poles = len(line.nodes) - 1 - len(found)
    powers = np.vander(offsets / np.abs(offsets).max(), infinite_poles + 1)
    constant = 0
    if not infinite_poles and not is_improper(line, standard.epsilon):
        # A constant that is known stays: it is the value at infinity, and `D` of the state space.
        constant = line.numerators.sum(axis=0) / line.weights.sum()
        powers = powers[:, :0]

    def fitted(parts: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """The combination of `columns` nearest to what these residues miss, and the mismatch."""
        gap = values - constant - fractions @ parts
        lengths = np.linalg.norm(columns, axis=0)
        change = np.linalg.lstsq(columns / lengths, gap)[0] / lengths[:, None]
        return change, float(mismatch(values - gap + columns @ change, values))

    cancellation = float(mismatch(values + np.abs(fractions) @ np.abs(parts), values))
    rounding = MANY_ROUNDINGS * np.finfo(float).eps * (1 + cancellation)
    enough = max(rounding, standard.accuracy / 100)
    _, loss = fitted(parts, powers)
    if loss > enough:
        # Each ill-conditioned pole has an error of its own, which the residues can make up for.
        change, loss = fitted(parts, np.hstack([fractions, powers]))
        parts = parts + change[: len(found)]
        if standard.band:
            # Far from the band that is loosely set, and a real system's must come in pairs.
            paired = (parts + parts[partners(found)].conj()) / 2
            _, paired_loss = fitted(paired, powers)
            if paired_loss <= max(enough, MANY_ROUNDINGS * loss):
                parts = paired
                loss = paired_loss
    return parts, max(loss, standard.epsilon * cancellation)
