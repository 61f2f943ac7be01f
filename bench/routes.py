"""Which route of `fit` made a model. Several routes share a value of `report.algorithm`."""

import collections
import contextlib
import functools
from unittest import mock

from jloewner._fit import plan
from jloewner._fit.entries import FirstOf, Rounds, Try
from jloewner._fit.proposals import Candidate

from .measure import table


def name_of(route):
    """None for a step that yields no candidates."""
    function = route.func if isinstance(route, functools.partial) else route
    return function.__name__ if ".routes." in function.__module__ else None


def with_routes(entry, change):
    """A plan or one of its entries, with each route changed."""
    match entry:
        case list():
            return [with_routes(each, change) for each in entry]
        case FirstOf():
            return entry._replace(entries=with_routes(entry.entries, change))
        case Rounds():
            return entry._replace(plan=with_routes(entry.plan, change))
        case Try(list()):
            return entry._replace(what=with_routes(entry.what, change))
        case Try(route) if name_of(route):
            return entry._replace(what=change(route))
    return entry


def route_names():
    names = set()
    with_routes(plan.PLAN, lambda route: names.add(name_of(route)))
    return sorted(names)


def signed(route):
    def run(samples, goal):
        proposals = route(samples, goal)
        answer = None
        with contextlib.suppress(StopIteration):
            while True:
                proposal = proposals.send(answer)
                if isinstance(proposal, Candidate):
                    proposal = proposal._replace(algorithm=name_of(route))
                answer = yield proposal

    return run


def naming_routes():
    """Within this block, `report.algorithm` is the name of the route."""
    return mock.patch.object(plan, "PLAN", with_routes(plan.PLAN, signed))


def wins_table(winners):
    counts = collections.Counter(winners)
    return table(["route", "wins"], [[name, counts[name]] for name in route_names()])
