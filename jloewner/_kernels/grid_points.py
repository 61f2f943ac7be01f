"""A tensor train at many points of one grid, on the host.

Points that share a coordinate share that variable's matrix. Sorted by it, each costs a product
with one matrix of the core, and not with one per node.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Inexact, Int

from .train import Core


def indices_on(
    grid: Sequence[np.ndarray], points: Sequence[np.ndarray]
) -> tuple[Bool[np.ndarray, " m"], list[Int[np.ndarray, " count"]]]:
    """Which points lie exactly on the grid, and their indices there."""
    is_on, indices = np.ones(len(points[0]), bool), []
    for axis, x in zip(grid, points, strict=True):
        order = axis.argsort()
        indices.append(order.take(axis[order].searchsorted(x), mode="clip"))
        is_on &= axis[indices[-1]] == x
    return is_on, [index[is_on] for index in indices]


def ratio_at_indices(
    numerator: Sequence[Core],
    denominator: Sequence[Core],
    bases: Sequence[Inexact[np.ndarray, "_k _length"]],
    indices: Sequence[Int[np.ndarray, " m"]],
) -> Inexact[np.ndarray, "m outputs"]:
    """Each variable's basis has a column per grid point, which its `indices` choose from."""
    order = np.arange(len(indices[0]))
    # The numerator's states, then the denominator's.
    states = np.ones((len(order), 2), bases[0].dtype)
    for above, below, basis, index in zip(numerator, denominator, bases, indices, strict=True):
        matrices = _side_by_side(*(np.tensordot(basis, core, (0, 1)) for core in (above, below)))
        # NumPy sorts short integers in linear time.
        step = index[order].astype(np.min_scalar_type(len(matrices))).argsort(kind="stable")
        order, before = order[step], states.take(step, axis=0)
        states = np.empty((len(order), matrices.shape[2]), matrices.dtype)
        ends = [0, *np.bincount(index).cumsum().tolist()]
        for matrix, (start, end) in zip(matrices, itertools.pairwise(ends), strict=False):
            np.matmul(before[start:end], matrix, out=states[start:end])
        if below.size > len(basis):
            states /= _or_one(np.abs(states[:, above.shape[2] :]).max(axis=1, keepdims=True))
    values = np.empty_like(states[:, :-1])
    values[order] = states[:, :-1] / states[:, -1:]
    return values


def _side_by_side(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Block-diagonal matrices, scaled so that a denominator of rank 1 keeps its size."""
    (count, rows, columns), (_, more_rows, more_columns) = above.shape, below.shape
    both = np.zeros((count, rows + more_rows, columns + more_columns), np.result_type(above, below))
    both[:, :rows, :columns], both[:, rows:, columns:] = above, below
    return both / _or_one(np.abs(below).max(axis=(1, 2), keepdims=True))


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1)
