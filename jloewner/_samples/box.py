"""A box within which a function may be sampled anywhere, and the nested grids that fill it.

A *station* is a number from 0 to 1 that names a point of one variable's range.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._kernels.arrays import cast
from .axes import Axis, make_axis
from .streams import Stream, random_stream

Stations = Float[np.ndarray, "..."]

# Fibres through the centre or through mirror-image points are so often degenerate.
_BEND = 1.0731


class Box(NamedTuple):
    """`precision` is the model's: a node must be the very point that was sampled."""

    bounds: list[tuple[complex, complex]]
    conjugate: bool
    precision: np.dtype

    def points(self, at: int, stations: Stations) -> np.ndarray:
        """Even stations give Chebyshev's points, bent a little."""
        return self._table(self.bounds[at : at + 1], np.asarray(stations)[..., None])[..., 0]

    def rows(self, stations: Float[np.ndarray, "m n"]) -> Inexact[np.ndarray, "m n"]:
        return self._table(self.bounds, stations)

    def _table(self, bounds: Sequence[tuple[complex, complex]], stations: Stations) -> np.ndarray:
        """The last axis runs over `bounds`."""
        low, high = np.transpose(bounds)
        # Each half is measured from its own end, to come as close to it as numbers can.
        up, down = (
            np.sin(stations * np.pi / 2) ** 2,
            _BEND * np.sin((1 - stations) * np.pi / 2) ** 2,
        )
        up, down = up / (up + down), down / (up + down)
        inner = np.where(up < 0.5, low + (high - low) * up, high - (high - low) * down)
        for at, (start, end) in enumerate(bounds):
            ratio = complex(end / start) if start != 0 else 0j
            if ratio.imag == 0 and ratio.real > 0 and abs(math.log10(ratio.real)) >= 2:
                inner[..., at] = start * _half_logarithmic(up[..., at], ratio.real)
        points = np.where(stations <= 0, low, np.where(stations >= 1, high, inner))
        return cast(cast(points, self.precision), np.dtype(float))

    def axis(self, at: int, stations: Stations) -> Axis:
        return make_axis(self.points(at, stations), self.conjugate and at == 0)

    def stations(self, point: Inexact[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The inverse of `rows` for one point, by narrowing a table of stations."""
        (low, high), each = np.transpose(self.bounds), np.arange(len(point))
        below, above = np.zeros(len(point)), np.ones(len(point))
        for _ in range(4):
            table = np.linspace(below, above, 257)
            beyond = np.real((self.rows(table) - point) / (high - low)) >= 0
            place = np.where(beyond.any(axis=0), beyond.argmax(axis=0), 256)
            below, above = table[np.maximum(place - 1, 0), each], table[place, each]
        return above

    def random_rows(self, count: int, seed: int) -> Inexact[np.ndarray, "count n"]:
        """Two in three uniform, the third crowding to the edges as the grid does."""
        draws = random_stream(seed, Stream.CHECKS_OFF_GRID).random((count, len(self.bounds)))
        low, high = np.transpose(self.bounds)
        uniform = cast(low + (high - low) * draws, self.precision)
        return np.where(np.arange(count)[:, None] % 3, uniform, self.rows(draws))


def _half_logarithmic(fraction: np.ndarray, ratio: float) -> np.ndarray:
    """Over two decades or more, half of the way from 1 to `ratio` is measured by the logarithm."""
    table = np.linspace(0, 1, 257)
    power = np.interp(fraction, ((ratio**table - 1) / (ratio - 1) + table) / 2, table)
    # Newton's steps make the map analytic, which interpolation at its points relies on.
    for _ in range(5):
        excess = (ratio**power - 1) / (ratio - 1) + power - 2 * fraction
        power = power - excess / (ratio**power * np.log(ratio) / (ratio - 1) + 1)
    return ratio ** power.clip(0, 1)
