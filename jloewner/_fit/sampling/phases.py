"""What a phase is: one way to spend runs within bounds.

A phase is a generator, `phase(experiment)`. It takes runs and yields them as samples. The loop
searches those, and unless it has a model that is enough, answers with the feedback:

    feedback = yield experiment.rows()
"""

from collections.abc import Callable, Generator
from typing import NamedTuple

from ..._data.samples.base import Samples
from ..goal import Goal
from .experiment import Experiment


class Feedback(NamedTuple):
    """The goal that a search ended with, and whether a check then showed its model to be wrong."""

    goal: Goal
    is_refuted: bool


Offers = Generator[Samples, Feedback, None]


class Phase(NamedTuple):
    """`when` is asked with the goal of the best search so far, if there was one."""

    offers: Callable[[Experiment], Offers]
    when: Callable[[Experiment, Goal | None], bool]
