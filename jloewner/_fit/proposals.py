"""What a route can yield: a candidate, or something that it has learnt."""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._data.samples.grid import Grid
from .._models.base import Model
from .._solvers.separable import Factor
from .parts.variables import Variables

# From a model as it would be returned, and the error to beat, to its error between the samples.
# Far above the error to beat, a lower bound will do.
Estimator = Callable[[Model, float], float]


class HeldOut(NamedTuple):
    """What cross-validation on rows says of a model.

    Attributes:
        errors: at the leading rows, when they were held out: those of the worst output.
        squares: their mean square over the outputs.
        by_output: each output's mean square over those rows, unweighted.
        in_box: the estimate of the largest error, were there no margin.
        probes, deviation: points all over the box, and how far the folds disagree at them.
    """

    errors: Float[np.ndarray, " rows"]
    squares: Float[np.ndarray, " rows"]
    by_output: Float[np.ndarray, " outputs"]
    in_box: float
    probes: Inexact[np.ndarray, "m n"]
    deviation: Float[np.ndarray, " m"]


class Candidate(NamedTuple):
    """A model, for the search to estimate and rank.

    Attributes:
        algorithm, weights: the method, and the kind of weights, as the report names them.
        between: its error between fixed samples, which adds to its residual. An estimator runs only
            if the model may win. Within bounds, fresh points take its place.
        held_out: for rows, what ranks the models, finds outliers and places the next runs.
        reach: for rows, how far it extrapolates into the margin.
        is_compiled: whether compiled programs check it, so that the host records no samples.
    """

    model: Model
    algorithm: str
    weights: str
    between: float | Estimator
    is_pole_free: bool = False
    held_out: HeldOut | None = None
    reach: Float[np.ndarray, "n 2"] | None = None
    is_compiled: bool = False

    def error_between(self, model: Model, to_beat: float) -> float:
        return self.between(model, to_beat) if callable(self.between) else self.between


class Passed(NamedTuple):
    """A model that a route passed on its way, with its residual. It only enters the history."""

    candidate: Candidate
    residual: float


class Working(NamedTuple):
    """What a long route is at, for the progress bar."""

    text: str


class Noise(NamedTuple):
    """The weighted standard deviation of the samples' noise; 0 if they show none."""

    level: float


class Review(NamedTuple):
    """A route's model at `goal.review_at` samples. It is found `AHEAD`, `BEHIND`, or neither."""

    candidate: Candidate


class Limit(enum.Enum):
    """What a route ran into."""

    BUDGET = "the budget kept a model from being tried"
    BEHIND = "a regression made far more of the same runs"
    AHEAD = "a regression made less of the same runs"
    SIZE = "a better model had more numbers than `max_size`"
    SETTLED = "what is left of the budget would gain nothing"
    SEPARATED = "the function is a sum or a product, whose terms have had the budget"
    RESOLVED = "every variable's fibres were smooth, so that finer ones would gain nothing"


class RatedFactor(NamedTuple):
    """A factor, with its largest and its RMS error at the samples, and its error between them."""

    factor: Factor
    residual: float
    between: float = 0.0
    is_pole_free: bool = False
    rms: float = 0.0

    @property
    def error(self) -> float:
        return self.residual + self.between


# From the error that will do to a variable's smallest factor within it, or else to its best.
Choice = Callable[[float], RatedFactor]
Choices = Sequence[Choice]


class Survey(NamedTuple):
    """A grid for the next routes, what its fibres show, and each variable's choice of factors."""

    grid: Grid
    variables: Variables
    choices: Choices = ()


class Sizing(NamedTuple):
    """The error that each separable factor may have, and the forms that suit such factors."""

    error: float = 0.0
    is_train: bool = False
    is_sparse: bool = False


# Each of these begins a round.
RoundStart = Survey | Sizing
Proposal = Candidate | Passed | Working | Noise | Review | Limit | RoundStart
