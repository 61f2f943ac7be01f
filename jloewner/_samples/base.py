"""Samples on a tensor grid, whatever they come from."""

import abc
import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._kernels.contraction import digits
from .._models.base import Model
from .axes import Axis, Indices
from .box import Box, Stations
from .gaps import fill_gaps
from .memo import Memo
from .oracle import Oracle
from .streams import Stream, random_stream

# More missing samples than this, and what is left says too little about the function.
MOST_MISSING = 0.06
# Random samples that judge a model, or set full weights: several for each of the most weights.
POOL = 4096

Where = Sequence[Int[np.ndarray, "*#batch"]]
Sampled = Inexact[np.ndarray, "*batch outputs"]


class Rows(NamedTuple):
    """Points, as one coordinate array per variable, and the samples there."""

    points: Sequence[np.ndarray]
    values: Inexact[np.ndarray, "m outputs"]

    def take(self, chosen: Any) -> "Rows":
        return Rows([axis[chosen] for axis in self.points], self.values[chosen])


class Scattered(NamedTuple):
    """Samples that lie on no grid.

    Attributes:
        rows: distinct points in random order; under `conjugate`, each followed by its mirror image.
        covered: per variable, the coordinates that span the box.
        noise: the deviation of replicates, over the peak; 0 if there are none.
    """

    rows: Rows
    covered: Sequence[np.ndarray]
    noise: float


class Batches(NamedTuple):
    """The scattered points of a box taken so far, and how many there will be after each batch."""

    box: Box
    taken: Inexact[np.ndarray, "m n"]
    totals: list[int]


class TooManyMissingError(ValueError):
    """Too much of a grid is missing to fill it."""


class Misses(NamedTuple):
    """A model's errors at the samples at hand, relative to each output's peak."""

    largest: float
    rms: float
    worst: Inexact[np.ndarray, " n"] | None = None


