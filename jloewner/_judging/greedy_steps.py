"""One variable's AAA rules, and how far each can be trusted between the samples."""

import dataclasses
import functools
import heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._kernels.neighbours import chordal
from .._kernels.replay import Replayed
from .._kernels.triangular import thin_qr
from .._samples.axes import EDGE_POINTS, OFF_NODES, Axis, Indices
from .._samples.base import POOL
from .._weights.greedy import greedy_rules, shared_weights
from .._weights.least_squares import mixed_outputs
from .._weights.nodes import moved_off
from .._weights.rule import Fibres, Rule
from .errors import Errors, measured
from .spurious import has_spurious_pole_along


class Rated(NamedTuple):
    """A rule and its error. Once `is_final`, that rests on samples which were left out."""

    rule: Rule
    errors: Errors
    is_final: bool = False


@dataclasses.dataclass(frozen=True)
class Spanned:
    """Fibres along an axis, for rules of at `most` so many nodes.

    `epsilon` is the rounding error of the samples, or of the model to return.
    """

    axis: Axis
    fibres: Fibres
    most: int
    epsilon: float
    ratings: dict[int, Rated] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def mixtures(self) -> Fibres:
        """A few that span the fibres. Their rows are as long as the fibres' root mean square."""
        if (fibres := self.fibres).shape[1] == 1:
            return fibres
        orthonormal, factor = thin_qr(fibres.T)
        turn, singular, _ = np.linalg.svd(factor, full_matrices=False)
        # Weaker directions are rounding, which would only pull on the weights.
        rank = max(1, np.count_nonzero(singular > 32 * np.finfo(float).eps * singular[0]))
        # As a product with the fibres, a row of small samples keeps its relative accuracy.
        right = orthonormal @ turn[:, :rank]
        parts = fibres @ right.conj() / fibres.shape[1] ** 0.5
        # Mixing the strong directions too would blend in noise, and leave the weights to luck.
        return np.hstack([parts[:, :16], mixed_outputs(parts[:, 16:])])

    @functools.cached_property
    def probes(self) -> np.ndarray:
        """Points between the samples."""
        return self.axis.probes((0.25, 0.5, 0.75) if self.axis.size < 200 else (0.5,), POOL)

    @functools.cached_property
    def size(self) -> float:
        return max(1, np.abs(self.fibres).max())

    @functools.cached_property
    def greedy(self) -> Replayed[tuple[Rule, float]]:
        """The AAA rules of all the samples, and their residuals."""
        return Replayed(greedy_rules(self.axis, self.mixtures, self.most))

    @functools.cached_property
    def critical(self) -> Sequence[Indices]:
        return self.axis.critical(self.mixtures)

    @functools.cached_property
    def lonely(self) -> np.ndarray:
        """Within the outer cells and the widest, where a rule is at its most free."""
        points = self.axis.between((OFF_NODES,))
        distances = np.abs(points - self.axis.points[self.axis.nearest(points)])
        inner = points[np.union1d([0, len(points) - 1], distances.argsort()[-4:])]
        # In an outer cell, the higher the degree, the nearer to the end.
        return np.append(inner, self.axis.beside_ends().reshape(2, -1)[:, :2])

    def apart(self, first: Fibres, second: Fibres, points: np.ndarray) -> np.ndarray:
        """The distance between two rules' values at some points, as errors there count."""
        return self.axis.weighed(chordal(first, second, self.size), points)


@dataclasses.dataclass(frozen=True)
class _Step:
    rule: Rule
    residual: float
    fibres: Spanned
    _distances: dict[int, Errors] = dataclasses.field(default_factory=dict)

    def at_probes_from(self, other: "_Step") -> Errors:
        """Neighbours judge each other, so each pair's distance is kept, with the smaller step."""
        if (size := other.rule.size) < self.rule.size:
            return other.at_probes_from(self)
        if size not in self._distances:
            gaps = self.fibres.apart(self.between, other.between, self.fibres.probes)
            gaps = np.linalg.norm(gaps, axis=1)
            self._distances[size] = Errors(float(gaps.max()), measured(gaps[EDGE_POINTS:]).rms)
        return self._distances[size]

    @functools.cached_property
    def cardinal(self) -> np.ndarray:
        return self.rule.cardinal(self.fibres.probes)

    @functools.cached_property
    def between(self) -> Fibres:
        return self.cardinal.T @ self.fibres.mixtures[self.rule.places]

    @functools.cached_property
    def sharp(self) -> np.ndarray:
        """Where a faint weight may put a spike beside its node, too narrow for the probes.

        Newton's step from the node finds a simple pole, and twice that step a close pair.
        """
        axis, (nodes, weights, places, _) = self.fibres.axis, self.rule
        if nodes.dtype.kind == "c":
            return nodes[:0]
        gaps = nodes[:, None] - nodes
        np.fill_diagonal(gaps, np.inf)
        steps = -np.real(weights / (1 / gaps @ weights))
        cells = axis.points.take(places + np.where(steps > 0, 1, -1), mode="clip") - nodes
        is_near = np.abs(steps) < np.abs(cells) / 4
        return (nodes[is_near] + steps[is_near] * [[1], [2]]).ravel()


