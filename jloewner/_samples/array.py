"""Samples that are all given, as an array. It is never copied or changed."""

import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from .._kernels.arrays import AnyArray, namespace
from .._kernels.placement import CHUNK_NUMBERS, padded_size, placed, run
from .._models.base import Model
from .._models.trial import is_on_host, values_on_grid
from .axes import make_axis
from .base import (
    MOST_MISSING,
    POOL,
    Misses,
    Samples,
    Where,
    pole_ceiling,
    rounding_error,
    too_many_missing,
)
from .checks import check_leading_shape
from .streams import Stream

Corner = tuple[int, ...]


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
        self._values, self._grid = placed(values), grid
        self.output_shape = values.shape[len(grid) :]
        self.epsilon = rounding_error(values.dtype)
        self._survey()
        for at, name in enumerate(names):
            self._check_repeats(at, name)
        self.checks = self.pool[1].take(slice(POOL))

    @property
    def count(self) -> int:
        return math.prod(len(axis) for axis in self._grid) - self._missing

    @property
    def affordable(self) -> float:
        return math.inf

    @property
    def missing(self) -> int:
        return self._missing

    def misses(self, model: Model) -> Misses:
        largest = squares = 0.0
        for corner, shape in self._slabs():
            axes = [x[at : at + m] for x, at, m in zip(self._grid, corner, shape, strict=True)]
            # A model on the device may lie on a mesh, so it evaluates itself.
            source = (model, axes) if is_on_host(model) else np.asarray(model.on_grid(axes))
            operands = self._values, corner, source, self.ceiling, self.scale, self.peak
            worst, total = run(_slab_misses, *operands, shape=shape)
            largest, squares = max(largest, float(worst)), squares + float(total)
        return Misses(largest, (squares / (self.count * self.outputs)) ** 0.5)

    def _read(self, where: Where) -> np.ndarray:
        origins = [axis.origin[index] for axis, index in zip(self.axes, where, strict=True)]
        if isinstance(self._values, np.ndarray):
            return _doubled(self._values[tuple(origins)])
        shape = np.broadcast_shapes(*{index.shape for index in origins})
        indices = np.zeros((len(origins), padded_size(max(math.prod(shape), 8 * POOL))), np.int32)
        for row, index in zip(indices, origins, strict=True):
            row[: math.prod(shape)].reshape(shape)[...] = index
        values = run(_gathered, self._values, indices)[: math.prod(shape)]
        return _doubled(values).reshape(shape + self.output_shape)

    def _slabs(self) -> Iterator[tuple[Corner, Corner]]:
        """The corners and shapes of pieces that cover the grid; on the host they fit its cache."""
        lengths, steps = [len(axis) for axis in self._grid], []
        room = CHUNK_NUMBERS // (8 if isinstance(self._values, np.ndarray) else 1) // self.outputs
        for length in reversed(lengths):
            steps.insert(0, max(1, min(length, room)))
            room //= length
        for place in np.ndindex(*(-(-m // step) for m, step in zip(lengths, steps, strict=True))):
            corner = tuple(at * step for at, step in zip(place, steps, strict=True))
            sides = zip(corner, steps, lengths, strict=True)
            yield corner, tuple(min(step, length - at) for at, step, length in sides)

    def _survey(self) -> None:
        """Find the outputs' sizes and the missing samples; drop points that have no sample."""
        lengths = [len(axis) for axis in self._grid]
        total = math.prod(lengths)
        if total <= 8 * POOL:
            probe = _doubled(np.asarray(self._values))
        else:
            probe = self._read(list(self.random_indices(POOL, Stream.CHECKS).T))
        self.ceiling = pole_ceiling(np.abs(probe).reshape(-1, self.outputs), self.epsilon)
        largest, absent = np.zeros(self.outputs), [np.zeros(length, int) for length in lengths]
        for corner, shape in self._slabs():
            sizes = run(_slab_sizes, self._values, corner, shape=shape)
            if not (sizes <= self.ceiling).all():
                sizes = np.abs(run(_slab, self._values, corner, shape=shape))
                is_gap = ~(sizes <= self.ceiling).all(axis=-1)
                sizes = sizes[~is_gap].max(axis=0, initial=0)
                for counts, start, index in zip(absent, corner, np.nonzero(is_gap), strict=True):
                    np.add.at(counts, start + index, 1)
            largest = np.maximum(largest, sizes)
        self.set_scale(largest, largest)
        self._missing = int(absent[0].sum())
        empty = [counts == total // len(counts) for counts in absent]
        # A long axis may lose a whole hyperplane, as sin(x)/x does at 0, beyond the usual share.
        excused = [len(e) > 7 and bool(e.any()) for e in empty]
        rest = math.prod(m - hole for m, hole in zip(lengths, excused, strict=True))
        if self._missing - (total - rest) > max(MOST_MISSING * rest, rest > 7):
            raise too_many_missing(self._missing, total, "`values`")
        self.axes = [axis.subset(~e[axis.origin]) for axis, e in zip(self.axes, empty, strict=True)]

    def _check_repeats(self, at: int, name: str) -> None:
        points = self._grid[at]
        _, first, inverse = np.unique(points, return_index=True, return_inverse=True)
        for repeat in np.flatnonzero(first[inverse] != np.arange(len(points))):
            original = first[inverse[repeat]]
            a, b = (
                _doubled(np.asarray(self._values.take(np.array([i]), at)))
                for i in (original, repeat)
            )
            if (np.abs(self.normalised(a) - self.normalised(b)) > 64 * self.epsilon).any():
                raise ValueError(
                    f"`grid[{at}]` (variable {name}) repeats the point {points[repeat]}, at "
                    f"indices {original} and {repeat}, with different values. Average them or "
                    "drop one."
                )


def _doubled(values: AnyArray) -> AnyArray:
    dtype = complex if values.dtype.kind == "c" else float
    return np.asarray(values, dtype) if namespace(values) is np else values.astype(dtype)


def _gathered(values: jax.Array, indices: jax.Array) -> jax.Array:
    return values.at[tuple(indices)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _slab(values: AnyArray, corner: Corner, shape: Corner) -> AnyArray:
    if namespace(values) is np:
        slab = values[tuple(slice(at, at + m) for at, m in zip(corner, shape, strict=True))]
    else:
        output_shape = values.shape[len(shape) :]
        slab = jax.lax.dynamic_slice(
            values, corner + (0,) * len(output_shape), shape + output_shape
        )
    return _doubled(slab).reshape(*shape, -1)


def _slab_sizes(values: AnyArray, corner: Corner, shape: Corner) -> AnyArray:
    """Each output's largest magnitude; not finite if a sample is not."""
    xp, sizes = namespace(values), abs(_slab(values, corner, shape)).reshape(math.prod(shape), -1)
    # XLA's maximum may pass over NaN.
    return (sizes if xp is np else xp.where(xp.isnan(sizes), xp.inf, sizes)).max(axis=0)


def _slab_misses(
    values: AnyArray,
    corner: Corner,
    source: AnyArray,
    ceiling: AnyArray,
    scale: AnyArray,
    peak: AnyArray,
    shape: Corner,
) -> tuple[AnyArray, AnyArray]:
    """The largest error and the sum of squares. `source` is a model and axes, or its values."""
    xp, expected = namespace(values), _slab(values, corner, shape)
    actual = values_on_grid(*source) if isinstance(source, tuple) else source
    is_present = (abs(expected) <= ceiling).all(axis=-1, keepdims=True)
    errors = xp.where(is_present, abs(actual - expected / scale) / peak, 0)
    squares = (errors * errors).sum()
    return xp.where(xp.isfinite(squares), errors.max(), xp.inf), squares
