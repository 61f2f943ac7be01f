"""Choosing one variable's rule for separable weights, and estimating its error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.basis import polynomial_weights
from .._samples.axes import Axis, spread
from .._weights.greedy import Fibres, Rule, greedy_rules, shared_weights
from .._weights.least_squares import mixed_outputs
from .._weights.pole_free import floater_hormann_weights
from .nodes import fekete_nodes
from .spurious import has_spurious_pole
from .validation import Errors, distances

# An error is mostly measured as a mean over fibres, and the worst fibre's is several times that.
WORST_FIBRE = 4
_MOST_NODES = 300
_MOST_MIXTURES = 24
_MOST_PROBES = 6000
_CLEARLY_BETTER = 10
_STEPS_BEYOND_GOAL = 4
# Weaker directions among the fibres are rounding, which would only pull on the weights.
_ROUNDING = 2.0**-47
_FOLDS = 5
_LEAVE_ONE_OUT_UP_TO = 14
_BLENDING_ORDERS = (0, 1, 2, 3, 4, 6, 8)
_LEAST_SQUARES_COUNTS = (*range(1, 17), 18, 20, 23, 26, 30, 35, 40, 50, 64, 80, 100)


class Rated(NamedTuple):
    """A rule, its estimated error, and whether its node values come from least squares."""

    rule: Rule
    errors: Errors
    smooths: bool


class _Step(NamedTuple):
    rule: Rule
    residual: float
    between: Fibres
    rounding: float


def compressed(fibres: Fibres) -> Fibres:
    """Few columns whose rows have the same lengths as the fibres' root mean square."""
    _, singular, right = np.linalg.svd(fibres, full_matrices=False)
    rank = max(1, np.count_nonzero(singular > _ROUNDING * singular[0]))
    # As a product with the fibres, a row of small samples keeps its relative accuracy.
    return mixed_outputs(fibres @ right[:rank].conj().T / fibres.shape[1] ** 0.5, _MOST_MIXTURES)


def interpolating_ladder(
    axis: Axis, fibres: Fibres, most: int, goal: float, epsilon: float, noise: float
) -> list[Rated]:
    """AAA rules without spurious poles, each better than the one before.

    The residual says little once the nodes crowd out the other samples. So a rule is also
    measured between the samples, against other rules.
    """
    mixtures, probes = compressed(fibres), axis.between()
    probes = probes[spread(len(probes), _MOST_PROBES)]
    steps, beyond_goal = [], 0
    for rule, residual in greedy_rules(axis, mixtures, min(most, _MOST_NODES)):
        cardinal = rule.cardinal(axis, probes)
        # Rounding is amplified along this variable, and in corners along others too.
        rounding = epsilon * np.linalg.norm(cardinal, axis=0).max() ** 1.5
        steps.append(_Step(rule, residual, cardinal.T @ mixtures[rule.nodes], rounding))
        beyond_goal += residual < max(goal / 100, 16 * epsilon, 3 * noise)
        if beyond_goal > _STEPS_BEYOND_GOAL or _is_exact(axis, steps[-1]):
            break
    ladder: list[Rated] = []
    for at, step in enumerate(steps):
        error = step.residual + step.rounding + (0 if _is_exact(axis, step) else _doubt(steps, at))
        is_better = error < (ladder[-1].errors.largest if ladder else np.inf)
        if is_better and not _is_spurious(axis, mixtures, step.rule, error):
            ladder.append(Rated(step.rule, Errors(error, error), False))
    return ladder


def _doubt(steps: list[_Step], at: int) -> float:
    """A step's distance, between the samples, from the nearest step that can judge it."""
    step = steps[at]

    def distance(other: _Step) -> float:
        return float(distances(step.between, other.between).max())

    # Steps of like residual tend to share their faults, so clearly better ones judge if any exist.
    better = [
        s for s in steps[at + 1 :] if _CLEARLY_BETTER * max(s.residual, 2e-16) < step.residual
    ]
    if better:
        return min(map(distance, better[:3]))
    # The distance from a worse step is mostly that step's error.
    others = steps[max(0, at - 2) : at] + steps[at + 1 : at + 3]
    shares = np.clip([step.residual / (other.residual + 1e-300) for other in others], 0.25, 1)
    return min((distance(o) * share for o, share in zip(others, shares, strict=True)), default=1.0)


