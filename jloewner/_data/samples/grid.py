"""Samples on a tensor grid: all given as an array, or taken on request from a function."""

import abc
import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Inexact, Int

from ..._kernels.arrays import AnyArray, namespace, or_one, spread
from ..._kernels.contraction import digits
from ..._kernels.placement import CHUNK_NUMBERS, WORK, padded_size, padded_to, run
from ..._models.base import Model
from ..._models.evaluation import LEAST_CHUNK_POINTS
from ..._models.forms import DenseModel, TensorTrainModel
from ..._models.packed import at_rows_packed
from ..._models.renode import raised_to
from ..._models.trial import Columns, bases_at, is_on_host, values_at, values_on
from ..sources.memo import Memo, Request, crossed, listed
from ..sources.sampler import Sampler
from .axis import Axis, make_axis
from .base import POOL, Samples, Values, random_stream
from .box import Box, can_climb, climb

Where = Sequence[Int[np.ndarray, "*#batch"]]
# More missing samples than this, and what is left says too little about the function.
_MOST_MISSING = 0.06
# A shorter axis cannot spare a whole hyperplane, nor a smaller grid a sample.
_LEAST_TO_SPARE = 8
# A JAX array of more numbers is worth compiling for, and stays on its device.
_LEAST_COMPILED = 2**15


class TooManyMissingError(ValueError):
    def __init__(self, missing: int, total: int, label: str) -> None:
        super().__init__(
            f"{label} is NaN or infinite at {missing:,} of {total:,} samples "
            f"({missing / total:.0%}); at most {_MOST_MISSING:.0%} can be left out. Restrict the "
            "domain to where it is finite, or fill the gaps."
        )


