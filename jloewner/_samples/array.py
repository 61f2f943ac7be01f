"""Samples that are all given, as an array. It is never copied or changed."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from .._kernels.arrays import AnyArray
from .._kernels.contraction import digits
from .._kernels.devices import platform
from .._kernels.placement import CHUNK_NUMBERS, padded_size, placed, run
from .._models.base import Model
from .._models.trial import bases_at, is_on_host
from .axes import Indices, make_axis
from .base import POOL, Samples
from .checks import check_leading_shape
from .missing import MOST_MISSING, pole_ceiling, rounding_error, too_many_missing
from .records import Misses, Sampled, Where
from .slabs import Corners, Shape, doubled, gathered, slab, slab_misses, slab_sizes
from .streams import Stream


class ArraySamples(Samples):
    """`values` on `grid`, with a last pass over all of them open to validation."""

    def __init__(
        self,
        values: AnyArray,
        grid: Sequence[np.ndarray],
        names: Sequence[str],
        conjugate: bool,
        seed: int,
    ) -> None:
        check_leading_shape(values.shape, [len(axis) for axis in grid], names, "`grid`")
        axes = [make_axis(axis, conjugate and at == 0) for at, axis in enumerate(grid)]
        super().__init__(axes, seed)
        self._values, self._grid, self._names = placed(values), grid, names
        self._conjugate, self._untrimmed_axes = conjugate, axes
        self.output_shape = values.shape[len(grid) :]
        self.epsilon = rounding_error(values.dtype)
        self._survey()
        for at, name in enumerate(names):
            self._check_repeats(at, name)
        self.checks = self.pool[1].take(slice(POOL))
        self._checked = [axis.points for axis in self.axes], tuple(self.pool[0])

    @property
    def count(self) -> int:
        return math.prod(len(axis) for axis in self._grid) - self._missing

    @property
    def missing(self) -> int:
        return self._missing

    def untrimmed(self) -> Self:
        return self.on(self._untrimmed_axes)

    def without(self, indices: np.ndarray) -> Self | None:
        origins = tuple(
            axis.origin[index] for axis, index in zip(self.axes, indices.T, strict=True)
        )
        values = np.asarray(self._values) * 1.0
        values[origins] = np.nan
        try:
            other = type(self)(values, self._grid, self._names, self._conjugate, self.seed)
        except ValueError:
            # So many are no outliers, but part of the function.
            return None
        other.relative_to = self.relative_to
        other.outliers = sorted(set(map(tuple, np.transpose(origins).tolist())))
        return other

    def of_outputs(self, columns: Indices) -> Self:
        other, flat = super().of_outputs(columns), self._values.reshape(*self._grid_shape(), -1)
        other._values = placed(flat[..., columns])
        if self._missing:
            is_present = (abs(flat) <= self.ceiling.reshape(*[1] * len(self.axes), -1)).all(axis=-1)
            other._values = np.where(np.asarray(is_present)[..., None], other._values, np.nan)
        return other

    def at_checks(self, model: Model, count: int) -> Sampled:
        """A whole grid is contracted axis by axis, for far less than its points one by one."""
        grid, where = self._checked
        if math.prod(map(len, grid)) > min(count, POOL) or not is_on_host(model):
            return super().at_checks(model, count)
        return model._on_grid(bases_at(model, grid))[where]  # pyright: ignore[reportReturnType]

    def misses(self, model: Model, since: int = 0) -> Misses:
        is_live = np.isnan(self.muted) if self.muted is not None else True
        if isinstance(self.relative_to, str):
            sizes = (self.least if self.is_weighted else self.peak)[(None,) * len(self.axes)]
        else:
            sizes = self.relative_to / self.scale
        judged = self.ceiling, self.scale, np.where(is_live, sizes, np.inf)
        by_value = self.is_weighted and isinstance(self.relative_to, str)
        # A model on the device may lie on a mesh. It evaluates itself.
        source = (model, self._grid) if is_on_host(model) else np.asarray(model.on_grid(self._grid))
        parts = [
            run(slab_misses, self._values, corners, source, *judged, shape=shape, by_value=by_value)
            for shape, corners in self._slabs().items()
        ]
        largest, squares = (np.concatenate(column) for column in zip(*parts, strict=True))
        return Misses(float(largest.max()), float(squares.sum() / self.count / self.outputs) ** 0.5)

    def _grid_shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self._grid)

    def _read(self, where: Where) -> np.ndarray:
        origins = [axis.origin[index] for axis, index in zip(self.axes, where, strict=True)]
        if isinstance(self._values, np.ndarray):
            return doubled(self._values[tuple(origins)])
        shape = np.broadcast_shapes(*{index.shape for index in origins})
        indices = np.zeros((len(origins), padded_size(max(math.prod(shape), 8 * POOL))), np.int32)
        for row, index in zip(indices, origins, strict=True):
            row[: math.prod(shape)].reshape(shape)[...] = index
        values = run(gathered, self._values, indices)[: math.prod(shape)]
        return doubled(values).reshape(shape + self.output_shape)

    def _slabs(self) -> dict[Shape, Corners]:
        """Pieces that cover the grid, by shape. On a CPU each fits the cache."""
        lengths, steps = self._grid_shape(), []
        is_on_cpu = isinstance(self._values, np.ndarray) or platform() == "cpu"
        room = CHUNK_NUMBERS // (16 if is_on_cpu else 1) // self.outputs
        for length in reversed(lengths):
            steps.insert(0, max(1, min(length, room)))
            room //= length
        if room:
            return {lengths: np.zeros((1, len(lengths)), np.int32)}
        counts = [-(-length // step) for length, step in zip(lengths, steps, strict=True)]
        corners = np.column_stack(digits(np.arange(math.prod(counts)), counts)) * steps
        shapes = np.minimum(steps, lengths - corners)
        return {
            tuple(shape): corners[(shapes == shape).all(axis=1)].astype(np.int32)
            for shape in np.unique(shapes, axis=0).tolist()
        }

    def _survey(self) -> None:
        """Find the outputs' sizes and the missing samples; drop points that have no sample."""
        lengths = [len(axis) for axis in self._grid]
        total = math.prod(lengths)
        if total <= 8 * POOL:
            probe = doubled(np.asarray(self._values))
        else:
            probe = self._read(list(self.random_indices(POOL, Stream.CHECKS).T))
        self.ceiling = pole_ceiling(np.abs(probe).reshape(-1, self.outputs), self.epsilon)
        largest, absent = np.zeros(self.outputs), [np.zeros(length, int) for length in lengths]
        for shape, corners in self._slabs().items():
            (found,) = run(slab_sizes, self._values, corners, shape=shape)
            is_whole = (found <= self.ceiling).all(axis=1)
            largest = np.maximum(largest, found[is_whole].max(axis=0, initial=0))
            for corner in corners[~is_whole]:
                sizes = np.abs(run(slab, self._values, corner, shape=shape))
                is_gap = ~(sizes <= self.ceiling).all(axis=-1)
                largest = np.maximum(largest, sizes[~is_gap].max(axis=0, initial=0))
                for counts, start, index in zip(absent, corner, np.nonzero(is_gap), strict=True):
                    np.add.at(counts, start + index, 1)
        self.set_scale(largest, largest)
        self._missing = int(absent[0].sum())
        empty = [counts == total // len(counts) for counts in absent]
        # A long axis may lose a whole hyperplane, as sin(x)/x does at 0, beyond the usual share.
        excused = [len(e) > 7 and bool(e.any()) for e in empty]
        rest = math.prod(m - hole for m, hole in zip(lengths, excused, strict=True))
        if self._missing - (total - rest) > max(MOST_MISSING * rest, rest > 7):
            raise too_many_missing(self._missing, total, "`values`")
        if self._missing:
            pairs = zip(self.axes, empty, strict=True)
            self._set_axes([axis.subset(~gone[axis.origin]) for axis, gone in pairs])

    def _check_repeats(self, at: int, name: str) -> None:
        points, axis = self._grid[at], self.axes[at]
        if axis.size == len(points) and not self._conjugate:
            return
        _, first, inverse = np.unique(points, return_index=True, return_inverse=True)
        for repeat in np.flatnonzero(first[inverse] != np.arange(len(points))):
            original = first[inverse[repeat]]
            a, b = (
                doubled(np.asarray(self._values.take(np.array([i]), at)))
                for i in (original, repeat)
            )
            if (np.abs(self.normalised(a) - self.normalised(b)) > 64 * self.epsilon).any():
                raise ValueError(
                    f"`grid[{at}]` (variable {name}) repeats the point {points[repeat]}, at "
                    f"indices {original} and {repeat}, with different values. Average them or "
                    "drop one."
                )
