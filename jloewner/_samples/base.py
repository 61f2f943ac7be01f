"""Samples on a tensor grid, whatever they come from."""

import abc
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int

from .axes import Axis, Indices
from .gaps import fill_gaps
from .memo import Memo
from .streams import Stream, random_stream

# More missing samples than this, and what is left says too little about the function.
MOST_MISSING = 0.06
_GAP_BATCH = 2048

Where = Sequence[Int[np.ndarray, "*#batch"]]
Sampled = Inexact[np.ndarray, "*batch outputs"]


class Samples(abc.ABC):
    """Double-precision values by grid index, with the outputs flattened onto a last axis.

    Each output is divided by its entry in `scale`, a power of two near its largest magnitude, so
    that tolerances are relative and scaling back is exact.

    Attributes:
        epsilon: the samples' relative rounding error.
        peak: each output's largest magnitude among the samples seen, after scaling.
        hard_points: grid indices where a model did badly, through which fibres should run.
        ceiling: a larger sample lies on a pole, but for rounding, and counts as missing.
    """

    axes: list[Axis]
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
    def _read(self, origins: Where) -> Inexact[np.ndarray, "..."]:
        """The user's values at indices into the user's axes."""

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

    def coordinates(self, where: Where) -> list[np.ndarray]:
        return [axis.points[index] for axis, index in zip(self.axes, where, strict=True)]

    def observed(self, where: Where) -> Sampled:
        """The samples at one index array a variable, which broadcast. Missing ones are NaN."""
        origins = [axis.origin[index] for axis, index in zip(self.axes, where, strict=True)]
        values = self.normalised(self._read(origins))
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
                _GAP_BATCH,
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
        for at, axis in enumerate(self.axes):
            indices[1::2, at] = np.searchsorted(axis.shares(), fractions[1::2, at])
        return indices

    def random_anchors(self, axis: int, count: int) -> Int[np.ndarray, "fibres n"]:
        """Distinct fibres along `axis`: all of them if there are at most `count`."""
        others = [1 if at == axis else length for at, length in enumerate(self.shape)]
        if math.prod(others) <= count:
            long = [at for at, length in enumerate(others) if length > 1]
            anchors = np.zeros((math.prod(others), len(others)), int)
            anchors[:, long] = np.argwhere(np.ones([others[at] for at in long], bool))
            return anchors
        drawn = self.random_indices(4 * count, Stream.ANCHORS + axis)
        anchors = np.concatenate([self.hard_points, drawn]) % others
        first = np.sort(np.unique(anchors, axis=0, return_index=True)[1])
        return anchors[first[: count + len(self.hard_points)]]

    def normalised(self, raw: Inexact[np.ndarray, "..."]) -> Sampled:
        """The user's values scaled, with every output NaN where one is missing."""
        values = raw.reshape(*raw.shape[: raw.ndim - len(self.output_shape)], self.outputs)
        is_present = (np.abs(values) <= self.ceiling).all(axis=-1, keepdims=True)
        return np.where(is_present, values, np.nan) / self.scale

    def set_scale(self, largest: Float[np.ndarray, " outputs"]) -> None:
        largest = np.where(largest > 0, largest, 1.0)
        self.scale = np.ldexp(1.0, np.minimum(np.frexp(largest)[1], 1023))
        self.peak = largest / self.scale


def rounding_error(dtype: np.dtype) -> float:
    return max(float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.inexact) else 0, 2.0**-52)


def pole_ceiling(magnitudes: Float[np.ndarray, "m outputs"]) -> Float[np.ndarray, " outputs"]:
    """A bound under the few samples, if any, that stand ten decades clear of all the others."""
    ceiling = np.full(magnitudes.shape[1], np.finfo(float).max)
    for output, column in enumerate(magnitudes.T):
        column = np.sort(column[np.isfinite(column) & (column > 0)])
        top = column[int(len(column) * (1 - MOST_MISSING)) - 1 :]
        if len(column) >= 20 and len(jumps := np.flatnonzero(top[1:] / 1e10 > top[:-1])):
            ceiling[output] = top[jumps[0]] * 1e5
    return ceiling


def too_many_missing(missing: int, total: int, label: str) -> ValueError:
    return ValueError(
        f"{label} is NaN or infinite at {missing:,} of {total:,} samples ({missing / total:.0%}); "
        f"at most {MOST_MISSING:.0%} can be left out. Restrict the domain to where it is finite, "
        "or fill the gaps."
    )
