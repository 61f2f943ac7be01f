"""Which methods run, in which order, and when. The cheapest come first."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._judging.candidate import Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.goal import Goal
from .._judging.ladders import chosen_rungs
from .._methods.adaptive import adaptive
from .._methods.common_poles import common_poles
from .._methods.constant import constant
from .._methods.direct import direct
from .._methods.expansion import expansion
from .._methods.floor import floor
from .._methods.kinked_line import kinked_line
from .._methods.least_squares import least_squares
from .._methods.line import line
from .._methods.moving_poles import MOST_PARAMETERS, moving_poles
from .._methods.passive import passive
from .._methods.rational_train import rational_train
from .._methods.scattered_rational import scattered_rational
from .._methods.separable import separable
from .._methods.separable_train import separable_train
from .._methods.sparse_grid import sparse_grid
from .._methods.sparse_ratio import sparse_ratio
from .._samples.base import POOL, Samples
from .._weights.line import most_line_nodes


class Case(NamedTuple):
    """What a method is given, and the questions that the plan asks of it."""

    samples: Samples
    diagnosis: Diagnosis
    goal: Goal

    @property
    def is_free_line(self) -> bool:
        """One variable's samples are at hand, and the method is left open.

        Under `tol` a smaller model may do. Of very many samples, the direct method takes a few.
        """
        samples, _, goal = self
        is_free = goal.algorithm == goal.weights == "auto" and not (goal.tol or samples.cost)
        return is_free and len(samples.axes) == 1 and samples.size <= 8 * POOL

    @property
    def is_kinked_line(self) -> bool:
        """A free line's clean samples show a kink, and prove no rational function."""
        samples, diagnosis, goal = self
        if not self.is_free_line or goal.degrees or goal.max_degrees or diagnosis.noise:
            return False
        is_rational = diagnosis.is_rational and 2 * diagnosis.counts[0] < samples.size
        return not is_rational and len(diagnosis.kinks.get(0, ())) > 0

    @property
    def is_clean_line(self) -> bool:
        """A free line's samples show a degree that no limit cuts."""
        samples, diagnosis, _ = self
        if not self.is_free_line:
            return False
        (profile,), (count,) = diagnosis.profiles, diagnosis.counts
        # A plateau of a few roundings, as from a sine's large argument, is no noise to smooth.
        is_clean = profile.resolved and profile.noise < 100 * samples.epsilon
        return is_clean and 0 < profile.degree < count <= most_line_nodes(samples.axes[0])

    @property
    def shows_degrees(self) -> bool:
        """Every variable has the samples to set its degree, and dear ones go to a fair guess."""
        samples, diagnosis, goal = self
        if goal.algorithm == "direct" or goal.weights != "auto":
            return True
        if samples.cost and goal.tol and not any(p.rational for p in diagnosis.profiles):
            return False
        return all(
            m <= 2 or 2 * k - 1 <= m for k, m in zip(diagnosis.counts, samples.shape, strict=True)
        )

    @property
    def many_weights(self) -> bool:
        count = math.prod(self.diagnosis.counts)
        return self.shows_degrees and self.goal.needs_train(self.samples, count)

    @property
    def few_weights(self) -> bool:
        """On a long smooth line the direct method would only repeat the first step of `line`."""
        is_tried = self.goal.is_long_line(self.samples) and self.is_clean_line
        is_tried = is_tried and not self.diagnosis.is_rational
        return self.shows_degrees and not (self.many_weights or is_tried)

    @property
    def node_count(self) -> int:
        return math.prod(rung.rule.size for rung in chosen_rungs(self.diagnosis.ladders, self.goal))

    @property
    def many_nodes(self) -> bool:
        return self.goal.needs_train(self.samples, self.node_count)

    @property
    def dear_nodes(self) -> bool:
        """A function of several variables, whose nodes far outnumber the samples so far."""
        samples, diagnosis, goal = self
        is_suited = samples.cost and goal.tol and 2 < len(goal.names) <= 12 and not diagnosis.noise
        return bool(is_suited) and goal.mesh is None and self.node_count > 2 * samples.count

    @property
    def low_degrees(self) -> bool:
        """Affordable full weights could beat the best model, going by the fibres' ranks."""
        error, profiles = max(self.goal.best_error, self.goal.error), self.diagnosis.profiles
        ranks = [int(np.count_nonzero(p.singular_values[: p.degree] > error)) for p in profiles]
        # A step adds a node in every variable, so the second one has 2^n weights.
        count = max(math.prod(rank + 1 for rank in ranks), 2 ** len(ranks))
        return self.goal.weights != "auto" or count <= self.goal.most_adaptive_weights

    @property
    def may_couple(self) -> bool:
        return self.low_degrees and not self.goal.is_long_line(self.samples)

    @property
    def noisy(self) -> bool:
        """Noise was seen, or the axes are too short to show it and the fit is not exact."""
        is_clean = any(p.resolved and p.degree for p in self.diagnosis.profiles)
        is_short = max(self.samples.shape) < 16 and not is_clean
        return (bool(self.diagnosis.noise) or is_short) and self.low_degrees


class Step(NamedTuple):
    """A method, the values of `algorithm` and `weights` that allow it, and when it applies."""

    method: Callable[[Samples, Diagnosis, Goal], Candidates]
    algorithms: str
    weights: str
    applies: Callable[[Case], bool]

    def is_open(self, case: Case) -> bool:
        allows_algorithm = self.algorithms == "any" or case.goal.algorithm in self.algorithms
        return allows_algorithm and case.goal.weights in self.weights and self.applies(case)


# fmt: off
PLAN = (
    #    method           `algorithm`    `weights`              applies
    Step(line,            "auto",        "auto",                lambda c: c.is_clean_line),
    Step(kinked_line,     "auto",        "auto",                lambda c: c.is_kinked_line),
    Step(direct,          "auto direct", "auto decoupled full", lambda c: c.few_weights),
    Step(rational_train,  "auto direct", "auto tensor-train",   lambda c: c.many_weights),
    Step(adaptive,        "adaptive",    "auto decoupled full", lambda c: c.low_degrees),
    Step(sparse_grid,     "any",         "auto",                lambda c: c.dear_nodes),
    Step(separable,       "any",         "auto separable",      lambda c: not c.many_nodes),
    Step(separable_train, "any",         "auto tensor-train",   lambda c: c.many_nodes),
    Step(floor,           "any",         "auto separable",      lambda c: True),
    Step(adaptive,        "auto",        "auto decoupled full", lambda c: c.may_couple),
    Step(least_squares,   "any",         "auto full",           lambda c: c.noisy),
)
SCATTERED_PLAN = (
    Step(scattered_rational, "auto", "auto", lambda c: True),
    Step(expansion,          "auto", "auto", lambda c: True),
    Step(sparse_ratio,       "auto", "auto", lambda c: True),
)
STABLE_PLAN = (
    Step(common_poles, "auto", "auto", lambda c: True),
    Step(moving_poles, "auto", "auto", lambda c: 0 < len(c.goal.names) - 1 <= MOST_PARAMETERS),
)
# fmt: on
LAST_RESORT, MAKE_PASSIVE = constant, passive


def plan_for(case: Case) -> tuple[Step, ...]:
    return SCATTERED_PLAN if case.samples.scattered else STABLE_PLAN if case.goal.stable else PLAN
