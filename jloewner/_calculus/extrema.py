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
from .factored import Factored, factored

# The partial points that a sweep carries along.
_BEAM = 32
# The searches, each from new random points.
_STARTS = 4
# The best points of each search, which are polished.
_POLISHED_PER_START = 3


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
    return _extremum(model, output, sign=1.0)


def maximize(model: Model, *, output: Output = None) -> Extremum:
    """The highest value in the box, found as by `minimize`."""
    return _extremum(model, output, sign=-1.0)


@at_full_precision()
@np.errstate(all="ignore")
def _extremum(model: Model, output: Output, sign: float) -> Extremum:
    require_model(model)
    if any(is_traced(leaf) for leaf in jax.tree.leaves(model)):
        raise TypeError("`jl.minimize` and `jl.maximize` cannot be traced.")
    count = math.prod(model.output_shape)
    if output is None and count > 1:
        raise ValueError(f"`model` has {count:,} outputs: choose one with `output`.")
    place, entry, _ = find_output(model, output)
    parts = factored(model, axes=None, tables={})
    if model.dtype.kind == "c" and not entry.is_real:
        raise ValueError("The output of `model` is complex. Fit a real one, such as its magnitude.")
    ends = parts.model._box[:, :2, 0]
    starts = _searched(parts, ends, place=place, sign=sign)
    x = _polished(model, starts, ends, place=place, sign=sign).astype(np.finfo(model.dtype).dtype)
    value = model._at(list(x), None).ravel()[place].real
    return Extremum(jax.device_put(x), value)


def _searched(
    parts: Factored, ends: Float[np.ndarray, "n 2"], *, place: int, sign: float
) -> Float[np.ndarray, "count n"]:
    """Points where `sign` times an output is low, on a grid of quadrature points and the ends."""
    cores, order = parts.value_train()
    cores[-1] = sign * cores[-1][..., place, None]
    grids = [np.union1d(parts.rules[at].points[::3], ends[at]) for at in order]
    for step, at in enumerate(order):
        rank, count, next_rank = cores[step].shape
        at_nodes = cores[step].swapaxes(0, 1).reshape(count, -1)
        on_grid = parts.cardinals[at].combined(at_nodes, grids[step])
        cores[step] = on_grid.reshape(-1, rank, next_rank)
    random = np.random.default_rng(0)
    table = np.unique(np.vstack([_lowest(cores, random) for _ in range(_STARTS)]), axis=0)
    coordinates = [grid[indices] for grid, indices in zip(grids, table.T, strict=True)]
    return np.column_stack(coordinates)[:, np.argsort(order)]


def _lowest(cores: Sequence[np.ndarray], random: np.random.Generator) -> Int[np.ndarray, "count n"]:
    """Indices of low entries of a train with cores `(points, rank, next rank)`.

    It sweeps there and back, from random tails, until that gains nothing.
    """
    table = np.column_stack([random.integers(len(core), size=_BEAM) for core in cores])
    tails = [np.ones((_BEAM, 1))]
    for core, places in zip(cores[::-1], table.T[::-1], strict=True):
        tails.append(np.einsum("brs,bs->br", core[places], tails[-1]))
    backwards = [core.swapaxes(1, 2) for core in cores[::-1]]
    best = np.inf
    while True:
        heads, _ = _beam_sweep(cores, tails)
        tails, table = _beam_sweep(backwards, heads)
        lowest = np.real(tails[-1][0, 0])
        if not lowest < best:
            return table[:_POLISHED_PER_START, ::-1]
        best = lowest


def _beam_sweep(
    cores: Sequence[np.ndarray], tails: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], Int[np.ndarray, "count n"]]:
    """The heads of each length that do best with any of the tails; and the longest ones' indices.

    Heads are products of the first cores, and tails of the last. Both lists start with no core.
    """
    heads = [np.ones((1, 1))]
    table = np.zeros((1, 0), int)
    for core, tail in zip(cores, tails[-2::-1], strict=True):
        states = heads[-1] @ core
        scores = np.real(states @ tail.T).min(axis=2)
        # Only local minima count, or the beam would fill with the neighbours of one.
        padded = np.pad(scores, [(1, 1), (0, 0)], constant_values=np.inf)
        place, head = np.nonzero((scores < padded[:-2]) & (scores <= padded[2:]))
        chosen = np.argsort(scores[place, head])[:_BEAM]
        heads.append(states[place[chosen], head[chosen]])
        table = np.column_stack([table[head[chosen]], place[chosen]])
    return heads, table


def _polished(model: Any, starts: np.ndarray, ends: np.ndarray, *, place: int, sign: float) -> Any:
    """On the model itself, in float64 and without its offset, in units of the box."""
    low, high = ends.T
    width = or_one(np.ptp(ends, axis=1))
    starts = (starts - low) / width
    bounds = (ends - low[:, None]) / width[:, None]
    with enable_x64(has_float64()), jax.core.eval_context():
        bare = model._replaced(offset=None) if hasattr(model, "offset") else model

        def objective(shares: np.ndarray, size: float) -> tuple[float, np.ndarray]:
            value, slope = _value_and_slope(low + width * shares, bare, place)
            return sign * float(value) / size, sign * np.asarray(slope) * width / size

        slopes = [objective(x, size=1)[1] for x in starts]
        steepest = max(np.abs(slope).max() for slope in slopes) or 1
        found = [
            scipy.optimize.minimize(objective, x, args=(steepest,), jac=True, bounds=bounds, tol=0)
            for x in starts
        ]
    best = min(found, key=lambda each: each.fun)
    return (low + width * best.x).clip(low, high)


@jax.jit
@jax.value_and_grad
def _value_and_slope(x: Array, model: Model, place: Array) -> Array:
    return model._at(list(x), None).ravel()[place].real
