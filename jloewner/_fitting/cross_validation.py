"""For a noisy, rough or short axis: the rule that best predicts samples left out."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from .._kernels.basis import polynomial_weights
from .._samples.axes import Axis, Indices, spread
from .._weights.greedy import Fibres, Rule, greedy_rules
from .._weights.pole_free import floater_hormann_weights
from .axis_rules import (
    FOLDS,
    MOST_NODES,
    WORST_FIBRE,
    Rated,
    compressed,
    is_spurious,
    node_projection,
)
from .nodes import fekete_nodes
from .validation import Errors

_LEAVE_ONE_OUT_UP_TO = 14
_BLENDING_ORDERS = (0, 1, 2, 3, 4, 6, 8)
_LEAST_SQUARES_COUNTS = (*range(1, 17), 18, 20, 23, 26, 30, 35, 40, 50, 64, 80, 100)
# Using every sample as a node must lower the error by this share, against using none.
_PRICE_OF_SIZE = 0.05


def cross_validated(axis: Axis, fibres: Fibres, most: int) -> Rated | None:
    """Try every family and size on each fold, and return the best, made anew from all samples."""
    mixtures = compressed(fibres)
    folds = _folds(axis, mixtures)
    misses: dict[tuple[str, int], list[tuple[float, float]]] = defaultdict(list)
    for held in folds:
        kept = ~np.isin(np.arange(axis.size), held)
        training = axis._replace(partner=np.arange(axis.size)).subset(kept)
        for label, rule in _families(training, mixtures[kept], most):
            gaps = np.abs(
                _predicted(training, rule, fibres[kept], axis.points[held]) - fibres[held]
            )
            misses[label].append((gaps.max(), np.sum(gaps**2)))
    rated = []
    for label, rule in _families(axis, mixtures, most):
        if not folds and len(rule.nodes) == min(axis.size, most):
            return Rated(rule, Errors(), len(rule.nodes) < axis.size)
        if folds and len(misses[label]) == len(folds) and np.isfinite(misses[label]).all():
            largest, squares = np.transpose(misses[label])
            rms = (squares.sum() / ((axis.size - 2) * fibres.shape[1])) ** 0.5
            errors = Errors(largest.max(), largest.max() / WORST_FIBRE, rms)
            score = rms * (1 + _PRICE_OF_SIZE * len(rule.nodes) / axis.size)
            rated.append((score, label[0], Rated(rule, errors, len(rule.nodes) < axis.size)))
    rated.sort(key=lambda entry: entry[0])
    fixed = next((entry for _, family, entry in rated if family != "greedy"), None)
    for _, _, entry in rated:
        is_near = fixed is None or entry is fixed or _stays_near(axis, mixtures, entry, fixed)
        if is_near and not is_spurious(axis, mixtures, entry.rule, entry.errors.largest):
            return entry
    return None


def _folds(axis: Axis, mixtures: Fibres) -> list[Indices]:
    """The inner points in groups. The ends stay: a model is never asked to extrapolate."""
    inner = np.arange(1, axis.size - 1)
    span = np.column_stack([np.ones(axis.size), mixtures])
    ranks = [np.linalg.matrix_rank(m, rtol=1e-5) for m in (span, np.hstack([span, span[::-1]]))]
    # With even or odd fibres a sample's mirror image would give it away, so the two go together.
    if axis.is_mirrored() and ranks[0] == ranks[1] <= axis.size // 2 + 1:
        group = np.minimum(inner, axis.size - 1 - inner)
    else:
        group = inner
    group = group if axis.size <= _LEAVE_ONE_OUT_UP_TO else group % FOLDS
    return [inner[group == label] for label in np.unique(group)]


def _predicted(axis: Axis, rule: Rule, fibres: Fibres, points: np.ndarray) -> Fibres:
    values = node_projection(axis, rule, np.arange(axis.size)).T @ fibres
    return rule.cardinal(axis, points).T @ values


def _stays_near(axis: Axis, mixtures: Fibres, greedy: Rated, fixed: Rated) -> bool:
    """Whether a greedy rule is as close to the best fixed one as that one's error allows.

    Made anew from all the samples, it may have a near-pole that no fold's rule had.
    """
    first, second = (
        _predicted(axis, r.rule, mixtures, axis.between((0.5,))) for r in (greedy, fixed)
    )
    return bool(np.linalg.norm(first - second) <= fixed.errors.rms * len(first) ** 0.5)


def _families(axis: Axis, mixtures: Fibres, most: int) -> Iterator[tuple[tuple[str, int], Rule]]:
    """Rules by a label that means the same on a fold as on the whole axis."""
    every = np.arange(axis.size)
    if axis.size <= min(most, MOST_NODES):
        for order in _BLENDING_ORDERS:
            yield ("blended", order), Rule(every, floater_hormann_weights(axis.points, order))
    for count in _LEAST_SQUARES_COUNTS:
        if count <= min(axis.size, most):
            if count <= max(8, 4 * axis.size**0.5):
                nodes = fekete_nodes(axis, count)
                yield ("polynomial", count), Rule(nodes, polynomial_weights(axis.points[nodes]))
            nodes = spread(axis.size, count)
            yield ("coarse", count), Rule(nodes, floater_hormann_weights(axis.points[nodes], 3))
    for rule, _ in greedy_rules(axis, mixtures, min(most, axis.size // 2 + 2, 64)):
        yield ("greedy", len(rule.nodes)), rule
