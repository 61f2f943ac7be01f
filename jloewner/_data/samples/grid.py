"""Samples on a tensor grid, by index: what an array and a function have in common."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from jaxtyping import Float, Inexact, Int

from ..._kernels.arrays import or_one
from ..._kernels.contraction import digits
from ..._models.trial import Columns
from ..sources.memo import Memo
from .axis import Axis, make_axis
from .base import POOL, Samples, Values, random_stream

# One index array per variable. They broadcast.
Where = Sequence[Int[np.ndarray, "*#batch"]]
Gaps = Int[np.ndarray, "gaps n"]
# Predicts missing samples from the others. It gives their values, and an error estimate for each.
Fill = Callable[["Grid", Gaps], tuple[Values, Float[np.ndarray, " gaps"]]]
# More missing samples than this, and what is left says too little about the function.
MOST_MISSING = 0.06
# A peak is narrow if under this share of the samples reach half of its height.
_NARROW = 0.02


class TooManyMissingError(ValueError):
    def __init__(self, missing: int, total: int, label: str) -> None:
        super().__init__(
            f"{label} is NaN or infinite at {missing:,} of {total:,} samples "
            f"({missing / total:.0%}); at most {MOST_MISSING:.0%} can be left out. Restrict the "
            "domain to where it is finite, or fill the gaps."
        )


class Grid(Samples):
    """Samples by index.

    Attributes:
        hard_points: where a function peaks or a model did badly. Fibres run through them.
    """

    def __init__(self, axes: Sequence[Axis], seed: int, fill: Fill) -> None:
        self.axes = list(axes)
        self.seed = seed
        self.hard_points = np.zeros((0, len(axes)))
        # All grids of one source share this list.
        self._gap_errors: list[float] = []
        self._fill = fill
        self._filled = Memo()

    @abc.abstractmethod
    def _read(self, where: Where) -> np.ndarray:
        """The user's values at the user's own points that these grid points are or mirror."""

    @abc.abstractmethod
    def is_compiled(self, work: float) -> bool:
        """Whether a step of this many multiplications runs on the device."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.points) for axis in self.axes)

    @property
    def gap_errors(self) -> Sequence[float]:
        """The estimated errors of the predictions that have stood in for missing samples."""
        return self._gap_errors

    def on(self, axes: Sequence[Axis]) -> Self:
        """The same source on other axes."""
        return self._replaced(axes=list(axes), _filled=Memo())

    def through(self, point: Inexact[np.ndarray, " n"]) -> Self:
        """The same grid, with one more hard point."""
        return self._replaced(hard_points=np.concatenate([self.hard_points, point[None]]))

    def with_muted(self, constants: Float[np.ndarray, " outputs"]) -> Self:
        return self._replaced(muted=constants, _filled=Memo())

    def coordinates(self, where: Where) -> list[np.ndarray]:
        return [axis.points[index] for axis, index in zip(self.axes, where, strict=True)]

    def origins(self, where: Where) -> list[np.ndarray]:
        """The user's own indices."""
        return [axis.origin[index] for axis, index in zip(self.axes, where, strict=True)]

    def nearest(self, points: Inexact[np.ndarray, "m n"]) -> Int[np.ndarray, "m n"]:
        if not len(points):
            return np.zeros(points.shape, int)
        return np.column_stack([a.nearest(x) for a, x in zip(self.axes, points.T, strict=True)])

    def observed(self, where: Where) -> Values:
        """The samples at these grid points. Missing ones are NaN."""
        values = self.normalised(self._read(where))
        if all(axis.points.dtype.kind == "f" for axis in self.axes):
            return values
        return np.where(self.axes[0].mirrored[where[0]][..., None], values.conj(), values + 0j)

    def at(self, where: Where) -> Values:
        """`observed`, with predictions in place of the missing samples."""
        values = self.observed(where)
        is_gap = np.isnan(values[..., 0])
        if is_gap.any():
            gaps = np.column_stack([np.broadcast_to(i, is_gap.shape)[is_gap] for i in where])
            values[is_gap] = self._filled.get(gaps.astype(float), self._predicted, POOL)
        return values

    def _predicted(self, gaps: Float[np.ndarray, "gaps n"]) -> Values:
        values, errors = self._fill(self, gaps.astype(int))
        self._gap_errors.append(errors.max())
        return values

    def along(self, axis: int, anchors: Int[np.ndarray, "fibres n"]) -> list[np.ndarray]:
        """Where the fibres along `axis` through `anchors` are: shape `(places, fibres)`."""
        where = list(anchors.T[:, None])
        where[axis] = np.arange(self.axes[axis].size)[:, None].repeat(len(anchors), axis=1)
        return where

    def random_indices(self, count: int, purpose: str, index: int = 0) -> Int[np.ndarray, "m n"]:
        """Grid points at random, or all of them if there are no more."""
        shape = self.shape
        if math.prod(shape) <= count:
            return np.column_stack(digits(np.arange(math.prod(shape)), shape))
        draws = random_stream(self.seed, purpose, index).random((count, len(shape)))
        return (draws * shape).astype(int)

    def anchors(self, axis: int, count: int) -> Int[np.ndarray, "fibres n"]:
        """Of `count` fibres along `axis`, or of all if there are no more; and the hard points."""
        others = self.on([*self.axes[:axis], make_axis(np.zeros(1)), *self.axes[axis + 1 :]])
        anchors = others.random_indices(count, "anchors", axis)
        if math.prod(others.shape) <= count:
            return anchors
        return np.concatenate([self.nearest(self.hard_points), anchors])

    def _mark_peak(self, points: np.ndarray, sizes: np.ndarray) -> None:
        """A peak that few of these samples come near is a hard point: random fibres miss it."""
        sizes = np.where(sizes <= self.ceiling, sizes, 0)
        heights = (sizes / or_one(sizes.max(axis=0))).max(axis=1)
        if np.mean(heights > 0.5) < _NARROW:
            self.hard_points = points[None, heights.argmax()]

    def _given_sizes(self, points: Columns) -> np.ndarray:
        where = []
        for axis, x, length in zip(self.axes, points, self.relative_to.shape[:-1], strict=False):
            where.append(axis.origin[axis.nearest(x)] if length > 1 else np.zeros_like(x, int))
        return self.relative_to[tuple(where)]