def _is_exact(axis: Axis, step: _Step) -> bool:
    """At rounding level with few nodes and samples to spare, there is nothing left to doubt."""
    return step.residual < 2e-15 and len(step.rule.nodes) <= min(12, axis.size // 2)


def _is_spurious(axis: Axis, mixtures: Fibres, rule: Rule, error: float) -> bool:
    channels = np.column_stack([np.ones(len(rule.nodes)), mixtures[rule.nodes]])
    lines = (rule.weights[:, None] * channels)[None]
    return has_spurious_pole(axis, axis.points[rule.nodes], lines, error)


def held_out_error(axis: Axis, fibres: Fibres, rule: Rule) -> float:
    """The largest error at samples when the weights are found without them."""
    left = np.setdiff1d(np.arange(axis.size), rule.nodes)
    mixtures, worst = compressed(fibres), 0.0
    for fold in range(min(_FOLDS, len(left))):
        held, kept = left[fold::_FOLDS], np.delete(left, slice(fold, None, _FOLDS))
        if len(kept) * mixtures.shape[1] >= max(1, len(rule.nodes) - 1):
            cardinal = shared_weights(axis, mixtures, rule.nodes, kept).cardinal(
                axis, axis.points[held]
            )
            worst = max(worst, np.abs(cardinal.T @ fibres[rule.nodes] - fibres[held]).max())
    return float(worst)


def cross_validated(axis: Axis, fibres: Fibres, most: int) -> Rated | None:
    """For noisy, rough or short axes: the family and size that best predict samples left out."""
    mixtures = compressed(fibres)
    inner = np.arange(1, axis.size - 1)
    folds = len(inner) if axis.size <= _LEAVE_ONE_OUT_UP_TO else _FOLDS
    predictors: dict[tuple[str, int], list[np.ndarray]] = {}
    helds = [inner[fold::folds] for fold in range(folds)]
    for held in helds:
        kept = ~np.isin(np.arange(axis.size), held)
        training = axis._replace(partner=np.arange(axis.size)).subset(kept)
        for label, rule in _families(training, mixtures[kept], most):
            cardinal = rule.cardinal(training, axis.points[held])
            values = node_projection(training, rule, np.arange(training.size)).T @ fibres[kept]
            misses = np.abs(cardinal.T @ values - fibres[held])
            summary = np.array([misses.max(), np.sum(misses**2)])
            predictors.setdefault(label, []).append(summary)
    rated, families = [], list(_families(axis, mixtures, most))
    greedy = {id(rule) for (family, _), rule in families if family == "greedy"}
    for label, rule in families:
        if len(summaries := predictors.get(label, [])) == folds and np.isfinite(summaries).all():
            largest, squares = np.transpose(summaries) if folds else np.zeros((2, 1))
            rms = (squares.sum() / max(1, len(inner) * fibres.shape[1])) ** 0.5
            if folds or len(rule.nodes) == min(axis.size, most):
                rated.append(
                    Rated(
                        rule,
                        Errors(largest.max(), largest.max() / WORST_FIBRE, rms),
                        len(rule.nodes) < axis.size,
                    )
                )
    rated.sort(key=lambda entry: entry.errors.rms * (1 + 0.05 * len(entry.rule.nodes) / axis.size))
    probes = axis.between((0.5,))

    def between(entry: Rated) -> Fibres:
        values = node_projection(axis, entry.rule, np.arange(axis.size)).T @ mixtures
        return entry.rule.cardinal(axis, probes).T @ values

    # A greedy rule is made anew from all samples, and may have a near-pole that no fold's had.
    # So it must stay as close to the best fixed rule as that rule's own error allows.
    fixed = next((entry for entry in rated if id(entry.rule) not in greedy), None)
    for entry in rated:
        if fixed is None or entry is fixed:
            stray = 0.0
        else:
            gaps = np.linalg.norm(between(entry) - between(fixed), axis=1)
            stray = np.sqrt(np.mean(gaps**2)) / (fixed.errors.rms + 1e-300)
        if stray <= 1 and not _is_spurious(axis, mixtures, entry.rule, entry.errors.largest):
            return entry
    return None


def _families(axis: Axis, mixtures: Fibres, most: int) -> Iterator[tuple[tuple[str, int], Rule]]:
    """Rules by a label that means the same on a fold as on the whole axis."""
    every = np.arange(axis.size)
    if axis.size <= min(most, _MOST_NODES):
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


def node_projection(axis: Axis, rule: Rule, positions: np.ndarray) -> np.ndarray:
    """The matrix, `(positions, k)`, from samples to the node values that fit them best."""
    if len(positions) == len(rule.nodes):
        return np.eye(len(positions))[:, np.searchsorted(positions, rule.nodes)]
    return np.linalg.pinv(np.nan_to_num(rule.cardinal(axis, axis.points[positions])))