class Grid(Samples):
    """Samples by index.

    Attributes:
        hard_points: where a function peaks or a model did badly. Fibres run through them.
        fill: predicts missing samples, from this grid and their indices.
    """

    fill: Callable[["Grid", Int[np.ndarray, "gaps n"]], Values]

    def __init__(self, axes: Sequence[Axis], seed: int) -> None:
        self.axes, self.seed, self._filled = list(axes), seed, Memo()
        self.hard_points = np.zeros((0, len(axes)))

    @abc.abstractmethod
    def _read(self, where: Where) -> np.ndarray:
        """The user's values at the user's own points that these grid points are or mirror."""

    @abc.abstractmethod
    def is_compiled(self, work: float) -> bool:
        """Whether a step of this many multiplications runs on the device."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.points) for axis in self.axes)

    def on(self, axes: Sequence[Axis]) -> Self:
        """The same source on other axes."""
        other = copy.copy(self)
        other.axes, other._filled = list(axes), Memo()
        return other

    def coordinates(self, where: Where) -> list[np.ndarray]:
        return [axis.points[index] for axis, index in zip(self.axes, where, strict=True)]

    def nearest(self, points: Inexact[np.ndarray, "m n"]) -> Int[np.ndarray, "m n"]:
        if not len(points):
            return np.zeros(points.shape, int)
        return np.column_stack([a.nearest(x) for a, x in zip(self.axes, points.T, strict=True)])

    def observed(self, where: Where) -> Values:
        """The samples at one index array per variable, which broadcast. Missing ones are NaN."""
        values = self.normalised(self._read(where))
        if all(axis.points.dtype.kind == "f" for axis in self.axes):
            return values
        return np.where(self.axes[0].mirrored[where[0]][..., None], values.conj(), values + 0j)

    def at(self, where: Where) -> Values:
        """`observed`, with predictions in place of the missing samples."""
        values = self.observed(where)
        if (is_gap := np.isnan(values[..., 0])).any():
            gaps = np.column_stack([np.broadcast_to(i, is_gap.shape)[is_gap] for i in where])
            values[is_gap] = self._filled.get(
                gaps.astype(float), lambda new: self.fill(self, new.astype(int)), POOL
            )
        return values

    def along(self, axis: int, anchors: Int[np.ndarray, "fibres n"]) -> list[np.ndarray]:
        """Where the fibres along `axis` through `anchors` are: shape `(places, fibres)`."""
        where = list(anchors.T[:, None])
        where[axis] = np.arange(self.axes[axis].size)[:, None].repeat(len(anchors), axis=1)
        return where

    def random_indices(self, count: int, purpose: str, index: int = 0) -> Int[np.ndarray, "m n"]:
        """Grid points at random, or all of them if there are no more."""
        if math.prod(shape := self.shape) <= count:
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
        if np.mean(heights > 0.5) < 0.02:
            self.hard_points = points[None, heights.argmax()]

    def _given_sizes(self, points: Columns) -> np.ndarray:
        triples = zip(self.axes, points, self.relative_to.shape[:-1], strict=False)
        where = (a.origin[a.nearest(x)] if m > 1 else np.zeros_like(x, int) for a, x, m in triples)
        return self.relative_to[tuple(where)]


class ArrayGrid(Grid):
    """`values` on `grid`. They are never changed."""

    def __init__(self, values: AnyArray, grid: Columns, options: Any) -> None:
        axes = [make_axis(x, options.conjugate and not at) for at, x in enumerate(grid)]
        super().__init__(axes, options.seed)
        is_large = isinstance(values, jax.Array) and values.size > _LEAST_COMPILED
        self.values = values if is_large and len(values.devices()) == 1 else np.asarray(values)
        self.grid, lengths, self._options = grid, values.shape[: len(grid)], options
        where = list(self.random_indices(2 * POOL, "checks").T)
        self._calibrate(raw := self._read(where), options)
        self._mark_peak(np.column_stack(self.coordinates(where)), self._sizes(raw))
        self._set_sizes(options.relative_to, lengths)
        largest = np.max(self._by_slab(_largest, self.offset), axis=0)
        self._left_out = np.zeros((0, len(grid)), int)
        if not (largest <= self.ceiling).all():
            self.values = np.asarray(values)
            sizes = self._sizes(self.values.reshape(math.prod(lengths), -1)).reshape(*lengths, -1)
            is_gap = ~(sizes <= self.ceiling).all(axis=-1)
            largest, self._left_out = sizes[~is_gap].max(axis=0, initial=0), np.argwhere(is_gap)
            _check_gaps(is_gap)
        self._set_scale(largest)

    @property
    def count(self) -> int:
        return math.prod(map(len, self.grid)) - len(self._left_out)

    @property
    def left_out(self) -> np.ndarray:
        return self._left_out

    def _dwarfing(self) -> tuple[Columns, np.ndarray]:
        where = tuple(self._left_out.T)
        raw = self.values[where] if len(self._left_out) else np.zeros((0, self.outputs))
        return list(map(np.take, self.grid, where)), np.asarray(raw)

    def is_compiled(self, work: float) -> bool:
        return isinstance(self.values, jax.Array)

    def at_hand(self) -> tuple[Columns, Values]:
        where = list(self.random_indices(POOL, "checks").T)
        return self.coordinates(where), self.observed(where)

    def without(self, indices: Int[np.ndarray, "count n"]) -> "ArrayGrid":
        """The same samples, with those at the user's `indices` as outliers."""
        (values := np.asarray(self.values) * 1.0)[tuple(indices.T)] = np.nan
        other = ArrayGrid(values, self.grid, self._options)
        other.outliers = sorted(indices.tolist())
        return other

    def check_repeats(self, names: Sequence[str]) -> None:
        for at, (name, points) in enumerate(zip(names, self.grid, strict=True)):
            _, first, inverse = np.unique(points, return_index=True, return_inverse=True)
            for repeat in np.flatnonzero(first[inverse] != np.arange(len(points))):
                pair = np.array([first[inverse[repeat]], repeat])
                both = self.normalised(np.asarray(self.values.take(pair, at)))
                if (np.abs(np.diff(both, axis=at)) > 64 * self.epsilon).any():
                    raise ValueError(
                        f"`grid[{at}]` (variable {name}) repeats the point {points[repeat]}, at "
                        f"indices {pair[0]} and {pair[1]}, with different values. Average them or "
                        "drop one."
                    )

    def residual(self, model: Model) -> tuple[float, None]:
        is_live = True if self.muted is None else np.isnan(self.muted)
        by_value = isinstance(self.relative_to, str) and self.relative_to == "value"
        if isinstance(self.relative_to, str):
            sizes = (self._least if by_value else self.peak)[(None,) * len(self.axes)]
        else:
            sizes = self.relative_to / self.scale
        # A model on the device may lie on a mesh. It evaluates itself.
        is_short = max(map(len, self.grid)) * max(model.degrees) < CHUNK_NUMBERS
        bases = bases_at(model, self.grid) if is_on_host(model) and is_short else None
        source = model if bases else values_on(model, self.grid)
        if bases and isinstance(model, DenseModel) and self.is_compiled(0):
            bases = [padded_to(b, padded_size(max(len(b), _LEAST_TO_SPARE))) for b in bases]
            source = raised_to(model, [len(basis) - 1 for basis in bases])
        units = self.ceiling, self.offset, self.scale, sizes, is_live
        errors = self._by_slab(_largest_error, source, bases, units, by_value=by_value)
        return float(max(errors)), None

    def _by_slab(self, step: Callable[..., Any], *operands: Any, **static: Any) -> list[Any]:
        """A pure step on each slab across the longest axis. The last slides back to be whole."""
        lengths, compiled = self.values.shape[: len(self.axes)], self.is_compiled(0)
        axis, length = int(np.argmax(lengths)), max(lengths)
        room = CHUNK_NUMBERS if compiled else CHUNK_NUMBERS // _LEAST_TO_SPARE
        size = min(length, max(1, room * length // self.values.size))
        static |= {"axis": axis, "size": size, "variables": len(lengths), "compiled": compiled}
        starts = np.minimum(np.arange(0, length, size), length - size)
        return [run(step, self.values, start, *operands, **static) for start in starts]

    def _read(self, where: Where) -> np.ndarray:
        origins = [axis.origin[index] for axis, index in zip(self.axes, where, strict=True)]
        if isinstance(self.values, np.ndarray):
            return self.values[tuple(origins)]
        shape = np.broadcast_shapes(*{index.shape for index in origins})
        count = math.prod(shape)
        indices = np.zeros((len(origins), padded_size(max(count, _LEAST_COMPILED))), np.int32)
        for row, index in zip(indices, origins, strict=True):
            row[:count].reshape(shape)[...] = index
        values = np.asarray(_gathered(self.values, indices))[:count]
        return values.reshape(shape + values.shape[1:])


@jax.jit
def _gathered(values: jax.Array, indices: jax.Array) -> jax.Array:
    return values.at[tuple(indices)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _slab(array: AnyArray, start: Any, size: int, axis: int) -> AnyArray:
    """An axis of length 1 is kept, to broadcast."""
    if array.shape[axis] <= size:
        return array
    if namespace(array, start) is np:
        return array[(slice(None),) * axis + (slice(start, start + size),)]
    return jax.lax.dynamic_slice_in_dim(array, start, size, axis)


def _largest(values: AnyArray, start: Any, offset: AnyArray, **static: Any) -> AnyArray:
    """Each output's largest magnitude; not finite if a sample is not."""
    xp, slab = namespace(values), _slab(values, start, static["size"], static["axis"])
    sizes = abs(slab.reshape(-1, len(offset)) - offset[None])
    # XLA's maximum may pass over NaN.
    return xp.where(xp.isnan(sizes), xp.inf, sizes).max(axis=0)


def _largest_error(
    values: AnyArray, start: Any, source: Any, bases: Any, units: tuple, **static: Any
) -> AnyArray:
    """`source` is a model, or without `bases` its values. With `by_value`, `sizes` serve zeros."""
    xp, (ceiling, offset, scale, sizes, is_live) = namespace(values), units
    axis, size = static["axis"], static["size"]
    given, sizes = _slab(values, start, size, axis), _slab(sizes, start, size, axis)
    given = given.reshape(*given.shape[: static["variables"]], -1)
    if bases is None:
        actual = _slab(source, start, size, axis)
    else:
        part = _slab(bases[axis], start, size, 1)
        actual = source._on_grid([*bases[:axis], part, *bases[axis + 1 :]])
    sizes = xp.where(given == 0, sizes, abs(given / scale)) if static["by_value"] else sizes
    counts = (abs(given) <= ceiling).all(axis=-1, keepdims=True) & is_live
    expected = (given - offset[(None,) * (given.ndim - 1)]) / scale
    errors = xp.where(counts, abs(actual - expected) / sizes, 0)
    return xp.where(xp.isfinite(errors.sum()), errors.max(), xp.inf)


def _check_gaps(is_gap: Any) -> None:
    """A long axis may lose a whole hyperplane, as sin(x)/x does at 0, beyond the usual share."""
    rest = math.prod(
        m - (m >= _LEAST_TO_SPARE and bool(is_gap.swapaxes(0, at).reshape(m, -1).all(axis=1).any()))
        for at, m in enumerate(is_gap.shape)
    )
    if is_gap.sum() - (is_gap.size - rest) > max(_MOST_MISSING * rest, rest >= _LEAST_TO_SPARE):
        raise TooManyMissingError(int(is_gap.sum()), is_gap.size, "`values`")


class FunctionGrid(Grid):
    """A function on a given grid, or on one of a `box`. It starts with random samples.

    Attributes:
        is_recorded: if not, a sample off the grid is forgotten, and models are evaluated compiled.
    """

    sampler: Sampler
    is_recorded = True

    def __init__(self, sampler: Sampler, axes: list[Axis], box: Box | None, options: Any) -> None:
        super().__init__(axes, options.seed)
        self.sampler, self.box, self._failed = sampler, box, Memo()  # pyright: ignore[reportIncompatibleVariableOverride]
        count = max(1, min(int(POOL / 4 / self.cost**0.5), sampler.budget // 4))
        if box:
            points = box.random_rows(count, random_stream(self.seed, "checks"))
        else:
            count = min(count, max(32, math.prod(self.shape) // 8))
            pairs = zip(axes, self.random_indices(count, "checks").T, strict=True)
            points = np.column_stack([axis.given_points[index] for axis, index in pairs])
        points = np.concatenate([points, sampler.highest()[0]]) if sampler.count else points
        self._calibrate(raw := sampler(points), options)
        if self.outputs == 0:
            raise ValueError(f"The function returns shape {self.output_shape}: it has no output.")
        shape = (1,) if box else tuple(int(axis.origin.max()) + 1 for axis in axes)
        self._set_sizes(options.relative_to, shape)
        present = ((sizes := self._sizes(raw)) <= self.ceiling).all(axis=1)
        # A random draw may hold more than its share of failures.
        failures = len(raw) - int(present.sum())
        if failures == len(raw) or failures - 2 * failures**0.5 > _MOST_MISSING * len(raw):
            raise TooManyMissingError(failures, len(raw), "The function")
        self._set_scale(self._summit(points[present], sizes[present]))
        self._evaluate(listed(points))
        self.checks = count

    @property
    def count(self) -> int:
        return self.sampler.count

    @property
    def left_out(self) -> np.ndarray:
        """Within bounds, those of the nearest grid points."""
        nearest = self.nearest(self._failed.values.reshape(-1, len(self.axes)))
        return np.column_stack([a.origin[i] for a, i in zip(self.axes, nearest.T, strict=True)])

    def _dwarfing(self) -> tuple[Columns, np.ndarray]:
        points, raw = self.sampler.highest()
        return self.columns(points), raw

    def is_compiled(self, work: float) -> bool:
        return self.cost == 1 and work >= WORK

    def columns(self, points: Inexact[np.ndarray, "m n"]) -> list[np.ndarray]:
        """One array per variable, real where the variable is."""
        pairs = zip(points.T, self.axes, strict=True)
        return [x if axis.points.dtype.kind == "c" else np.real(x) for x, axis in pairs]

    def at_hand(self) -> tuple[Columns, Values]:
        points, raw = self.sampler.taken(lambda m: np.arange(m)[: self.checks], self.sampler.free)
        return self.columns(points), self.normalised(raw)

    def anywhere(self, points: Inexact[np.ndarray, "m n"]) -> Values:
        """Samples at points of the box that need not be on the grid."""
        if not self.is_recorded:
            return self.normalised(self.sampler.unrecorded(points))
        return self.normalised(self._evaluate(listed(points)))

    def errors_at(self, model: Model, points: Inexact[np.ndarray, "m n"], values: Values) -> Any:
        columns, is_compiled = self.columns(points), not self.is_recorded
        if is_compiled and isinstance(model, TensorTrainModel):
            return self.errors(at_rows_packed(model, points), values, columns)
        return self.errors(values_at(model, columns), values, columns)

    def residual(self, model: Model) -> tuple[float, np.ndarray]:
        """At the first, random samples, at the latest, and at an even share of the others."""
        most = min(POOL, WORK // 4 // model.size, 4 * CHUNK_NUMBERS // self.outputs)

        def choose(count: int) -> np.ndarray:
            ends = np.r_[: self.checks, -LEAST_CHUNK_POINTS:0] % count
            return np.union1d(ends, spread(count, most))

        points, raw = self.sampler.taken(choose)
        errors = self.errors_at(model, points, self.normalised(raw))
        return float(errors.max()), points[errors.argmax()]

    def _summit(self, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Each output's largest size. A peak that few of the random points came near is climbed."""
        box, bulk = self.box, sizes.max(axis=0)
        self._mark_peak(points, sizes)
        if not (box and len(self.hard_points) and can_climb(len(self.axes), self.affordable)):
            return bulk

        def inside(stations: np.ndarray) -> np.ndarray:
            # An edge may hold a pole, which is no peak.
            return box.rows(0.5 + (stations - 0.5).clip(-0.48, 0.48))

        def sizes_at(stations: np.ndarray) -> np.ndarray:
            found = self._sizes(self.sampler(inside(stations)))
            return np.where(np.isfinite(found), found, 0)

        start = box.stations(self.hard_points[0])[None]
        top = climb(lambda stations: (sizes_at(stations) / or_one(bulk)).max(axis=1), start)[None]
        self.hard_points = inside(top)
        return np.maximum(bulk, sizes_at(top)[0])

    def _read(self, where: Where) -> np.ndarray:
        pairs = zip(self.axes, where, strict=True)
        columns = [(a.given_points if at == 0 else a.points)[i] for at, (a, i) in enumerate(pairs)]
        shape = np.broadcast_shapes(*{index.shape for index in where})
        return self._evaluate(crossed(columns)).reshape(shape + self.output_shape)

    def _evaluate(self, request: Request) -> np.ndarray:
        """Where the function failed is recorded."""
        values = self.sampler(request)
        if not (is_sound := np.abs(values).reshape(len(values), -1) <= self.ceiling).all():
            failed = request.points(np.flatnonzero(~is_sound.all(axis=1)))
            self._failed.get(failed, lambda new: new, len(failed))
        return values
