"""Remembering whole fibres by their head and tail: the values of the earlier and later variables.

A sweep asks for every pair of a few hundred of each, so only those are looked up, not the pairs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from .memo import Points

Numbers = Int[np.ndarray, " count"]


class Bundle(NamedTuple):
    """Fibres over `places` of variable `at`. Each has a column of `anchors`."""

    anchors: Inexact[np.ndarray, "n fibres"]
    at: int
    places: Inexact[np.ndarray, " length"]

    @property
    def size(self) -> int:
        return self.anchors.shape[1] * len(self.places)

    def points(self, every: int = 1) -> Points:
        fibre, place = np.divmod(np.arange(0, self.size, every), len(self.places))
        points = self.anchors.take(fibre, axis=1)
        points[self.at] = self.places[place]
        return points.T


class Slabs(NamedTuple):
    """The fibres through every head and tail, each of which is a row of coordinates."""

    heads: Inexact[np.ndarray, "heads earlier"]
    places: Inexact[np.ndarray, " length"]
    tails: Inexact[np.ndarray, "tails later"]

    @property
    def at(self) -> int:
        return self.heads.shape[1]

    def bundle(self, head: Numbers, tail: Numbers) -> Bundle:
        """The fibres of these pairs."""
        at, shape = self.at, (self.at + 1 + self.tails.shape[1], len(head))
        anchors = np.zeros(shape, np.result_type(*self))
        anchors[:at], anchors[at + 1 :] = self.heads.T.take(head, 1), self.tails.T.take(tail, 1)
        return Bundle(anchors, at, self.places)


class Crossings:
    """For one variable and its places: the row at which each known fibre's samples start."""

    def __init__(self) -> None:
        self._heads: dict[bytes, int] = {}
        self._tails: dict[bytes, int] = {}
        self.starts = np.zeros((0, 0), int)

    def numbers(self, slabs: Slabs) -> tuple[Numbers, Numbers]:
        """The tails' rows and the heads' columns in `starts`. A fibre not yet sampled has -1."""
        tails, heads = (
            np.array([known.setdefault(row.tobytes(), len(known)) for row in rows])
            for known, rows in ((self._tails, slabs.tails), (self._heads, slabs.heads))
        )
        if (shape := (len(self._tails), len(self._heads))) != (old := self.starts).shape:
            self.starts = np.full(shape, -1)
            self.starts[: len(old), : old.shape[1]] = old
        return tails, heads
