"""What a route is, and the frozen goal that it gets.

A route is a generator, `route(samples, goal)`. It chooses sizes for a solver and yields what
`proposals.py` lists. The search answers each with an estimate and the goal as it then stands:

    error, goal = yield Candidate(model, "direct", "decoupled", between=hold_out)

A route knows no other route, and assigns to nothing but its own variables.
"""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._data.samples.base import Samples
from .options import Options
from .parts.variables import Variables
from .proposals import Candidate, Choices, HeldOut, Limit, Proposal, Sizing

# No model is worth trying for the sake of digits beyond this.
_EXACT = 5e-13
# Estimates within this factor cannot tell two models apart.
TIE = 1.25


class Goal(NamedTuple):
    """What is asked, what there is to beat, and what is known of the samples.

    Attributes:
        epsilon: the rounding error of the samples or of the model, whichever is larger.
        floor: the error that rounding leaves in a model.
        target: the error that is enough: `tol`, or else the floor.
        wants_smaller: whether a model that meets `tol` is still worth replacing by a smaller one.
        best: the candidate to beat, and `error` its estimate.
        worst: for a function, the point where the last candidate was worst.
        held_out: for rows, the cross-validation of the last best candidate that had one.
        noise, limits, variables, choices, sizing: what earlier routes and steps have yielded.
        review_at: the count of samples at which a route must show that it is worth more.
    """

    options: Options
    epsilon: float
    floor: float
    target: float
    wants_smaller: bool
    best: Candidate | None = None
    error: float = math.inf
    worst: np.ndarray | None = None
    held_out: HeldOut | None = None
    noise: float = 0.0
    limits: frozenset[Limit] = frozenset()
    variables: Variables = ()
    choices: Choices = ()
    sizing: Sizing = Sizing()
    review_at: float = math.inf

    @property
    def is_met(self) -> bool:
        return self.error <= self.target

    @property
    def near_floor(self) -> float:
        """Below this, errors differ by the chances of rounding."""
        return 8 * self.floor

    def has_use_for(self, size: float) -> bool:
        """Whether a model of so many numbers could replace the best."""
        if not self.is_met:
            return True
        return self.wants_smaller and self.best is not None and size < self.best.model.size

    def noise_peak(self, samples: Samples) -> float:
        """The largest of so many normal errors, with a margin: no model can claim less."""
        return self.noise * (math.sqrt(2 * math.log(samples.count)) + 1)

    def near_noise(self, samples: Samples) -> float:
        """Below this, errors differ by the chances of noise."""
        return 2 * self.noise_peak(samples)


def make_goal(samples: Samples, options: Options, is_dear: bool = False) -> Goal:
    """`is_dear` says that samples at hand are runs of a function all the same."""
    count = len(options.names)
    epsilon = max(samples.epsilon, float(np.finfo(options.precision).eps))
    # Rounding grows from variable to variable.
    floor = max(_EXACT * max(1, (count / 4) ** 2), 8 * epsilon * count**0.5)
    if not options.tol:
        return Goal(options, epsilon, floor, target=floor, wants_smaller=False)
    if samples.cost or is_dear:
        # Points that were not tried may be a little worse.
        return Goal(options, epsilon, floor, target=options.tol / TIE, wants_smaller=False)
    # Samples that cost nothing are worth a search for a smaller model.
    is_free = options.weights == "auto"
    return Goal(options, epsilon, floor, target=options.tol, wants_smaller=is_free)


class Answer(NamedTuple):
    """`error` is a candidate's estimate. It is only a lower bound for one that loses early."""

    error: float
    goal: Goal


_Returned = TypeVar("_Returned")
Proposals = Generator[Proposal, Answer, _Returned]
# The first argument is the kind of `Samples` that the plan has made sure of.
Route = Callable[[Any, Goal], Proposals[None]]
