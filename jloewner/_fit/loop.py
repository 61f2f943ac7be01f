"""The loop for runs that are dear: a black box, or a function with a budget.

The phases of `budgets.PHASES` spend the runs, and each search sees those of all before it. The loop
holds the best search, and tests it at every run. It ends when a model that is enough has passed a
check at fresh runs, or when no phase is left; the best model is checked then too.
"""

import contextlib
import math

import numpy as np

from .._data.samples.base import POOL, Samples
from .._data.samples.rows import Rows
from .._data.sources.memo import Points
from .._kernels.arrays import rms
from .._kernels.placement import CHUNK_NUMBERS, WORK
from .._models.base import Model
from . import budgets
from .options import Options
from .proposals import Limit
from .report import Progress
from .sampling.experiment import Experiment
from .sampling.phases import Feedback, Offers
from .search import Search
from .searches import cleaned, searched

# A route that has no digit yet may still gain this factor.
_LEAST_HOPE = 3


class Loop:
    """`best` is the search whose model is the best so far."""

    def __init__(self, experiment: Experiment, progress: Progress) -> None:
        self.experiment = experiment
        self.progress = progress
        self.best: Search | None = None

    def run(self) -> Search:
        for phase in budgets.PHASES:
            is_due = phase.when(self.experiment, self.best.goal if self.best else None)
            if is_due and self._ends_in(phase.offers(self.experiment)):
                break
        else:
            self._check_last()
        assert self.best
        return self.best

    def test(self, search: Search) -> None:
        """Hold its model against the runs so far."""
        if not search.goal.best:
            return
        model = search.goal.best.model
        most = min(POOL, WORK // 4 // model.size, 4 * CHUNK_NUMBERS // search.samples.outputs)
        points, is_scattered = self.experiment.runs(most)
        errors = self._errors(search.samples, model, points)
        search.admit(points, errors, is_scattered)

    def _ends_in(self, offers: Offers) -> bool:
        """Search all that a phase offers, until a model that is enough has had the last check."""
        with contextlib.suppress(StopIteration):
            samples = next(offers)
            while True:
                search = self._searched(samples)
                assert self.best
                is_claimed = search.is_enough
                if self.best.is_enough and self._is_final(self.best):
                    return True
                samples = offers.send(Feedback(search.goal, is_refuted=is_claimed))
        return False

    def _searched(self, samples: Samples) -> Search:
        # A sweep's grid is none of the user's, so its messages are those of the runs.
        is_own = samples.box or self.experiment.box.levels
        runs = None if is_own else self.experiment.rows()
        options = self.experiment.options
        search = searched(samples, options, self.progress, runs=runs, reviewer=self._verdict)
        search = cleaned(search)
        self.test(search)
        if self.best:
            self.test(self.best)
        if not self.best or self._beats(search, self.best):
            self.best = search
        return search

    def _is_final(self, search: Search) -> bool:
        """Whether it passes a check; or fails one that leaves no run to check another model."""
        self._check(search, self.experiment.check_points())
        if search.is_enough and self.experiment.take_stored(but=self.experiment.points[:0]):
            self.test(search)
        return search.is_enough or not self.experiment.can_check

    def _check_last(self) -> None:
        points = self.experiment.check_points()
        if self.experiment.take_stored(but=points) and budgets.has_regression(self.experiment):
            self._searched(self.experiment.rows())
        assert self.best
        self._check(self.best, points)

    def _check(self, search: Search, points: Points) -> None:
        goal = search.goal
        if not self.experiment.is_covered(is_exact=goal.error <= goal.near_floor):
            self.experiment.run(points)
        self.test(search)

    def _verdict(self, samples: Samples, model: Model) -> Limit | None:
        """On a route's model, beside a regression on the runs so far."""
        own = rms(self._errors(samples, model, self.experiment.points))
        if own < samples.epsilon**0.5:
            # With half of the digits so early, the rest come for less than a regression's time.
            return Limit.AHEAD
        options = self.experiment.options
        regression = self._searched(self.experiment.rows())
        rival = regression.typical_error * _unit(regression.samples, options)
        rival /= _unit(samples, options)
        if own < rival:
            return Limit.AHEAD
        # What is left of the budget buys a cross about half as many digits again.
        hope = own * min(own**0.5, 1 / _LEAST_HOPE)
        return Limit.BEHIND if rival < hope else None

    def _errors(self, samples: Samples, model: Model, points: Points) -> np.ndarray:
        values = samples.normalised(self.experiment.sampler(points))
        return samples.errors_of(model, self.experiment.box.columns(points), values)

    def _beats(self, new: Search, old: Search) -> bool:
        if not (new.goal.best and old.goal.best):
            return not old.goal.best
        if new.is_enough or type(new.samples) is type(old.samples) is Rows:
            # The new rows hold the old ones, so the same routes do better on them.
            return True
        return self._score(new) < self._score(old)

    def _score(self, search: Search) -> float:
        """The RMS error, with the largest counted as that of one run."""
        largest = search.worst_seen / self.experiment.sampler.count**0.5
        unit = _unit(search.samples, self.experiment.options)
        return unit * math.hypot(search.typical_error, largest)


def _unit(samples: Samples, options: Options) -> float:
    """What errors are relative to. Later samples may have seen a higher peak."""
    if not options.is_by_peak:
        return 1.0
    return float(np.exp(np.log(samples.peak * samples.scale).mean()))
