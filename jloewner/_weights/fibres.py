"""Weights from fibres through the nodes, on the host: the paper's chain, and its cure."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Inexact

from .._kernels.arrays import middle
from .._kernels.basis import barycentric_basis, polynomial_weights
from .._kernels.loewner import fibre_loewner
from .._kernels.null_vector import unit_column_null_vector
from .._kernels.placement import CHUNK_NUMBERS
from .._kernels.triangular import near_null_vectors, triangular_factor
from .._models import trial
from .._models.base import Model
from .._samples.axes import Indices, spread
from .._samples.base import POOL, Samples
from .fibre_tree import cheapest_order
from .nodes import left_points, moved_off
from .product import require_room

Weights = Inexact[np.ndarray, "*nodes"]

# A dense factorisation with this many columns takes a second or two.
MOST_FULL_WEIGHTS = 2400


def chained_model(samples: Samples, nodes: Sequence[Indices], dropped: Sequence[Indices]) -> Model:
    """The paper's model on these nodes, without the `dropped` places of each axis."""
    return _model(_chained_weights, samples, nodes, dropped)


def polished_model(samples: Samples, nodes: Sequence[Indices], dropped: Sequence[Indices]) -> Model:
    return _model(_polished_weights, samples, nodes, dropped)


def cured_model(samples: Samples, nodes: Sequence[Indices], dropped: Sequence[Indices]) -> Model:
    return _model(_all_fibre_weights, samples, nodes, dropped)


def _model(
    solve: Callable[..., Weights],
    samples: Samples,
    nodes: Sequence[Indices],
    dropped: Sequence[Indices],
) -> Model:
    require_room(total := math.prod(map(len, nodes)), samples)
    nodes, left = list(nodes), []
    for at, (axis, places) in enumerate(
        zip(samples.axes, dropped or [np.zeros(0, int)] * len(nodes), strict=True)
    ):
        if len(places):
            nodes[at] = moved_off(axis, nodes[at], places)
            nodes[at] = nodes[at][
                spread(len(nodes[at]), max(2, (axis.size - len(places) + 1) // 2))
            ]
        # More left points steady a null vector, but each is a sample on every fibre.
        most = (
            len(nodes[at]) + 2
            if samples.cost or total > POOL
            else min(8 * len(nodes[at]), len(nodes[at]) + 256)
        )
        left.append(left_points(axis, np.append(nodes[at], places), most))
    values = samples.block(nodes)
    return trial.dense(samples.coordinates(nodes), solve(samples, nodes, left, values), values)


def _chained_weights(
    samples: Samples, nodes: Sequence[Indices], left: Sequence[Indices], values: np.ndarray
) -> Weights:
    """Multiply null vectors down one tree of fibres, anchored at each variable's last node."""
    counts = [len(axis) for axis in nodes]
    # A variable without left points has no null vector, so its slices must not hang on one.
    order = sorted(cheapest_order(counts), key=lambda axis: len(left[axis]) > 0)
    weights = np.ones(1)
    for level, axis in enumerate(order):
        if len(left[axis]) == 0 or counts[axis] == 1:
            vectors = polynomial_weights(samples.axes[axis].points[nodes[axis]])[None]
        else:
            pieces, step = [], CHUNK_NUMBERS // (4 * counts[axis] ** 2 * samples.outputs) + 1
            for start in range(0, len(weights), step):
                fibres = np.arange(start, min(start + step, len(weights)))
                anchors = np.tile(np.array(counts) - 1, (len(fibres), 1))
                for earlier in reversed(order[:level]):
                    fibres, anchors[:, earlier] = np.divmod(fibres, counts[earlier])
                matrices = _scaled_loewner(samples, nodes, left, values, axis, anchors)
                pieces.append(unit_column_null_vector(matrices))
            vectors = np.concatenate(pieces)
        weights = (weights[:, None] * (vectors / vectors[:, -1:])).ravel()
    return weights.reshape([counts[axis] for axis in order]).transpose(np.argsort(order))


def _all_fibre_weights(
    samples: Samples, nodes: Sequence[Indices], left: Sequence[Indices], values: np.ndarray
) -> Weights:
    """One least-squares null vector of every fibre through the nodes, in every direction.

    A degenerate fibre only adds fewer equations here, and no entry serves as an anchor.
    """
    total = math.prod(map(len, nodes))
    factor = np.zeros((0, total), values.dtype)
    for columns, blocks in _fibre_equations(samples, nodes, left, values):
        rows = np.zeros((*blocks.shape[:2], total), blocks.dtype)
        np.put_along_axis(rows, np.broadcast_to(columns[:, None], blocks.shape), blocks, axis=2)
        # One variable's rows are too few to reduce.
        factor = triangular_factor(factor) if len(factor) > total else factor
        factor = np.concatenate([factor, rows.reshape(-1, total)])
    factor = triangular_factor(factor)
    return next(near_null_vectors(factor)).reshape(values.shape[:-1])


def _polished_weights(
    samples: Samples, nodes: Sequence[Indices], left: Sequence[Indices], values: np.ndarray
) -> Weights:
    """The chain's weights, corrected by all fibres for the rounding that a long chain piles up.

    The normal equations are a hundred times cheaper than the cure, and only the correction loses
    digits by them.
    """
    chained = _chained_weights(samples, nodes, left, values)
    gram, pull = np.zeros((chained.size,) * 2, chained.dtype), np.zeros(chained.size, chained.dtype)
    for columns, blocks in _fibre_equations(samples, nodes, left, values):
        # The unknowns are relative changes, and each row stays over its rounding error.
        own = chained.ravel()[columns][:, None]
        blocks = blocks * (own / np.abs(own).max(axis=2, keepdims=True))
        adjoint = blocks.conj().swapaxes(1, 2)
        gram[columns[:, :, None], columns[:, None]] += adjoint @ blocks
        pull[columns] += (adjoint @ blocks.sum(axis=2, keepdims=True))[..., 0]
    gram[np.diag_indices(chained.size)] *= 1 + 1e-14
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        change = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), pull)
        return chained * (1 - change).reshape(chained.shape)
    return chained


