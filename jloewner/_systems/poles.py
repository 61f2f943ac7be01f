"""Poles, zeros and residues along one variable, and stability."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._models.base import Model, require_model
from .._models.variables import axis_index, bind_arguments
from .roots import roots, value_and_slope

_SCAN_POINTS = 1024
_ZOOMS = 3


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
    axis = axis_index(model.names, axis)
    return roots(model.nodes[axis], model._along(axis, *others, **named)[0])


def zeros(
    model: Model, /, *others: ArrayLike, axis: int | str = 0, **named: ArrayLike
) -> Complex[Array, "... degree"]:
    """Each output's own zeros, as `poles` gives poles: shape `(*batch, *output, degree)`."""
    require_model(model)
    axis = axis_index(model.names, axis)
    weights, numerators = model._along(axis, *others, **named)
    return roots(model.nodes[axis], jnp.moveaxis(numerators, weights.ndim - 1, -1))


def residues(
    model: Model, /, *others: ArrayLike, axis: int | str = 0, **named: ArrayLike
) -> Complex[Array, "..."]:
    """The residues at `poles`, taken as simple: shape `(*batch, degree, *output)`; 0 at `inf`."""
    require_model(model)
    axis = axis_index(model.names, axis)
    return _residues(
        jax.lax.stop_gradient(model.nodes[axis]), *model._along(axis, *others, **named)
    )


@jax.jit
def _residues(nodes: Array, weights: Array, numerators: Array) -> Array:
    def of_one(found: Array, weights: Array, numerators: Array) -> Array:
        channels = jnp.concatenate([weights[:, None], numerators], axis=1).astype(found.dtype)
        is_infinite = jnp.isinf(found)[:, None]
        sums, slopes = value_and_slope(nodes, channels, jnp.where(is_infinite[:, 0], 0, found))
        return jnp.where(is_infinite, 0, sums[:, 1:] / jnp.where(is_infinite, 1, slopes[:, :1]))

    flat = weights.reshape(-1, len(nodes))
    result = jax.vmap(of_one)(roots(nodes, flat), flat, numerators.reshape(*flat.shape, -1))
    return result.reshape(*weights.shape[:-1], len(nodes) - 1, *numerators.shape[weights.ndim :])


class Stability(NamedTuple):
    """The least stable pole found, and where. It is true if the model is stable.

    Attributes:
        margin: the pole's distance inside the stable region; negative if outside.
    """

    stable: bool
    margin: float
    pole: complex
    parameters: tuple[float, ...]

    def __bool__(self) -> bool:
        return self.stable


def stability(
    model: Model,
    /,
    *ranges: Sequence[float] | float,
    discrete: bool = False,
    **named: Sequence[float] | float,
) -> Stability:
    """Search a box of parameters for an unstable pole in the first variable.

    It scans about a thousand points and zooms in on the worst: a search, not a proof.

    Args:
        model: the model.
        ranges: `(low, high)`, or a fixed value, for each other variable, by position or by name.
        discrete: take the unit disc as the stable region, in place of the left half-plane.
    """
    require_model(model)
    names = model.names[1:]
    limits = [
        _range(given, name)
        for given, name in zip(bind_arguments(names, ranges, named), names, strict=True)
    ]
    low, high = np.array(limits, float).reshape(-1, 2).T
    fractions, worst = (
        _scan(high > low),
        Stability(True, np.inf, complex(np.nan), tuple(low.tolist())),
    )
    start, end = low, high
    for _ in range(_ZOOMS + 1):
        points = start + (end - start) * fractions
        found = np.asarray(poles(model, *points.T)).reshape(len(points), model.degrees[0])
        margins = np.where(
            np.isinf(found), np.inf, 1 - np.abs(found) if discrete else -np.real(found)
        )
        if margins.size and not margins.min() >= worst.margin:
            point, pole = np.unravel_index(margins.argmin(), margins.shape)
            margin = float(margins[point, pole])
            worst = Stability(
                margin > 0, margin, complex(found[point, pole]), tuple(points[point].tolist())
            )
        reach = (end - start) * min(
            0.3, 2 * len(points) ** (-1 / max(1, np.count_nonzero(high > low)))
        )
        start, end = (
            np.maximum(low, worst.parameters - reach),
            np.minimum(high, worst.parameters + reach),
        )
    return worst


def _range(given: Sequence[float] | float, name: str) -> tuple[float, float]:
    ends = np.ravel(np.asarray(given, float))
    if len(ends) not in (1, 2) or not np.isfinite(ends).all() or ends[0] > ends[-1]:
        raise ValueError(f"The range of {name} must be (low, high) or one value, got {given}.")
    return ends[0], ends[-1]


def _scan(varies: np.ndarray) -> np.ndarray:
    """Points of the unit box: a grid in few variables, else at random with many on its faces."""
    count = int(varies.sum())
    if count > 4:
        return np.clip(
            np.random.default_rng(0).uniform(-0.3, 1.3, (_SCAN_POINTS, len(varies))), 0, 1
        )
    side = min(257, round(_SCAN_POINTS ** (1 / max(1, count))))
    fractions = np.zeros((side**count, len(varies)))
    fractions[:, varies] = np.indices([side] * count).reshape(count, side**count).T / (side - 1)
    return fractions
