"""Where one variable's points lie, and a coordinate that spreads them evenly."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

# Points whose distribution is this far from even (by Kolmogorov's distance) get a logarithm.
_CROWDED = 0.3
# Complex points this close to a line, relative to its length, lie on it. Float32 ones must pass.
_OFF_LINE = 1e-6
# Enough to show a distribution, and to condition the largest basis.
_MOST_LEVELS = 2048

Columns = tuple[Inexact[np.ndarray, " _m"], ...]


class Range(NamedTuple):
    """A segment from `start` to `end`, or for points on no line, the points themselves.

    Attributes:
        shift: the coordinate is `log(shift + share of the segment)`; infinite for a linear one.
        levels: the distinct points, or an even share of very many.
    """

    start: complex
    end: complex
    shift: float
    levels: Inexact[np.ndarray, " levels"]
    is_segment: bool

    @property
    def is_linear(self) -> bool:
        return self.shift == np.inf

    def linear(self) -> "Range":
        return self._replace(shift=np.inf)

    def at(self, fractions: Float[np.ndarray, " m"]) -> Inexact[np.ndarray, " m"]:
        """The points at coordinates between 0 and 1."""
        if not self.is_segment:
            return self.levels[np.rint(fractions * (len(self.levels) - 1)).astype(int)]
        if not self.is_linear:
            fractions = self.shift * np.expm1(fractions * np.log1p(1 / self.shift))
        return np.where(fractions >= 1, self.end, self.start + (self.end - self.start) * fractions)

    def positions(self, points: Inexact[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        """Shares of the segment; off a segment, angles that put the points in order."""
        if not self.is_segment:
            return np.angle(points - self.levels.mean())
        return np.real((points - self.start) / ((self.end - self.start) or 1))


def find_range(points: Inexact[np.ndarray, " m"], ends: tuple[complex, ...] = ()) -> Range:
    """The range of one column, widened to `ends` if there are any."""
    levels = np.unique(np.concatenate([points, np.array(ends, points.dtype)]))
    start = levels[np.abs(levels - levels[0]).argmax()]
    end = levels[np.abs(levels - start).argmax()]
    start, end = sorted((start, end), key=abs) if np.iscomplexobj(levels) else levels[[0, -1]]
    shares = (levels - start) / ((end - start) or 1)
    found = Range(
        start.item(), end.item(), np.inf, levels, bool(np.abs(shares.imag).max() <= _OFF_LINE)
    )
    levels = levels[np.argsort(found.positions(levels))]
    levels = levels[np.linspace(0, len(levels) - 1, min(len(levels), _MOST_LEVELS)).astype(int)]
    found = found._replace(levels=levels)
    # A few levels are interpolated, whatever the coordinate.
    if not found.is_segment or len(levels) < 5:
        return found
    options = [found, found._replace(start=found.end, end=found.start)]
    found = min(options, key=lambda option: np.median(option.positions(levels)))
    shares = np.sort(found.positions(levels)).clip(0, 1)
    if _unevenness(shares) < _CROWDED + 0.5 / len(levels) ** 0.5:
        return options[0]
    shifts = 10.0 ** -np.arange(1, 12.1, 0.25)
    # A shift under the first gap would only stretch a stretch that holds no point.
    shifts = shifts[: max(1, np.count_nonzero(shifts > shares[1] / 2))]
    shift = min(shifts, key=lambda shift: _unevenness(_logarithmic(shares, shift)))
    # Functions of a quantity that spans decades tend to be simple in its own logarithm.
    own = complex(found.start / (found.end - found.start)).real
    if (
        own > 0
        and _unevenness(_logarithmic(shares, own)) < _unevenness(_logarithmic(shares, shift)) + 0.1
    ):
        shift = own
    is_better = _unevenness(_logarithmic(shares, shift)) < 0.6 * _unevenness(shares)
    return found._replace(shift=float(shift)) if is_better else options[0]


def _logarithmic(shares: np.ndarray, shift: float) -> np.ndarray:
    return np.log1p(shares / shift) / np.log1p(1 / shift)


def _unevenness(ascending: np.ndarray) -> float:
    return float(np.abs(ascending - np.linspace(0, 1, len(ascending))).max())


def points_at(ranges: tuple[Range, ...], fractions: Float[np.ndarray, "m n"]) -> Columns:
    return tuple(each.at(column) for each, column in zip(ranges, fractions.T, strict=True))


def probe_fractions(count: int, variables: int, seed: int) -> Float[np.ndarray, "count n"]:
    """Points of the unit box. Half are even; the rest crowd to, or lie on, faces and corners."""
    fractions = np.random.default_rng([seed, count]).random((count, variables))
    edges, faces, corners = np.array_split(fractions[count // 2 :], 3)
    edges[:] = np.sin(edges * np.pi / 2) ** 2
    faces[:] = (3 * faces - 1).clip(0, 1)
    corners[:] = corners.round()
    return fractions
