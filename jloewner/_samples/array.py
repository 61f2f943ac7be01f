"""Samples that are all given, as an array. It is never copied or changed."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .axes import make_axis
from .base import (
    MOST_MISSING,
    Sampled,
    Samples,
    Where,
    pole_ceiling,
    rounding_error,
    too_many_missing,
)
from .checks import check_leading_shape
from .streams import Stream

_SLAB_NUMBERS = 2**18
# An axis this long may lose a whole hyperplane, as sin(x)/x does at 0, beyond the usual share.
_LEAST_AXIS_WITH_HOLE = 8


class ArraySamples(Samples):
    """`values` on `grid`, with a last pass over all of them open to validation."""

    def __init__(
        self,
        values: np.ndarray,
        grid: Sequence[np.ndarray],
        names: Sequence[str],
        conjugate: bool,
        seed: int,
    ) -> None:
        check_leading_shape(values.shape, [len(axis) for axis in grid], names, "`grid`")
        axes = [make_axis(axis, conjugate and at == 0) for at, axis in enumerate(grid)]
        super().__init__(axes, seed)
        self._values, self._grid = values, grid
        self.output_shape = values.shape[len(grid) :]
        self.epsilon = rounding_error(values.dtype)
        self._survey()
        for at, name in enumerate(names):
            self._check_repeats(at, name)

    @property
    def count(self) -> int:
        return math.prod(len(axis) for axis in self._grid) - self._missing

    @property
    def affordable(self) -> float:
        return math.inf

    @property
    def missing(self) -> int:
        return self._missing

    def slabs(self) -> Iterator[tuple[list[np.ndarray], Sampled]]:
        """Every sample, in bounded pieces: a subgrid's axes and its values."""
        for cut in self._cuts():
            axes = [axis[part] for axis, part in zip(self._grid, cut, strict=True)]
            yield axes, self.normalised(self._doubled(self._values[cut]))

    def _read(self, origins: Where) -> np.ndarray:
        return self._doubled(self._values[tuple(origins)])

    @staticmethod
    def _doubled(values: np.ndarray) -> np.ndarray:
        return values.astype(complex if np.iscomplexobj(values) else float, copy=False)

    def _cuts(self) -> Iterator[tuple[slice, ...]]:
        shape, room, steps = (
            self._values.shape[: len(self._grid)],
            _SLAB_NUMBERS // self.outputs,
            [],
        )
        for length in reversed(shape):
            steps.insert(0, max(1, min(length, room)))
            room //= length
        for corner in np.ndindex(*(-(-m // step) for m, step in zip(shape, steps, strict=True))):
            yield tuple(slice(i * s, (i + 1) * s) for i, s in zip(corner, steps, strict=True))

    def _survey(self) -> None:
        """Find the outputs' sizes and the missing samples; drop points that have no sample."""
        lengths = [len(axis) for axis in self._grid]
        total = math.prod(lengths)
        if total <= _SLAB_NUMBERS // 8:
            probe = self._doubled(self._values)
        else:
            probe = self._read(list(self.random_indices(2**12, Stream.CHECKS).T))
        self.ceiling = pole_ceiling(np.abs(probe).reshape(-1, self.outputs))
        largest, absent = np.zeros(self.outputs), [np.zeros(length, int) for length in lengths]
        for cut in self._cuts():
            sizes = np.abs(self._doubled(self._values[cut]))
            sizes = sizes.reshape(*sizes.shape[: len(lengths)], self.outputs)
            if not (sizes <= self.ceiling).all():
                is_gap = ~(sizes <= self.ceiling).all(axis=-1)
                sizes[is_gap] = 0
                for counts, part, index in zip(absent, cut, np.nonzero(is_gap), strict=True):
                    np.add.at(counts, part.start + index, 1)
            largest = np.maximum(largest, sizes.reshape(-1, self.outputs).max(axis=0))
        self.set_scale(largest)
        self._missing = int(absent[0].sum())
        empty = [counts == total // len(counts) for counts in absent]
        excused = [len(e) >= _LEAST_AXIS_WITH_HOLE and bool(e.any()) for e in empty]
        rest = math.prod(m - hole for m, hole in zip(lengths, excused, strict=True))
        if self._missing - (total - rest) > max(MOST_MISSING * rest, rest >= _LEAST_AXIS_WITH_HOLE):
            raise too_many_missing(self._missing, total, "`values`")
        self.axes = [axis.subset(~e[axis.origin]) for axis, e in zip(self.axes, empty, strict=True)]

    def _check_repeats(self, at: int, name: str) -> None:
        points = self._grid[at]
        _, first, inverse = np.unique(points, return_index=True, return_inverse=True)
        for repeat in np.flatnonzero(first[inverse] != np.arange(len(points))):
            original = first[inverse[repeat]]
            a, b = (self._doubled(np.take(self._values, [i], at)) for i in (original, repeat))
            if (np.abs(self.normalised(a) - self.normalised(b)) > 64 * self.epsilon).any():
                raise ValueError(
                    f"`grid[{at}]` (variable {name}) repeats the point {points[repeat]}, at "
                    f"indices {original} and {repeat}, with different values. Average them or "
                    "drop one."
                )
