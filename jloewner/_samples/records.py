"""The plain values that samples hand out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from .box import Box

Where = Sequence[Int[np.ndarray, "*#batch"]]
Sampled = Inexact[np.ndarray, "*batch outputs"]


class Rows(NamedTuple):
    """Points, as one coordinate array per variable, and the samples there."""

    points: Sequence[np.ndarray]
    values: Inexact[np.ndarray, "m outputs"]

    def take(self, chosen: Any) -> "Rows":
        return Rows([axis[chosen] for axis in self.points], self.values[chosen])


class Scattered(NamedTuple):
    """Samples that lie on no grid.

    Attributes:
        rows: distinct points in random order; under `conjugate`, each followed by its mirror image.
        covered: per variable, the coordinates that span the box.
        noise: the deviation of replicates, over the peak; 0 if there are none.
    """

    rows: Rows
    covered: Sequence[np.ndarray]
    noise: float


class Batches(NamedTuple):
    """The scattered points of a box taken so far, and how many there will be after each batch."""

    box: Box
    taken: Inexact[np.ndarray, "m n"]
    totals: list[int]


class Misses(NamedTuple):
    """A model's errors at the samples at hand, relative to each output's peak."""

    largest: float
    rms: float
    worst: Inexact[np.ndarray, " n"] | None = None
