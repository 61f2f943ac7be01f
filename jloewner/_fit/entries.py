"""The four kinds of entry that the tables of `plan.py` are made of. `search.py` follows them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._data.samples.base import Samples
from .goal import Goal, Route

# Of the samples and the goal, as they stand when the entry is reached.
Condition = Callable[[Any, Goal], bool]
# The same, with the best error before the first round and after each.
RoundsRule = Callable[[Samples, Goal, Sequence[float]], bool]


def _always(samples: Samples, goal: Goal) -> bool:
    return True


def _never(samples: Samples, goal: Goal, errors: Sequence[float]) -> bool:
    return False


class Try(NamedTuple):
    """Run a route, or follow another table."""

    what: "Route | Plan"
    when: Condition = _always


class FirstOf(NamedTuple):
    """Follow only the first of these whose condition holds."""

    entries: "Plan"
    when: Condition = _always


class Rounds(NamedTuple):
    """Follow a table each time that a step yields a `RoundStart`."""

    step: Route
    plan: "Plan"
    until: RoundsRule = _never
    when: Condition = _always


class Stop(NamedTuple):
    """End the round; or outside of rounds, this entry of the outermost table."""

    when: Condition


PlanEntry = Try | FirstOf | Rounds | Stop
Plan = list[PlanEntry]
