"""Measuring a candidate: against samples, between them, and for spurious poles."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._samples.array import ArraySamples
from .._samples.base import Samples
from .._samples.function import FunctionSamples
from .._samples.streams import Stream, random_stream
from .candidates import Candidate, DenseCandidate, Points, Values
from .spurious import has_spurious_pole

_PROBES = 3000
_BULK = 0.995
_LINES = 192
# Multiplications to spend on one check of one candidate.
_WORK = 2**31
_LEAST_POINTS = 256


class Errors(NamedTuple):
    """Relative to each output's largest magnitude. `bulk` leaves out a few stray corners."""

    largest: float = 0.0
    bulk: float = 0.0
    rms: float = 0.0

    def worse(self, other: "Errors") -> "Errors":
        return Errors(*map(max, self, other))


UNBOUNDED = Errors(np.inf, np.inf, np.inf)


def distances(first: Values, second: Values) -> np.ndarray:
    """How far two models are apart at each point. Near a shared pole, their reciprocals count."""
    gaps = np.abs(first - second) / np.maximum(1, np.abs(first) * np.abs(second))
    return np.nan_to_num(gaps, nan=1e300, posinf=1e300).max(axis=-1)


def disagreement(between: Values, others: Iterable[Values]) -> Errors:
    """A model's distance, at the validator's probes, from the nearest of some second opinions."""
    uniform = slice(0, None, 2)
    size = np.clip(np.nan_to_num(np.abs(between[uniform]), nan=1).max(axis=0), 1e-6, 1)
    measured = [UNBOUNDED]
    for other in others:
        gaps = distances(between[: len(other)] / size, other[: len(between)] / size)
        bulk, rms = np.quantile(gaps[uniform], _BULK), np.hypot.reduce(gaps[uniform])
        measured.append(
            Errors(float(gaps.max()), float(bulk), float(rms / len(gaps[uniform]) ** 0.5))
        )
    return min(measured)


class Validator:
    """Checks at random points, drawn before any model and without regard to one.

    Attributes:
        off_grid: whether the points lie between the grid's, so that they test everything.
    """

    def __init__(self, samples: Samples, points: Points, expected: Values, off_grid: bool) -> None:
        present = np.isfinite(expected[:, 0])
        self.samples, self.off_grid = samples, off_grid
        self.points, self.expected = [axis[present] for axis in points], expected[present]

    def errors(self, candidate: Candidate) -> Errors:
        count = max(_LEAST_POINTS, _WORK // candidate.size)
        actual = candidate([axis[:count] for axis in self.points])
        expected, peak = self.expected[:count], self.samples.peak
        # A narrow peak that random points miss must not make the error elsewhere look small.
        return self._measured(
            actual - expected, np.maximum(np.abs(expected).max(axis=0), 1e-6 * peak)
        )

    def errors_everywhere(self, candidate: Candidate) -> Errors:
        """Against every sample at hand, so that no spike among them goes unseen."""
        samples = self.samples
        if isinstance(samples, FunctionSamples):
            points, expected = samples.taken(max(_LEAST_POINTS, _WORK // candidate.size))
            peak = np.maximum(np.abs(expected).max(axis=0), samples.peak)
            # These lie on a few fibres, so they say nothing of the bulk.
            return Errors(self._measured(candidate(points) - expected, peak).largest)
        if not isinstance(samples, ArraySamples) or samples.count <= len(self.expected):
            return self.errors(candidate)
        largest = squares = 0.0
        for axes, expected in samples.slabs():
            differences, present = candidate.on_grid(axes) - expected, np.isfinite(expected[..., 0])
            if present.any():
                errors = self._measured(
                    differences if present.all() else differences[present], samples.peak
                )
                largest = max(largest, errors.largest)
                squares += errors.rms**2 * np.count_nonzero(present)
        return Errors(largest, largest, (squares / samples.count) ** 0.5)

    @staticmethod
    def _measured(differences: Values, peak: np.ndarray) -> Errors:
        sizes = np.abs(differences) / peak
        if not np.isfinite(largest := sizes.max()):
            return UNBOUNDED
        return Errors(float(largest), float(largest), float(np.sqrt(np.mean(sizes**2))))

    @functools.cached_property
    def probes(self) -> Points:
        """Points between the samples. Every other one crowds to the corners, where models stray."""
        generator = random_stream(self.samples.seed, Stream.PROBES)
        probes = []
        for axis in self.samples.axes:
            between = axis.between()
            fractions = generator.random(_PROBES)
            fractions[1::2] = np.sin(fractions[1::2] * np.pi / 2) ** 2
            probes.append(between[(fractions * len(between)).astype(int) % len(between)])
        return probes

    def between(self, candidate: Candidate) -> Values:
        count = max(_LEAST_POINTS, _WORK // candidate.size)
        return candidate([axis[:count] for axis in self.probes])

    def has_spurious_pole(self, candidate: Candidate, error: float) -> bool:
        """Look along lines in every direction. Larger kinds of model go by their errors alone."""
        if not isinstance(candidate, DenseCandidate):
            return False
        count = min(_LINES, max(4, _WORK // (16 * candidate.size * len(candidate.nodes))))
        generator = random_stream(self.samples.seed, Stream.LINES)
        points = []
        for axis, probes in zip(self.samples.axes, self.probes, strict=True):
            ends = generator.choice(axis.points[[0, -1]], count)
            points.append(np.where(np.arange(count) < count // 16, ends, probes[:count]))
        return any(
            has_spurious_pole(axis, candidate.nodes[at], candidate.lines(at, points), error)
            for at, axis in enumerate(self.samples.axes)
        )