class Samples(abc.ABC):
    """Double-precision values by grid index, with the outputs flattened onto a last axis.

    Each output is divided by its entry in `scale`, a power of two near its largest magnitude, so
    that tolerances are relative and scaling back is exact.

    Attributes:
        cost: the price of one more sample: 0 if all are at hand, 1 for a traced function.
        box: where the function may be sampled off the grid; None if it may not.
        stations: with a box, what each axis was made from.
        scattered: the samples, if they lie on no grid. Then nothing can be read by index.
        notices: what the user should be warned of.
        checks: random samples, drawn before any model, that judge every one.
        epsilon: the samples' relative rounding error.
        peak: each output's largest magnitude among the samples seen, after scaling.
        hard_points: grid indices where a model did badly, through which fibres should run.
        relative_to: `"peak"`, `"value"`, or sizes in the user's units: see `measured_against`.
        outliers: the user's indices of the samples that were left out as such.
        muted: for each output that is only noise, the constant that stands in for it; else NaN.
        columns: which of the user's flat outputs these are; None for all.
        ceiling: a larger sample lies on a pole, but for rounding, and counts as missing.
    """

    cost: float = 0
    box: Box | None = None
    stations: Sequence[Stations] = ()
    relative_to: str | np.ndarray = "peak"
    outliers: Sequence[tuple[int, ...]] = ()
    muted: np.ndarray | None = None
    columns: Indices | None = None
    oracle: Oracle | None = None
    scattered: Scattered | None = None
    batches: Batches | None = None
    notices: tuple[str, ...] = ()
    checks: Rows
    output_shape: tuple[int, ...]
    epsilon: float
    scale: Float[np.ndarray, " outputs"]
    peak: Float[np.ndarray, " outputs"]
    ceiling: Float[np.ndarray, " outputs"]

    def __init__(self, axes: Sequence[Axis], seed: int) -> None:
        self.axes, self.seed = list(axes), seed
        self.hard_points = np.zeros((0, len(axes)), int)
        self._filled = Memo()

    @abc.abstractmethod
    def misses(self, model: Model, since: int = 0) -> Misses:
        """Against the samples at hand, lest a spike go unseen. It may skip the first `since`."""

    def anywhere(self, points: Inexact[np.ndarray, "m n"]) -> Rows:
        """Samples at points of the `box` that need not be on the grid."""
        raise NotImplementedError

    def tableau_source(self, indices: Sequence[Indices]) -> Any:
        """The unscaled samples on a subgrid as compiled code takes them; None if it cannot."""
        values = self.block(indices) * self.scale
        return values.reshape(values.shape[:-1] + self.output_shape)

    def watch(self, listener: Callable[[int], None]) -> None:
        """Tell `listener` the count of samples as it grows."""
        return

    def charge(self, count: int) -> None:
        """Account for samples that compiled code takes from `tableau_source`."""
        return

    @abc.abstractmethod
    def _read(self, where: Where) -> Inexact[np.ndarray, "..."]:
        """The user's values at the user's own points that these grid points are or mirror."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """How many distinct samples have been used."""

    @property
    @abc.abstractmethod
    def affordable(self) -> float:
        """How many more may be asked for."""

    @property
    @abc.abstractmethod
    def missing(self) -> int:
        """How many samples were left out."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def outputs(self) -> int:
        return math.prod(self.output_shape)

    def on(self, axes: Sequence[Axis], stations: Sequence[Stations] | None = None) -> Self:
        """The same source on other axes."""
        other = copy.copy(self)
        for name in ("pool", "extremes", "_shares"):
            vars(other).pop(name, None)
        other.axes, other._filled, other.stations = list(axes), Memo(), stations or self.stations
        hard = zip(axes, self.coordinates(list(self.hard_points.T)), strict=True)
        other.hard_points = np.column_stack([axis.nearest(points) for axis, points in hard])
        return other

    def nearest(self, point: np.ndarray) -> Int[np.ndarray, "1 n"]:
        pairs = zip(self.axes, point, strict=True)
        return np.column_stack([axis.nearest(x[None]) for axis, x in pairs])

    @property
    def is_weighted(self) -> bool:
        return not isinstance(self.relative_to, str) or self.relative_to != "peak"

    def measured_against(self, relative_to: str | np.ndarray) -> Self:
        """The same samples, with errors relative to each one's value or to given sizes."""
        other = copy.copy(self)
        other.relative_to = (
            relative_to if isinstance(relative_to, str) else self._fitted(relative_to)
        )
        return other

    def sizes(self, rows: Rows) -> Float[np.ndarray, "#m outputs"]:
        """What the error at each of these samples is measured against."""
        if not isinstance(self.relative_to, str):
            return self._given_sizes(rows) / self.scale
        if self.relative_to == "peak":
            return self.peak[None]
        return np.where(np.abs(rows.values) > 0, np.abs(rows.values), self.least)

    def sizes_at(self, where: Where, values: Sampled) -> Float[np.ndarray, "*batch outputs"]:
        points = [np.broadcast_to(x, values.shape[:-1]).ravel() for x in self.coordinates(where)]
        sizes = self.sizes(Rows(points, flat := values.reshape(-1, self.outputs)))
        return np.broadcast_to(sizes, flat.shape).reshape(values.shape)

    @functools.cached_property
    def least(self) -> Float[np.ndarray, " outputs"]:
        """What a sample of zero is measured against: the smallest of the others."""
        sizes = np.abs(self.checks.values)
        return np.minimum(np.where(sizes > 0, sizes, np.inf).min(axis=0), self.peak)

    def emphasis(self, rows: Rows) -> Float[np.ndarray, "#m #outputs"]:
        """The factor from an error over the peak to the error that was asked for."""
        return self.peak / self.sizes(rows) if self.is_weighted else np.ones((1, 1))

    def row_emphasis(self, rows: Rows) -> Float[np.ndarray, " m"]:
        """One factor per row, for solvers in which the outputs share it."""
        return np.broadcast_to(self.emphasis(rows).max(axis=1), len(rows.values))

    def _grid_shape(self) -> tuple[int, ...]:
        """The shape of the user's samples, before the output's; ones if they choose no grid."""
        return tuple(1 if self.box else int(axis.origin.max()) + 1 for axis in self.axes)

    def _fitted(self, sizes: np.ndarray) -> np.ndarray:
        """Given sizes with an axis per variable, of its length or 1, and then the flat outputs."""
        grid = self._grid_shape()
        shape = grid + self.output_shape
        padded = (1,) * (len(shape) - sizes.ndim) + sizes.shape
        if len(padded) > len(shape) or any(
            a not in (1, b) for a, b in zip(padded, shape, strict=True)
        ):
            raise ValueError(
                f"`relative_to` has shape {sizes.shape}, which does not broadcast against the "
                f"samples' shape, {self.output_shape if self.box else shape}."
            )
        leading = padded[: len(grid)]
        return np.broadcast_to(sizes, leading + self.output_shape).reshape(*leading, self.outputs)

    def _given_sizes(self, rows: Rows) -> Float[np.ndarray, "#m outputs"]:
        sizes = np.asarray(self.relative_to)
        triples = zip(self.axes, rows.points, sizes.shape, strict=False)
        return sizes[tuple(a.origin[a.nearest(x)] if m > 1 else [0] for a, x, m in triples)]

    def relative_misses(self, actual: Sampled, rows: Rows) -> np.ndarray:
        """Errors as asked for. Far above the peak, which is beside a pole, reciprocals count."""
        limit, expected = 30 * self.peak, rows.values
        peak = np.clip(np.abs(expected).max(axis=0), self.peak, limit)
        peak = self.peak if self.is_weighted else peak
        sizes = np.maximum(peak, np.abs(actual * expected) / limit)
        return np.abs(actual - expected) / sizes * self.emphasis(rows)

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
        generator = random_stream(self.seed, Stream.POOL)
        if self.size <= 4 * most:
            indices = _unravelled(generator.permutation(self.size)[:most], self.shape)
        else:
            indices = generator.integers(0, self.shape, (most, len(self.shape)))
        values = self.observed(list(indices.T))
        where = list(indices[present := np.isfinite(values[:, 0])].T)
        return where, Rows(self.coordinates(where), values[present])

    @functools.cached_property
    def extremes(self) -> Int[np.ndarray, "2 n"]:
        """The grid points of the lowest and highest value, as far as single fibres show them."""
        ends = []
        for at in range(len(self.axes)):
            fibre = self.at(self.along(at, self.random_anchors(at, 1)[:1]))[0]
            heights = np.linalg.norm(fibre, axis=1) if self.outputs > 1 else np.real(fibre[:, 0])
            ends.append((heights.argmin(), heights.argmax()))
        return np.transpose(ends)

    def coordinates(self, where: Where) -> list[np.ndarray]:
        return [axis.points[index] for axis, index in zip(self.axes, where, strict=True)]

    def observed(self, where: Where) -> Sampled:
        """The samples at one index array per variable, which broadcast. Missing ones are NaN."""
        values = self.normalised(self._read(where))
        if np.iscomplexobj(self.axes[0].points) and self.axes[0].mirrored.any():
            values = np.where(self.axes[0].mirrored[where[0]][..., None], values.conj(), values)
        if any(np.iscomplexobj(axis.points) for axis in self.axes):
            return values.astype(complex, copy=False)
        return values

    def at(self, where: Where) -> Sampled:
        """`observed`, with predictions in place of the missing samples."""
        values = self.observed(where)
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
        where[axis] = np.broadcast_to(positions, (len(anchors), len(positions)))
        return where

    def random_indices(self, count: int, stream: int) -> Int[np.ndarray, "count n"]:
        """Grid points at random, even among the samples and even in space by turns.

        Asking for more from the same `stream` extends the list.
        """
        fractions = random_stream(self.seed, stream).random((count, len(self.axes)))
        indices = (fractions * self.shape).astype(int)
        variables = np.arange(len(self.axes))
        starts = np.searchsorted(self._shares, variables)
        indices[1::2] = np.searchsorted(self._shares, fractions[1::2] + variables) - starts
        return indices

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        """Every axis's `shares` in one rising array, so that one search serves all."""
        return np.concatenate([at + axis.shares() for at, axis in enumerate(self.axes)])

    def random_anchors(self, axis: int, count: int) -> Int[np.ndarray, "fibres n"]:
        """Distinct fibres along `axis`: all of them if there are at most `count`."""
        others = [1 if at == axis else length for at, length in enumerate(self.shape)]
        if math.prod(others) <= count:
            return _unravelled(np.arange(math.prod(others)), others)
        drawn = self.random_indices(4 * count, Stream.ANCHORS + axis)
        anchors = np.concatenate([self.hard_points, drawn]) % others
        rows = anchors.view(f"V{anchors.strides[0]}")
        first = np.sort(np.unique(rows, return_index=True)[1])
        return anchors[first[: count + len(self.hard_points)]]

    def normalised(self, raw: Inexact[np.ndarray, "..."]) -> Sampled:
        """The user's values scaled, with every output NaN where one is missing."""
        values = raw.reshape(*raw.shape[: raw.ndim - len(self.output_shape)], self.outputs)
        is_present = (np.abs(values) <= self.ceiling).all(axis=-1, keepdims=True)
        values = values / self.scale
        if self.muted is not None:
            values = np.where(np.isnan(self.muted), values, self.muted)
        return np.where(is_present, values, np.nan)

    def set_scale(self, typical: np.ndarray, largest: Float[np.ndarray, " outputs"]) -> None:
        typical, largest = (np.where(largest > 0, size, 1.0) for size in (typical, largest))
        self.scale = np.ldexp(1.0, np.minimum(np.frexp(typical)[1], 1023))
        self.peak = largest / self.scale