def _fibre_equations(
    samples: Samples, nodes: Sequence[Indices], left: Sequence[Indices], values: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Per variable, each fibre's weights by their flat index, and its reduced Loewner matrix."""
    counts = [len(axis) for axis in nodes]
    numbering = np.arange(math.prod(counts)).reshape(counts)
    for axis, count in enumerate(counts):
        if len(left[axis]) and count > 1:
            columns = np.moveaxis(numbering, axis, -1).reshape(-1, count)
            anchors = np.column_stack(np.unravel_index(columns[:, 0], counts))
            matrices = _scaled_loewner(samples, nodes, left, values, axis, anchors)
            yield columns, triangular_factor(matrices)


def _scaled_loewner(
    samples: Samples,
    nodes: Sequence[Indices],
    left: Sequence[Indices],
    values: np.ndarray,
    axis: int,
    anchors: np.ndarray,
) -> Inexact[np.ndarray, "fibres rows k"]:
    """The Loewner matrices of the fibres through node indices, each row over its rounding error."""
    on_grid = np.column_stack([indices[at] for indices, at in zip(nodes, anchors.T, strict=True)])
    at_left = samples.observed(samples.along(axis, on_grid, left[axis])).T
    at_nodes = values[tuple(samples.along(axis, anchors, np.arange(len(nodes[axis]))))].T
    points = samples.axes[axis].points
    basis = barycentric_basis(points[left[axis]], points[nodes[axis]])[..., None]
    # A sample near zero is still as uncertain as its neighbours. One on a pole has a tiny weight.
    typical = middle(np.abs(at_nodes), 1) + 1e-3 * middle(np.abs(values).ravel())
    rounding = (np.abs(at_left) + typical).reshape(-1, 1, len(anchors))
    matrices = fibre_loewner(at_left, at_nodes, basis) / rounding
    return np.moveaxis(np.where(np.isfinite(matrices), matrices, 0), -1, 0)
