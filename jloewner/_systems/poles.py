"""Poles, zeros and residues along one variable."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._data.checks import is_traced
from .._kernels.basis import partners
from .._models.base import Model, require_model
from .._models.variables import axis_index
from .fidelity import Standard, mismatch, standard_of, warn_of_loss
from .forms import is_improper
from .host import on_host, with_derivatives_of
from .line import Line, restrict
from .roots import host_roots, host_value_and_slope, roots, value_and_slope

# Residues that miss by no more than this many roundings of their sum are left as they are.
_ROUNDINGS = 100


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
    require_model(model)
    line, dtype = restrict(model, axis_index(model.names, axis), others, named)
    return roots(line.nodes, line.weights, line.is_used, dtype)


def zeros(
    model: Model, /, *others: ArrayLike, axis: int | str = 0, **named: ArrayLike
) -> Complex[Array, "... degree"]:
    """Each output's own zeros, as `poles` gives poles: shape `(*batch, *output, degree)`."""
    require_model(model)
    line, dtype = restrict(model, axis_index(model.names, axis), others, named)
    found = roots(line.nodes, line.numerators.swapaxes(-1, -2), line.is_used[..., None, :], dtype)
    return found.reshape(*found.shape[:-2], *model.output_shape, found.shape[-1])


def residues(
    model: Model, /, *others: ArrayLike, axis: int | str = 0, **named: ArrayLike
) -> Complex[Array, "..."]:
    """The residues at `poles`, taken as simple: shape `(*batch, degree, *output)`; 0 at `inf`.

    A `FitWarning` says if `sum(residues / (x - poles))`, plus a polynomial, does not match the
    model, as with a multiple pole.
    """
    require_model(model)
    axis = axis_index(model.names, axis)
    line, dtype = restrict(model, axis, others, named)
    dtype, degree = np.result_type(dtype, np.complex64), model.degrees[axis]
    shape = (*line.weights.shape[:-1], degree, line.numerators.shape[-1])
    if degree == 0:
        return jnp.zeros(shape[:-1] + model.output_shape, dtype)
    on_lines = functools.partial(_host_residues, standard_of(model, axis, dtype), shape)
    (result,) = on_host(on_lines, [shape], dtype, *line)
    if is_traced(line.weights):
        formula = _formula(line, roots(line.nodes, line.weights, line.is_used, dtype))
        result = with_derivatives_of(result, formula)
    return result.reshape(shape[:-1] + model.output_shape)


@jax.jit
def _formula(line: Line, found: Array) -> Array:
    def of_one(found: Array, weights: Array, numerators: Array) -> Array:
        channels = jnp.concatenate([weights[:, None], numerators], axis=1).astype(found.dtype)
        is_infinite = jnp.isinf(found)[:, None]
        at = jnp.where(is_infinite[:, 0], 0, found)
        sums, slopes = value_and_slope(line.nodes, channels, at)
        return jnp.where(is_infinite, 0, sums[:, 1:] / jnp.where(is_infinite, 1, slopes[:, :1]))

    return jnp.vectorize(of_one, signature="(n),(k),(k,e)->(n,e)")(found, *line[1:])


def _host_residues(
    standard: Standard, shape: tuple[int, ...], *arrays: np.ndarray
) -> list[np.ndarray]:
    lines, probes = Line(*arrays).each(), standard.probes(arrays[0])
    if standard.band:
        probes = np.concatenate([probes, probes.conj()])
    result, worst = np.zeros((len(lines), *shape[-2:]), complex), 0.0
    with np.errstate(all="ignore"):
        for at, line in enumerate(lines):
            line = line.without_unused()
            result[at, : len(line.nodes) - 1], loss = _expansion(line, probes, standard)
            worst = max(worst, loss) if loss > standard.limit(line, probes) else worst
    if worst:
        advice = (
            "Its terms cancel, as at a multiple pole or with poles far from the samples. Use "
            "`jl.state_space`, which needs no residues."
        )
        warn_of_loss("The sum of poles and residues", worst, advice, stacklevel=5)
    return [result.reshape(shape)]


def _expansion(line: Line, probes: np.ndarray, standard: Standard) -> tuple[np.ndarray, float]:
    """One line's residues, and the mismatch of their sum once they are rounded."""
    found = host_roots(line.nodes, line.weights[None], line.is_used[None])[0][0]
    result = np.zeros((len(found), line.numerators.shape[1]), complex)
    if np.isnan(found).any() or not np.isfinite(line.numerators).all():
        return result * np.nan, 0.0
    is_finite = np.isfinite(found)
    found, channels = found[is_finite], np.column_stack([line.weights, line.numerators])
    sums, slopes = host_value_and_slope(line.nodes, channels, found)
    result[is_finite] = parts = sums[:, 1:] / slopes[:, :1]
    if not np.isfinite(parts).all():
        return result, np.inf
    values, fractions = line(probes), 1 / (probes[:, None] - found)
    usable = np.isfinite(values).all(axis=1) & np.isfinite(fractions).all(axis=1)
    offsets, values, fractions = probes[usable] - probes.mean(), values[usable], fractions[usable]
    powers = np.vander(offsets / np.abs(offsets).max(), len(result) - len(found) + 1)
    # A constant that is known stays: it is the value at infinity, and `D` of the state space.
    constant = 0
    if is_finite.all() and not is_improper(line, standard.epsilon):
        constant, powers = line.numerators.sum(axis=0) / line.weights.sum(), powers[:, :0]

    def fitted(columns: np.ndarray) -> tuple[np.ndarray, float]:
        gap, lengths = values - constant - fractions @ parts, np.linalg.norm(columns, axis=0)
        change = np.linalg.lstsq(columns / lengths, gap)[0] / lengths[:, None]
        return change, float(mismatch(values - gap + columns @ change, values))

    cancellation = float(mismatch(values + np.abs(fractions) @ np.abs(parts), values))
    _, loss = fitted(powers)
    enough = max(_ROUNDINGS * np.finfo(float).eps * (1 + cancellation), standard.accuracy / 100)
    if loss > enough:
        # Each ill-conditioned pole has an error of its own, which the residues can make up for.
        change, loss = fitted(np.hstack([fractions, powers]))
        result[is_finite] = parts = parts + change[: len(found)]
        if standard.band:
            # Far from the band that is loosely set, and a real system's must come in pairs.
            parts = (parts + parts[partners(found)].conj()) / 2
            if (paired := fitted(powers)[1]) <= max(enough, _ROUNDINGS * loss):
                result[is_finite], loss = parts, paired
    return result, max(loss, standard.epsilon * cancellation)
