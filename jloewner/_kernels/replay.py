"""A sequence whose items are dear, and of which only the first few may be needed."""

import copy
import itertools
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Replayed(Generic[Item]):
    """It can be gone through many times. Each item is worked out once, when it is first reached."""

    def __init__(self, items: Iterable[Item]) -> None:
        (self._start,) = itertools.tee(items, 1)

    def __iter__(self) -> Iterator[Item]:
        return copy.copy(self._start)
