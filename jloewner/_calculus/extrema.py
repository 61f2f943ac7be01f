"""The lowest and highest value in the box: a beam search along the train, then L-BFGS-B."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float, Int

from .._data.inputs.checks import is_traced
from .._kernels.arrays import or_one
from .._kernels.placement import at_full_precision, enable_x64, has_float64
from .._models.base import Model, require_model
from .._models.layout import Output, find_output
from .factored import factored

# The partial points that a sweep carries along, and the searches from new random points.
_BEAM, _STARTS = 32, 4


class Extremum(NamedTuple):
    """The best point found, one entry per variable, and the output's value there."""

    x: Float[Array, " n"]
    value: Float[Array, ""]


def minimize(model: Model, *, output: Output = None) -> Extremum:
    """The lowest value in the box: the best found by a global search and a polish, not a proof.

    Args:
        output: which of several real outputs, as an index, a key or a tuple of those.

    Example:
        >>> import jloewner as jl
        >>> model, _ = jl.fit(lambda x, y: (x - 0.25) ** 2 - y, bounds=[(0, 1), (0, 1)])
        >>> best = jl.minimize(model)
        >>> [round(float(x), 3) for x in (*best.x, best.value)]
        [0.25, 1.0, -1.0]
    """
    return _extremum(model, output, 1.0)


def maximize(model: Model, *, output: Output = None) -> Extremum:
    """The highest value in the box, found as by `minimize`."""
    return _extremum(model, output, -1.0)


@at_full_precision()
@np.errstate(all="ignore")
def _extremum(model: Model, output: Output, sign: float) -> Extremum:
    require_model(model)
    if any(map(is_traced, jax.tree.leaves(model))):
        raise TypeError("`jl.minimize` and `jl.maximize` cannot be traced.")
    if output is None and (count := math.prod(model.output_shape)) > 1:
        raise ValueError(f"`model` has {count:,} outputs: choose one with `output`.")
    (place, entry, _), parts = find_output(model, output), factored(model, None, {})
    if model.dtype.kind == "c" and not entry.is_real:
        raise ValueError("The output of `model` is complex. Fit a real one, such as its magnitude.")
    (cores, order), ends, grids = parts.value_train(), parts.model._box[:, :2, 0], []
    cores[-1] = sign * cores[-1][..., place, None]
    for step, at in enumerate(order):
        grids.append(np.union1d(parts.rules[at].points[::3], ends[at]))
        shape, values = cores[step].shape, cores[step].swapaxes(0, 1)
        values = parts.cardinals[at].combined(values.reshape(shape[1], -1), grids[-1])
        cores[step] = values.reshape(-1, shape[0], shape[2])
    random = np.random.default_rng(0)
    tables = np.unique(np.vstack([_lowest(cores, random) for _ in range(_STARTS)]), axis=0)
    starts = np.column_stack(list(map(np.take, grids, tables.T)))[:, np.argsort(order)]
    x = _polished(model, place, sign, starts, ends).astype(np.finfo(model.dtype).dtype)
    return Extremum(jax.device_put(x), model._at(list(x), None).ravel()[place].real)


def _lowest(cores: Sequence[np.ndarray], random: np.random.Generator) -> Int[np.ndarray, "count n"]:
    """Indices of low entries of a train with cores `(points, rank, next rank)`.

    A sweep keeps the heads that do best with any of the last sweep's tails; then it turns around.
    """
    table = np.column_stack([random.integers(len(core), size=_BEAM) for core in cores])
    tails, best = [np.ones((_BEAM, 1))], np.inf
    for core, places in zip(cores[::-1], table.T[::-1], strict=True):
        tails.append(np.einsum("brs,bs->br", core[places], tails[-1]))
    while True:
        for _ in range(2):
            heads, table = [np.ones((1, 1))], table[:1, :0]
            for core, tail in zip(cores, tails[-2::-1], strict=True):
                states = heads[-1] @ core
                scores = np.real(states @ tail.T).min(axis=2)
                # Only local minima count, or the beam would fill with the neighbours of one.
                padded = np.pad(scores, [(1, 1), (0, 0)], constant_values=np.inf)
                place, head = np.nonzero((scores < padded[:-2]) & (scores <= padded[2:]))
                chosen = np.argsort(scores[place, head])[:_BEAM]
                heads.append(states[place[chosen], head[chosen]])
                table = np.column_stack([table[head[chosen]], place[chosen]])
            cores, tails = [core.swapaxes(1, 2) for core in cores[::-1]], heads
        if not (lowest := np.real(tails[-1][0, 0])) < best:
            return table[:3, ::-1]
        best = lowest


def _polished(model: Any, place: int, sign: float, starts: np.ndarray, ends: np.ndarray) -> Any:
    """On the model itself, in float64 and without its offset, in units of the box."""
    (low, high), width = ends.T, or_one(np.ptp(ends, axis=1))
    starts = (starts - low) / width
    with enable_x64(has_float64()), jax.core.eval_context():
        bare = model._replaced(offset=None) if hasattr(model, "offset") else model

        def objective(shares: np.ndarray, size: float) -> tuple[float, np.ndarray]:
            value, slope = _value_and_slope(low + width * shares, bare, place)
            return sign * float(value) / size, sign * np.asarray(slope) * width / size

        size = max(np.abs(objective(x, 1)[1]).max() for x in starts) or 1
        settings = {"jac": True, "bounds": (ends - low[:, None]) / width[:, None], "tol": 0}
        found = [scipy.optimize.minimize(objective, x, (size,), **settings) for x in starts]
    return (low + width * min(found, key=lambda each: each.fun).x).clip(low, high)


@jax.jit
@jax.value_and_grad
def _value_and_slope(x: Array, model: Model, place: Array) -> Array:
    return model._at(list(x), None).ravel()[place].real
