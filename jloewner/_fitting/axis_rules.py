"""One variable's interpolating rules for separable weights, and their errors."""

from typing import NamedTuple

import numpy as np

from .._samples.axes import Axis, spread
from .._weights.greedy import Fibres, Rule, greedy_rules, shared_weights
from .._weights.least_squares import mixed_outputs
from .short_axes import is_symmetric
from .spurious import has_spurious_pole
from .validation import Errors, distances

# An error is mostly measured as a mean over fibres, and the worst fibre's is several times that.
WORST_FIBRE = 4
MOST_NODES = 300
_MOST_MIXTURES = 24
_MOST_PROBES = 6000
_CLEARLY_BETTER = 10
_STEPS_BEYOND_GOAL = 4
_INTERPOLATING = 1e-15
# Weaker directions among the fibres are rounding, which would only pull on the weights.
_ROUNDING = 2.0**-47
FOLDS = 5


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
    is_verified: bool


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
    # Equations beyond the unknowns are what make a small residual mean something.
    rank = max(1, np.linalg.matrix_rank(mixtures - mixtures[:1], tol=1e-12))
    least_spare = 1 + rank * is_symmetric(axis, mixtures)
    steps, beyond_goal = [], 0
    for rule, residual in greedy_rules(axis, mixtures, min(most, MOST_NODES)):
        cardinal = rule.cardinal(axis, probes)
        # Rounding is amplified along this variable, and in corners along others too.
        rounding = epsilon * np.linalg.norm(cardinal, axis=0).max() ** 1.5
        count = len(rule.nodes)
        is_verified = (axis.size - count) * rank - (count - 1) >= least_spare
        steps.append(
            _Step(rule, residual, cardinal.T @ mixtures[rule.nodes], rounding, is_verified)
        )
        beyond_goal += residual < max(goal / 100, 16 * epsilon, 3 * noise)
        if beyond_goal > _STEPS_BEYOND_GOAL or _is_exact(axis, steps[-1]):
            break
    ladder: list[Rated] = []
    for at, step in enumerate(steps):
        error = step.residual + step.rounding + (0 if _is_exact(axis, step) else _doubt(steps, at))
        is_better = error < (ladder[-1].errors.largest if ladder else np.inf)
        if is_better and not is_spurious(axis, mixtures, step.rule, error):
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
    if not step.is_verified:
        # Steps that all interpolate the samples may be one function, agreeing with itself.
        others = [s for s in steps[:at] if s.is_verified and s.residual > _INTERPOLATING][-2:]
    shares = np.clip([step.residual / (other.residual + 1e-300) for other in others], 0.25, 1)
    return min((distance(o) * share for o, share in zip(others, shares, strict=True)), default=1.0)


def _is_exact(axis: Axis, step: _Step) -> bool:
    """At rounding level with few nodes and samples to spare, there is nothing left to doubt."""
    is_small = len(step.rule.nodes) <= min(12, axis.size // 2)
    return step.residual < 2e-15 and step.is_verified and is_small


def is_spurious(axis: Axis, mixtures: Fibres, rule: Rule, error: float) -> bool:
    channels = np.column_stack([np.ones(len(rule.nodes)), mixtures[rule.nodes]])
    lines = (rule.weights[:, None] * channels)[None]
    return has_spurious_pole(axis, axis.points[rule.nodes], lines, error)


def held_out_error(axis: Axis, fibres: Fibres, rule: Rule) -> float:
    """The largest error at samples when the weights are found without them."""
    left = np.setdiff1d(np.arange(axis.size), rule.nodes)
    mixtures, worst = compressed(fibres), 0.0
    for fold in range(min(FOLDS, len(left))):
        held, kept = left[fold::FOLDS], np.delete(left, slice(fold, None, FOLDS))
        if len(kept) * mixtures.shape[1] >= max(1, len(rule.nodes) - 1):
            cardinal = shared_weights(axis, mixtures, rule.nodes, kept).cardinal(
                axis, axis.points[held]
            )
            worst = max(worst, np.abs(cardinal.T @ fibres[rule.nodes] - fibres[held]).max())
    return float(worst)


def node_projection(axis: Axis, rule: Rule, positions: np.ndarray) -> np.ndarray:
    """The matrix, `(positions, k)`, from samples to the node values that fit them best."""
    if len(positions) == len(rule.nodes):
        return np.eye(len(positions))[:, np.searchsorted(positions, rule.nodes)]
    return np.linalg.pinv(np.nan_to_num(rule.cardinal(axis, axis.points[positions])))
