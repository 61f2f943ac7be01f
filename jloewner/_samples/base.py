"""Samples on a tensor grid, whatever they come from."""

import abc
import copy
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._kernels.arrays import distinct_rows
from .._kernels.contraction import digits
from .._models.base import Model
from .._models.trial import values_at
from .axes import Axis, Indices
from .box import Stations
from .gaps import fill_gaps
from .inquiries import Answer, Asked, Inquiry, fibres_asked, in_step
from .memo import Memo
from .oracle import Oracle
from .records import Batches, Misses, Rows, Sampled, Scattered, Where
from .sizes import Sized
from .streams import Stream, random_stream

# Random samples that judge a model, or set full weights: several for each of the most weights.
POOL = 4096
_FEW_OUTPUTS = 64


class Samples(Sized, abc.ABC):
    """Double-precision values by grid index, with the outputs flattened onto a last axis.

    Each output is divided by its entry in `scale`, a power of two near its largest magnitude, so
    that tolerances are relative and scaling back is exact.

    Attributes:
        cost: the price of one more sample: 0 if all are at hand, 1 for a traced function.
        stations: with a box, what each axis was made from.
        scattered: the samples, if they lie on no grid. Then nothing can be read by index.
        notices: what the user should be warned of.
        epsilon: the samples' relative rounding error.
        hard_points: grid indices where a model did badly, through which fibres should run.
        outliers: the user's indices of the samples that were left out as such.
        muted: for each output that is only noise, the constant that stands in for it; else NaN.
        columns: which of the user's flat outputs these are; None for all.
        ceiling: a larger sample lies on a pole, but for rounding, and counts as missing.
    """

    cost: float = 0
    stations: Sequence[Stations] = ()
    outliers: Sequence[tuple[int, ...]] = ()
    muted: np.ndarray | None = None
    columns: Indices | None = None
    oracle: Oracle | None = None
    scattered: Scattered | None = None
    batches: Batches | None = None
    notices: tuple[str, ...] = ()
    epsilon: float
    ceiling: Float[np.ndarray, " outputs"]

    def __init__(self, axes: Sequence[Axis], seed: int) -> None:
        self._set_axes(axes)
        self.seed = seed
        self.hard_points = np.zeros((0, len(axes)), int)
        self._filled = Memo()

    @abc.abstractmethod
    def misses(self, model: Model, since: int = 0) -> Misses:
        """Against the samples at hand, lest a spike go unseen. It may skip the first `since`."""

    def at_checks(self, model: Model, count: int) -> Sampled:
        """A model's values at the first `count` checks."""
        return values_at(model, [points[:count] for points in self.checks.points])

    def anywhere(self, points: Inexact[np.ndarray, "m n"]) -> Rows:
        """Samples at points of the `box` that need not be on the grid."""
        raise NotImplementedError

    def tableau_source(self, indices: Sequence[Indices]) -> Any:
        """The unscaled samples on a subgrid as compiled code takes them; None if it cannot."""
        values = self.block(indices) * self.scale
        return values.reshape(values.shape[:-1] + self.output_shape)

    def watch(self, listener: Callable[[int], None]) -> None:
        """Tell `listener` the count of samples as it grows."""
        if self.oracle:
            self.oracle.on_samples = listener

    def charge(self, count: int) -> None:
        """Account for samples that compiled code takes from `tableau_source`."""
        if self.oracle:
            self.oracle.spend(count)

    @abc.abstractmethod
    def _read(self, where: Where) -> Inexact[np.ndarray, "..."]:
        """The user's values at the user's own points that these grid points are or mirror."""

    def _read_fibres(self, where: Where, at: int) -> Inexact[np.ndarray, "..."]:
        """`_read`, on three axes: those of the later variables, of the earlier, and of `at`."""
        return self._read(where)

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """How many distinct samples have been used."""

    @property
    def has_more_than_checks(self) -> bool:
        return self.count > len(self.checks.values)

    @property
    def affordable(self) -> float:
        """How many more may be asked for."""
        return self.oracle.budget - self.oracle.count if self.oracle else math.inf

    @property
    @abc.abstractmethod
    def missing(self) -> int:
        """How many samples were left out."""

    def _set_axes(self, axes: Sequence[Axis]) -> None:
        """What was worked out on other axes is forgotten."""
        self.axes, self.shape = list(axes), tuple(axis.size for axis in axes)
        self.size = math.prod(self.shape)
        for name in ("pool", "extremes", "_shares"):
            vars(self).pop(name, None)

    def on(self, axes: Sequence[Axis], stations: Sequence[Stations] | None = None) -> Self:
        """The same source on other axes."""
        other = copy.copy(self)
        other._set_axes(axes)
        other._filled, other.stations = Memo(), stations or self.stations
        hard = zip(axes, self.coordinates(list(self.hard_points.T)), strict=True)
        other.hard_points = np.column_stack([axis.nearest(points) for axis, points in hard])
        return other

    def untrimmed(self) -> Self:
        """The same source, with those points of each axis too that have no sample."""
        return self

    def nearest(self, point: np.ndarray) -> Int[np.ndarray, "1 n"]:
        pairs = zip(self.axes, point, strict=True)
        return np.column_stack([axis.nearest(x[None]) for axis, x in pairs])

    def snapshots(self, count: int) -> Inexact[np.ndarray, "m outputs"]:
        """Samples from all over the box: those at hand, after `count` at random have been taken."""
        return self.checks.values

    def of_outputs(self, columns: Indices) -> Self:
        """The same samples, of some of the flat outputs."""
        other = self.on(self.axes)
        other.columns, other.output_shape = columns, (len(columns),)
        other.scale, other.peak, other.ceiling = (
            sizes[columns] for sizes in (self.scale, self.peak, self.ceiling)
        )
        other.checks = Rows(self.checks.points, self.checks.values[:, columns])
        return other

    def without(self, indices: Int[np.ndarray, "count n"]) -> Self | None:
        """The same samples less some outliers; None if they cannot be left out."""
        return None

    @property
    def hopeless(self) -> tuple[tuple[int, ...], ...]:
        """The indices of the muted outputs."""
        if self.muted is None:
            return ()
        return tuple(
            map(tuple, np.argwhere(~np.isnan(self.muted).reshape(self.output_shape)).tolist())
        )

    def muting(self, hopeless: Bool[np.ndarray, " outputs"]) -> Self:
        """The same samples, with each hopeless output replaced by its mean."""
        other, (points, values) = self.on(self.axes), self.checks
        other.muted = np.where(hopeless, values.mean(axis=0).real, np.nan)
        other.checks = Rows(points, np.where(hopeless, other.muted, values))
        return other

    def through(self, indices: Int[np.ndarray, "count n"]) -> Self:
        """The same samples, with more `hard_points`."""
        other = copy.copy(self)
        other.hard_points = np.concatenate([self.hard_points, indices])
        return other

    @functools.cached_property
    def pool(self) -> tuple[Where, Rows]:
        """The whole grid if it is small, else a part at random; shuffled, without missing ones."""
        most = int(min(POOL * (1 if self.cost else 2), self.affordable // 2 + 1))
        indices = _pool_indices(self.seed, self.shape, most)
        values = self.observed(list(indices.T))
        where = list(indices[present := np.isfinite(values[:, 0])].T)
        return where, Rows(self.coordinates(where), values[present])

    @property
    def diagonal(self) -> Int[np.ndarray, "2 n"]:
        """The grid's first and last corner."""
        return np.outer([0, 1], np.subtract(self.shape, 1))

    @functools.cached_property
    def extremes(self) -> Int[np.ndarray, "2 n"]:
        """The grid points of the lowest and highest value, as far as single fibres show them."""
        ends, anchors = [], [self.random_anchors(at, 1)[:1] for at in range(len(self.axes))]
        for (fibre,) in self.fibres_through(anchors):
            heights = np.linalg.norm(fibre, axis=1) if self.outputs > 1 else np.real(fibre[:, 0])
            ends.append((heights.argmin(), heights.argmax()))
        return np.transpose(ends)

    def observed(self, where: Where, fibres_of: int | None = None) -> Sampled:
        """The samples at one index array per variable, which broadcast. Missing ones are NaN.

        `fibres_of` names a variable if these are a sweep's slabs, whose fibres recur only whole.
        """
        raw = self._read(where) if fibres_of is None else self._read_fibres(where, fibres_of)
        values = self.normalised(raw)
        if np.iscomplexobj(self.axes[0].points) and self.axes[0].mirrored.any():
            values = np.where(self.axes[0].mirrored[where[0]][..., None], values.conj(), values)
        if any(np.iscomplexobj(axis.points) for axis in self.axes):
            return values.astype(complex, copy=False)
        return values

    def at(self, where: Where, fibres_of: int | None = None) -> Sampled:
        """`observed`, with predictions in place of the missing samples."""
        values = self.observed(where, fibres_of)
        is_gap = np.isnan(values[..., 0])
        if is_gap.any():
            gaps = [np.broadcast_to(index, is_gap.shape)[is_gap] for index in where]
            values[is_gap] = self._filled.get(
                np.column_stack(gaps).astype(float),
                lambda gaps: fill_gaps(self.observed, self.axes, gaps.astype(int)),
                POOL,
            )
        return values

    def block(self, indices: Sequence[Indices]) -> Sampled:
        """`at` on a subgrid."""
        return self.at(np.ix_(*indices))

    def along(
        self, axis: int, anchors: Int[np.ndarray, "fibres n"], positions: Indices | None = None
    ) -> Where:
        """Where the fibres along `axis` through `anchors` are: shape `(fibres, positions)`."""
        where = [index[:, None] for index in anchors.T]
        positions = np.arange(self.shape[axis]) if positions is None else positions
        where[axis] = positions[None].repeat(len(anchors), axis=0)
        return where

    def fibres_through(self, anchors: Sequence[Int[np.ndarray, "_fibres n"]]) -> list[Sampled]:
        """`at`, along each variable through its own anchors."""
        asked = (Asked(at, own, np.arange(self.shape[at])) for at, own in enumerate(anchors))
        return list(fibres_asked(asked, self.at))

    def answers(self, inquiries: Iterable[Inquiry[Answer]], fills: bool = True) -> list[Answer]:
        """They are sent what `at` gives, or `observed` unless it `fills`."""
        # Fibres at hand, and those of many outputs, would gain nothing for the memory they take.
        together = bool(self.cost) and self.outputs <= _FEW_OUTPUTS
        return list(in_step(inquiries, self.at if fills else self.observed, together))

    def random_indices(self, count: int, stream: int) -> Int[np.ndarray, "count n"]:
        """Grid points at random, even among the samples and even in space by turns.

        Asking for more from the same `stream` extends the list.
        """
        fractions = random_stream(self.seed, stream).random((count, len(self.axes)))
        indices = (fractions * self.shape).astype(int)
        variables, cells = np.arange(len(self.axes)), np.subtract(self.shape, 1)
        # Shares within rounding of an end tie with the next axis's, so its start is counted.
        found = np.searchsorted(self._shares, fractions[1::2] + variables) - cells.cumsum() + cells
        indices[1::2] = found.clip(0)
        return indices

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        """Every axis's `shares` in one rising array, so that one search serves all."""
        return np.concatenate([at + axis.shares() for at, axis in enumerate(self.axes)])

    def random_anchors(self, axis: int, count: int) -> Int[np.ndarray, "fibres n"]:
        """Distinct fibres along `axis`: all of them if there are at most `count`."""
        others = [1 if at == axis else length for at, length in enumerate(self.shape)]
        if len(others) == 1:
            return np.zeros((1, 1), int)
        if math.prod(others) <= count:
            return _unravelled(np.arange(math.prod(others)), others)
        drawn = self.random_indices(4 * count, Stream.ANCHORS + axis)
        anchors = distinct_rows(np.concatenate([self.hard_points, drawn]) % others)
        return anchors[: count + len(self.hard_points)]

    def normalised(self, raw: Inexact[np.ndarray, "..."]) -> Sampled:
        """The user's values scaled, with every output NaN where one is missing."""
        values = raw.reshape(*raw.shape[: raw.ndim - len(self.output_shape)], self.outputs)
        is_sound = np.abs(values) <= self.ceiling
        values = values / self.scale
        if self.muted is not None:
            values = np.where(np.isnan(self.muted), values, self.muted)
        if is_sound.all():
            return values
        return np.where(is_sound.all(axis=-1, keepdims=True), values, np.nan)

    def set_scale(self, typical: np.ndarray, largest: Float[np.ndarray, " outputs"]) -> None:
        typical, largest = (np.where(largest > 0, size, 1.0) for size in (typical, largest))
        self.scale = np.ldexp(1.0, np.minimum(np.frexp(typical)[1], 1023))
        self.peak = largest / self.scale


@functools.lru_cache(maxsize=1)
def _pool_indices(seed: int, shape: tuple[int, ...], most: int) -> Int[np.ndarray, "count n"]:
    """Small fits come in loops over one grid, and starting a generator is a twentieth of each."""
    generator = random_stream(seed, Stream.POOL)
    if (size := math.prod(shape)) <= 4 * most:
        return _unravelled(generator.permutation(size)[:most], shape)
    return generator.integers(0, shape, (most, len(shape)))


def _unravelled(flat: np.ndarray, shape: Sequence[int]) -> Int[np.ndarray, "count n"]:
    """NumPy's own stops at 64 axes."""
    return np.column_stack(digits(flat, shape))
