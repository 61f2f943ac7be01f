"""Fibres of several variables in one request. A small request's cost is mostly overhead."""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int

from .axes import Indices
from .records import Sampled, Where

# Each variable that shares a request is written out for all of its points.
_MOST_SHARING = 16
# The samples of a shared request, padding included.
_MOST_SHARED = 2**15


class Asked(NamedTuple):
    """The fibres along variable `at` through some anchors, at some of its places."""

    at: int
    anchors: Int[np.ndarray, "fibres n"]
    places: Indices


Answer = TypeVar("Answer")
# It yields what it needs to know, is sent those samples, and returns what it makes of them.
Inquiry = Generator[Asked, Sampled, Answer]
Read = Callable[[Where], Sampled]


def in_step(inquiries: Iterable[Inquiry[Answer]], read: Read, together: bool) -> Iterator[Answer]:
    """Their answers, in order. If `together`, a few at a time share each round's request."""
    waiting = iter(inquiries)
    while group := list(itertools.islice(waiting, _MOST_SHARING if together else 1)):
        answers, replies = {}, dict.fromkeys(group)
        while replies:
            asked = {}
            for inquiry, reply in replies.items():
                try:
                    asked[inquiry] = inquiry.send(reply)  # pyright: ignore[reportArgumentType]
                except StopIteration as stop:
                    answers[inquiry] = stop.value
            replies = dict(zip(asked, fibres_asked(asked.values(), read), strict=True))
        yield from (answers[inquiry] for inquiry in group)


def fibres_asked(asked: Iterable[Asked], read: Read) -> Iterator[Sampled]:
    for group in _groups(asked):
        ends = list(itertools.accumulate((len(each.anchors) for each in group), initial=0))
        rows, longest = list(itertools.starmap(slice, itertools.pairwise(ends))), _longest(group)
        where = list(np.concatenate([each.anchors for each in group]).T[:, :, None])
        for (at, _, places), own in zip(group, rows, strict=True):
            where[at] = np.repeat(where[at], longest, axis=1)
            # A shorter fibre repeats its last point.
            where[at][own] = places.take(np.arange(longest), mode="clip")
        sampled = read(where)
        yield from (sampled[own, : len(each.places)] for each, own in zip(group, rows, strict=True))


def _groups(asked: Iterable[Asked]) -> Iterator[list[Asked]]:
    group = []
    for new in asked:
        size = sum(len(each.anchors) for each in (*group, new)) * _longest((*group, new))
        if group and (len(group) == _MOST_SHARING or size > _MOST_SHARED):
            yield group
            group = []
        group.append(new)
    yield from filter(None, [group])


def _longest(group: Sequence[Asked]) -> int:
    return max(len(each.places) for each in group)
