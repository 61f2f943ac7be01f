"""What a stage is: one way to spend runs within bounds.

A stage is a generator, `stage(experiment)`. It takes runs and yields them as samples. The loop
searches those, and unless it has a model that is enough, answers with the outcome:

    outcome = yield experiment.rows()
"""

from collections.abc import Callable, Generator
from typing import NamedTuple

from ..._data.samples.base import Samples
from ..goal import Goal
from .experiment import Experiment


class Outcome(NamedTuple):
    """The goal that a search ended with, and whether a check then showed its model to be wrong."""

    goal: Goal
    is_refuted: bool


Offers = Generator[Samples, Outcome, None]


class Stage(NamedTuple):
    """`when` is asked with the goal of the best search so far, if there was one."""

    offers: Callable[[Experiment], Offers]
    when: Callable[[Experiment, Goal | None], bool]
