"""The two numbers that an error is, and how two of them compare."""

from typing import NamedTuple

import numpy as np

# An interpolant that lacks a sample is about this much worse there than the whole one is nearby.
PESSIMISM = 5


class Errors(NamedTuple):
    """The largest error and the root mean square, relative to each output's largest magnitude."""

    largest: float = 0.0
    rms: float = 0.0

    @property
    def score(self) -> float:
        """The largest error between samples is a rough estimate, so the mean counts more."""
        return self.largest**0.25 * self.rms**0.75

    def worse(self, other: "Errors") -> "Errors":
        return Errors(max(self.largest, other.largest), max(self.rms, other.rms))

    def plus(self, other: "Errors") -> "Errors":
        return Errors(self.largest + other.largest, self.rms + other.rms)

    def eased(self) -> "Errors":
        """From a fit that lacked samples to the whole one. The largest error keeps a margin."""
        return Errors(self.largest / 2, self.rms / PESSIMISM)

    def times(self, factor: float) -> "Errors":
        return Errors(self.largest * factor, self.rms * factor)


UNBOUNDED = Errors(np.inf, np.inf)


def measured(sizes: np.ndarray) -> Errors:
    if not np.isfinite(largest := sizes.max()):
        return UNBOUNDED
    return Errors(float(largest), float(np.vdot(sizes, sizes) / sizes.size) ** 0.5)


def is_preferred(new: tuple[float, int], old: tuple[float, int], tie: float = 2.0) -> bool:
    """Compare two `(error, size)` pairs. A model a sixth smaller may be `tie` times worse."""
    allowance = min(max((old[1] / new[1]) ** 4, 1 / tie), tie)
    return new[0] < allowance * old[0]