def _unravelled(flat: np.ndarray, shape: Sequence[int]) -> Int[np.ndarray, "count n"]:
    """NumPy's own stops at 64 axes."""
    return np.column_stack(digits(flat, shape))


def rounding_error(dtype: np.dtype) -> float:
    return max(float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.inexact) else 0, 2.0**-52)


def pole_gap(epsilon: float) -> float:
    """How far a sample on a pole stands clear of the others: by most of the precision's digits."""
    return min(1e10, 1e-3 / epsilon)


def pole_ceiling(magnitudes: Float[np.ndarray, "m outputs"], epsilon: float) -> np.ndarray:
    """A bound under the few samples, if any, that only rounding has kept from being infinite.

    The top of a narrow peak may stand as clear, but then the others span many decades too.
    """
    gap = pole_gap(epsilon)
    ordered = np.sort(np.where(np.isfinite(magnitudes), magnitudes, 0), axis=0)
    middle, top = ordered[len(ordered) // 2], ordered[-(len(ordered) // 5) - 1 :]
    is_gap = (top[1:] / gap > top[:-1]) & (top[:-1] < gap**0.5 * middle)
    below = np.where(is_gap, top[:-1] * gap**0.5, np.inf).min(axis=0, initial=np.inf)
    return np.minimum(below, np.finfo(float).max)


def too_many_missing(missing: int, total: int, label: str) -> ValueError:
    return TooManyMissingError(
        f"{label} is NaN or infinite at {missing:,} of {total:,} samples ({missing / total:.0%}); "
        f"at most {MOST_MISSING:.0%} can be left out. Restrict the domain to where it is finite, "
        "or fill the gaps."
    )
