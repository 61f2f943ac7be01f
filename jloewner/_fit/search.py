"""The loop: run a route, estimate its candidates, keep the best, take more samples, stop.

A search ends when it has passed every entry of its plan's outermost table. The rules below end the
entry that it is in, or within rounds the round; the plan says where each is asked. Later entries
still run if their own conditions hold: a constant, and the rounding of the best model.

The *floor* is the error that rounding leaves, and the *target* is `tol`, or without one the floor.

| it stops | rule |
| --- | --- |
| at the target, unless an array may give a smaller model | `is_met`, `has_nothing_to_gain` |
| when rational data are matched almost to rounding | `is_exact` |
| when a cross leaves nothing for a grid to gain | `is_cross_final`, `are_fibres_resolved` |
| refining, at the floor, the noise, the budget, or a second slow round | `has_refined_enough` |
| when a sum or a product was found | `is_separated` |
| spending a budget, near the target | `Search.is_enough` |
| when a request for samples would pass the budget | `Search.follow` |

Within a route, sizes grow until a candidate meets the target, or no longer gains. After a search,
`searches.py`, `restarts.py` or `loop.py` may make another.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._data.samples.array_grid import ArrayGrid
from .._data.samples.base import Samples
from .._data.samples.function_grid import FunctionGrid
from .._data.samples.grid import Grid
from .._data.samples.rows import Rows
from .._data.sources.memo import Points
from .._data.sources.sampler import BudgetSpentError
from .._kernels.arrays import rms
from .._models.base import Model
from .entries import FirstOf, Plan, PlanEntry, Rounds, Stop, Try
from .estimate import MANY_VARIABLES, fresh_error, jump_at_nodes, rms_between
from .goal import Answer, Goal, Route
from .options import Options
from .proposals import (
    Candidate,
    Limit,
    Noise,
    Passed,
    Proposal,
    Review,
    RoundStart,
    Sizing,
    Survey,
    Working,
)
from .ranking import beats
from .report import Progress, Step
from .returned import as_returned

# Without `tol`, these many times the floor end the search: for data that are rational in every
# variable; for a rational model of other data in several variables, where the routes that are left
# are too slow to run for one more digit; for a cross; and for a budget.
_RATIONAL_SLACK = 1000
_SEVERAL_VARIABLES_SLACK = 16
_CROSS_SLACK = 32
_BUDGET_SLACK = 100
# A floor above this, as in float32, is too high to show that data are rational.
_HIGHEST_EXACT_FLOOR = 1e-9
# A round is slow if it divides the error by less. Only `tol` makes slow gains worth following.
_GAIN_WITH_TOL = 2
_GAIN_WITHOUT_TOL = 8
_MOST_SLOW_ROUNDS = 2


def is_met(samples: Samples, goal: Goal) -> bool:
    return goal.is_met


def has_nothing_to_gain(samples: Samples, goal: Goal) -> bool:
    return goal.is_met and not goal.wants_smaller


def is_exact(samples: Samples, goal: Goal) -> bool:
    if goal.options.tol or goal.floor >= _HIGHEST_EXACT_FLOOR:
        return False
    if all(variable.is_rational for variable in goal.variables):
        return goal.error < _RATIONAL_SLACK * goal.floor
    return len(goal.variables) > 1 and goal.error < _SEVERAL_VARIABLES_SLACK * goal.floor


def is_settled(samples: Samples, goal: Goal) -> bool:
    """A cross has held to the end of a budget, or has reached its highest rank."""
    return Limit.SETTLED in goal.limits


def is_separated(samples: Samples, goal: Goal) -> bool:
    return goal.is_met or Limit.SEPARATED in goal.limits


def is_cross_final(samples: Samples, goal: Goal) -> bool:
    is_close = not goal.options.tol and goal.error < _CROSS_SLACK * goal.floor
    return goal.is_met or is_close or is_settled(samples, goal)


def are_fibres_resolved(samples: Samples, goal: Goal) -> bool:
    """With many variables, no grid does better than a cross whose fibres were all smooth."""
    has_many = len(goal.options.names) > MANY_VARIABLES
    return has_many and Limit.RESOLVED in goal.limits and goal.best is not None


def has_refined_enough(samples: Samples, goal: Goal, errors: Sequence[float]) -> bool:
    if len(errors) == 1:
        return goal.is_met
    if goal.is_met or goal.error < goal.floor or Limit.BUDGET in goal.limits:
        return True
    gain = _GAIN_WITH_TOL if goal.options.tol else _GAIN_WITHOUT_TOL
    slow_rounds = [after for before, after in itertools.pairwise(errors) if after > before / gain]
    if goal.error <= goal.near_noise(samples) and (slow_rounds or not goal.options.tol):
        return True
    return len(slow_rounds) >= _MOST_SLOW_ROUNDS


# How a route's model of these samples compares with a regression on the same runs.
Reviewer = Callable[[Samples, Model], Limit | None]


class Search:
    """The state of one pass through a plan.

    Attributes:
        samples: what candidates are checked against.
        runs: the samples that were paid for; not the same where others stand in for them.
        unseen: the best model's RMS error at scattered runs, if it was fitted to none of them.
        worst_seen: its largest error at any run.
        goal: what is asked, the best candidate so far, and what routes have learnt.
        singular_values: each variable's, from the first survey.
    """

    def __init__(
        self,
        samples: Samples,
        goal: Goal,
        progress: Progress,
        *,
        runs: Samples | None = None,
        reviewer: Reviewer | None = None,
    ) -> None:
        self.samples = samples
        self.runs = runs or samples
        self.unseen = 0.0
        self.worst_seen = 0.0
        self._reviewer = reviewer
        self.goal = goal
        self.progress = progress
        self.singular_values: tuple[np.ndarray, ...] = ()
        # The same samples, or a finer grid of them.
        self._for_routes = samples

    @property
    def typical_error(self) -> float:
        """The best model's RMS error at scattered samples that it was not fitted to."""
        held_out = self.goal.held_out
        if held_out and isinstance(self.samples, Rows):
            return float(held_out.squares.mean() ** 0.5)
        if isinstance(self.samples, ArrayGrid):
            return max(self.unseen, rms_between(self.goal.error, max(self.samples.shape)))
        return self.unseen

    @property
    def is_enough(self) -> bool:
        """Whether no more of a budget is worth spending."""
        goal = self.goal
        if goal.is_met or goal.options.tol:
            return goal.is_met
        # Beside a large offset, the digits that count are those of the variation.
        variation = np.nanmax(self.samples.spreads(*self.samples.at_hand()))
        return goal.error <= _BUDGET_SLACK * goal.floor * min(1, variation)

    def follow(self, plan: Plan) -> None:
        for entry in plan:
            try:
                self._stops_in([entry])
            except BudgetSpentError:
                self._adopt(Limit.BUDGET)

    def _stops_in(self, plan: Plan) -> bool:
        """Follow a table. True if it reached a `Stop`."""
        return any(self._stops_at(entry) for entry in self._applicable(plan))

    def _applicable(self, plan: Plan) -> Iterator[PlanEntry]:
        return (entry for entry in plan if entry.when(self._for_routes, self.goal))

    def _stops_at(self, entry: PlanEntry) -> bool:
        match entry:
            case Stop():
                return True
            case FirstOf(entries):
                first = next(self._applicable(entries), None)
                return first is not None and self._stops_at(first)
            case Rounds():
                self._repeat(entry)
            case Try(what):
                if not callable(what):
                    return self._stops_in(what)
                for _ in self._run(what):
                    pass
        return False

    def _repeat(self, rounds: Rounds) -> None:
        errors = [self.goal.error]
        if rounds.until(self.samples, self.goal, errors):
            return
        for _ in self._run(rounds.step):
            self._stops_in(rounds.plan)
            errors.append(self.goal.error)
            if rounds.until(self.samples, self.goal, errors):
                return

    def _run(self, route: Route) -> Iterator[None]:
        """Answer all that a route yields. Pause each time that it has prepared a round."""
        proposals = route(self._for_routes, self.goal)
        proposal = next(proposals, None)
        while proposal is not None:
            if isinstance(proposal, Candidate):
                error = self.submit(proposal)
            else:
                self._adopt(proposal)
                error = self.goal.error
            if isinstance(proposal, RoundStart):
                yield
            try:
                proposal = proposals.send(Answer(error, self.goal))
            except StopIteration:
                return

    def _adopt(self, proposal: Proposal) -> None:
        match proposal:
            case Passed(candidate, residual):
                self._log(candidate, residual)
            case Working(text):
                self.progress.on_work(text, self.runs.count)
            case Noise(level):
                self._update(noise=level)
            case Review(candidate):
                model = candidate.model
                self._log(candidate, self.samples.residual(model)[0])
                self._update(review_at=math.inf)
                verdict = self._reviewer and self._reviewer(self.samples, model)
                if verdict:
                    self._adopt(verdict)
            case Limit():
                self._update(limits=self.goal.limits | {proposal})
            case Sizing():
                self._update(sizing=proposal)
            case Survey(grid, variables, choices):
                self._for_routes = grid
                self._update(variables=variables, choices=choices)
                if not self.singular_values:
                    self.singular_values = tuple(each.singular_values for each in variables)

    def submit(self, candidate: Candidate) -> float:
        """Estimate a candidate's error, and keep it if it is the best."""
        samples = self.samples
        if candidate.is_compiled and isinstance(samples, FunctionGrid):
            samples = samples.unrecorded()
        returned = candidate._replace(model=as_returned(candidate.model, self.goal))
        residual, worst = samples.residual(returned.model)
        noise_peak = self.goal.noise_peak(samples)
        error = max(residual, noise_peak)
        self._update(error=max(self.goal.error, noise_peak), worst=worst)
        # A model that loses by its residual alone needs no estimate.
        if beats(returned, error, samples, self.goal):
            error = self._estimate(returned, error, samples)
            if samples.cost and not beats(returned, error, samples, self.goal):
                self._review(samples)
            if beats(returned, error, samples, self.goal):
                held_out = returned.held_out or self.goal.held_out
                self._update(best=returned, error=error, held_out=held_out)
        self._log(candidate, error)
        return error

    def admit(self, points: Points, errors: np.ndarray, is_scattered: np.ndarray) -> None:
        """The best model has these errors at these runs."""
        self.worst_seen = float(errors.max())
        if is_scattered.any():
            self.unseen = rms(errors[is_scattered])
        if self.worst_seen > self.goal.error:
            self._update(error=self.worst_seen, worst=points[errors.argmax()])

    def stand_for(self, first: "Search", options: Options) -> None:
        """The samples were those of the `first` search's model, whose errors add to the best's."""
        self._update(
            options=options,
            target=options.tol or self.goal.floor,
            error=self.goal.error + first.goal.error,
            noise=first.goal.noise,
            limits=self.goal.limits | first.goal.limits,
        )
        self.unseen = first.typical_error

    def _estimate(self, candidate: Candidate, residual: float, samples: Samples) -> float:
        """The error over the whole box: at fresh points, or else from the samples at hand."""
        model = candidate.model
        if isinstance(samples, FunctionGrid) and samples.box:
            fresh, worst = fresh_error(model, samples, self.goal.worst)
            if fresh > residual:
                self._update(worst=worst)
                return fresh
            return residual
        between = candidate.error_between(model, self.goal.error)
        error = residual + (math.inf if math.isnan(between) else float(between))
        if isinstance(samples, Grid):
            error += jump_at_nodes(model, samples)
        return error

    def _review(self, samples: Samples) -> None:
        """Hold the best model against the samples that were taken since."""
        if self.goal.best:
            residual, _ = samples.residual(self.goal.best.model)
            self._update(error=max(self.goal.error, residual))

    def _update(self, **changes: object) -> None:
        self.goal = self.goal._replace(**changes)

    def _log(self, candidate: Candidate, error: float) -> None:
        step = Step(
            algorithm=candidate.algorithm,
            weights=candidate.weights,
            degrees=candidate.model.degrees,
            error=float(error * self.samples.share),
            samples=self.runs.count,
        )
        self.progress.on_model(step)