def interpolating_steps(fibres: Spanned, goal: float, noise: float) -> Iterator[Rated]:
    """The best AAA rule without spurious poles, then the best of those smaller, and so on.

    The residual says little once the nodes crowd out the other samples. So a rule is also
    measured between the samples, against other rules, but only once its residual could win.
    """
    steps, beyond_goal, epsilon = [], 0, fibres.epsilon
    for rule, residual in fibres.greedy:
        steps.append(_Step(rule, residual, fibres))
        beyond_goal += residual < max(goal / 100, 16 * epsilon, 3 * noise)
        if beyond_goal > 4:
            break
    queue: list[tuple[float, int, Errors | None]] = [
        (step.residual, at, None) for at, step in enumerate(steps)
    ]
    heapq.heapify(queue)
    last = len(steps)
    while queue:
        _, at, errors = heapq.heappop(queue)
        if at >= last:
            continue
        step = steps[at]
        if errors is None:
            rounding = epsilon * rounding_gains(step.cardinal).max()
            errors = Errors(step.residual + rounding, step.residual / 4 + epsilon)
            if (errors := errors.plus(_doubt(steps, at, fibres))).largest < np.inf:
                heapq.heappush(queue, (errors.largest, at, errors))
        elif not is_spurious(fibres, step.rule, errors.largest):
            last = at
            yield Rated(step.rule, errors)


def rounding_gains(cardinal: Inexact[np.ndarray, "k m"]) -> Float[np.ndarray, " m"]:
    """Rounding is amplified along this variable, and in corners along others too."""
    return np.linalg.norm(cardinal, axis=0) ** 1.5


def refitted(fibres: Spanned, rung: Rated) -> Rated:
    """The rung, no better than its distance from itself without each critical sample."""
    axis, given, mixtures, probes = fibres.axis, fibres.fibres, fibres.mixtures, fibres.probes
    rule, ratings = rung.rule, fibres.ratings
    if rung.is_final or rule.size in ratings:
        return rung if rung.is_final else ratings[rule.size]
    own, errors = rule.predict(axis, given, probes), rung.errors
    for dropped in fibres.critical:
        nodes = moved_off(axis, rule.places, dropped)
        left = axis.others(np.concatenate([nodes, dropped]))
        while len(left) * mixtures.shape[1] < len(nodes) - 1:
            left, nodes = np.append(left, nodes[len(nodes) // 2]), np.delete(nodes, len(nodes) // 2)
        if len(dropped) and len(left):
            # A faint weight meets its sample in a spike, which no probe sees.
            points = np.append(probes, axis.points[dropped])
            again = shared_weights(axis, mixtures, nodes, left).predict(axis, given, points)
            gaps = fibres.apart(own, again[: len(probes)], probes)
            spike = fibres.apart(given[dropped], again[len(probes) :], points[len(probes) :])
            between = measured(gaps[EDGE_POINTS:])
            largest = max(between.largest, gaps[:EDGE_POINTS].max(), spike.max())
            errors = errors.worse(Errors(largest, between.rms).eased())
    return ratings.setdefault(rule.size, Rated(rule, errors, True))


def is_spurious(fibres: Spanned, rule: Rule, error: float) -> bool:
    values = rule.node_values(fibres.axis, fibres.mixtures[rule.places])
    lines = (rule.weights[:, None] * np.column_stack([np.ones(rule.size), values]))[None]
    return has_spurious_pole_along(fibres.axis, rule.nodes, lines, error)


def _doubt(steps: list[_Step], at: int, fibres: Spanned) -> Errors:
    """A step's distance, between the samples, from the nearest step that can judge it."""
    step = steps[at]
    residual = step.residual

    def distance(other: _Step) -> Errors:
        errors = step.at_probes_from(other)
        if not len(sharp := step.sharp):
            return errors
        own, theirs = (s.rule.predict(fibres.axis, fibres.mixtures, sharp) for s in (step, other))
        spikes = np.linalg.norm(fibres.apart(own, theirs, sharp), axis=1)
        return errors.worse(Errors(float(spikes.max())))

    # Steps of like residual tend to share their faults, so clearly better ones judge if any exist.
    if better := [s for s in steps[at + 1 :] if 10 * max(s.residual, 2e-16) < residual]:
        return min(map(distance, better[:3]))
    others = steps[max(0, at - 2) : at] + steps[at + 1 : at + 3]
    # The distance from a worse step is mostly that step's error.
    shares = np.clip([residual / (other.residual + 1e-300) for other in others], 0.25, 1)
    pairs = zip(others, shares, strict=True)
    return min((distance(other).times(share) for other, share in pairs), default=Errors(1, 1))
