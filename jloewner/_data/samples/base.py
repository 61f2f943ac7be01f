"""What all samples share: their scale, their weights, and how errors among them are measured."""

import abc
import contextlib
import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int

from ..._kernels.arrays import AnyArray, cast, namespace, or_one
from ..._kernels.placement import doubled
from ..._models.base import Model
from ..._models.trial import Columns, values_at
from ..sources.sampler import Sampler
from .box import Box

Values = Inexact[AnyArray, "*batch outputs"]
# Samples enough to set the most weights that a least-squares solver takes, several for each.
POOL = 4096
# A scaled value of this size lies beside a pole.
NEAR_POLE = 60
# An offset is kept apart if rounding at its size would cost this share of the variation about it.
_HARMFUL = 1e-5


def random_stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """The independent streams of random numbers that one seed gives a fit."""
    return np.random.default_rng([seed, index, *purpose.encode()])


def distance(first: Values, second: Values) -> Float[AnyArray, "*batch outputs"]:
    """Of scaled values. Above their peak it is relative, and near a pole reciprocals count."""
    xp = namespace(first, second)
    gaps = abs(first - second)
    a = abs(first)
    if xp is np and (a + gaps).max(initial=0) < 4:
        return gaps
    b = abs(second)
    smaller = xp.minimum(a, b)
    gaps = gaps / xp.maximum((smaller / 2).clip(1), a * b / NEAR_POLE)
    gaps = xp.where(xp.isinf(a) | xp.isinf(b), NEAR_POLE / smaller, gaps)
    return xp.where(xp.isnan(gaps), xp.inf, gaps)


class Samples(abc.ABC):
    """Double-precision values, with the outputs flattened onto a last axis.

    Attributes:
        offset: what is taken off each output first; 0 unless it dwarfs the output's variation.
        scale: what each output is divided by: a power of two, so that scaling back is exact.
        peak: each output's largest magnitude among the samples seen, after scaling.
        ceiling: a larger sample lies on a pole, but for rounding, and counts as missing.
        share: the most that an output's `peak` is of its size with the offset.
        epsilon: the samples' rounding error, relative to `peak`.
        relative_to: `"peak"`, `"value"`, or sizes in the user's units, with flat outputs.
        muted: for each output that is only noise, the constant that stands in for it; else NaN.
        sampler: where more samples come from, if any can be had.
        box: where they may be taken off the grid.
        margin: the share of each range by which the model will return numbers beyond the samples.
        left_out: the user's indices of the samples that count as missing.
        outliers: those among them that were found to be outliers.
        notices: what the user should be warned of.
    """

    output_shape: tuple[int, ...]
    scale: Float[np.ndarray, " outputs"]
    peak: Float[np.ndarray, " outputs"]
    ceiling: Float[np.ndarray, " outputs"]
    offset: Inexact[np.ndarray, " outputs"]
    epsilon: float
    relative_to: Any = "peak"
    muted: np.ndarray | None = None
    sampler: Sampler | None = None
    box: Box | None = None
    margin: float = 0.0
    notices: tuple[str, ...] = ()
    outliers: Sequence[list[int]] = ()

    @abc.abstractmethod
    def residual(self, model: Model) -> tuple[float, np.ndarray | None]:
        """The largest weighted error at the samples at hand and, for a function, where it is."""

    @abc.abstractmethod
    def at_hand(self) -> tuple[Columns, Values]:
        """Samples from all over the box that cost nothing more. Missing ones may be among them."""

    @abc.abstractmethod
    def _given_sizes(self, points: Columns) -> np.ndarray:
        """The entries of an array `relative_to` at the nearest samples."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """How many distinct samples have been used."""

    @property
    @abc.abstractmethod
    def left_out(self) -> Int[np.ndarray, "count _axes"]: ...

    @abc.abstractmethod
    def _dwarfing(self) -> tuple[Columns, np.ndarray]:
        """The user's points and values that are left out, or that may lie far above the `peak`."""

    def has_poles_of(self, model: Model, error: float) -> bool:
        """Whether a model that fits has a pole at each finite sample that dwarfs the `peak`."""
        points, raw = self._dwarfing()
        sizes = self._sizes(raw)
        is_finite = np.isfinite(sizes).all(axis=1) & np.isfinite(points).all(axis=0)
        is_huge = is_finite & (sizes > NEAR_POLE * self.scale).any(axis=1)
        if not is_huge.any():
            return True
        found = np.abs(values_at(model, [x[is_huge] for x in points])).max(axis=1)
        return error < 0.5 and not (found < NEAR_POLE / 2).any()

    @property
    def outputs(self) -> int:
        return math.prod(self.output_shape)

    @property
    def cost(self) -> int:
        """The price of one more sample: 0 if all are at hand, 1 for a JAX function."""
        return self.sampler.cost if self.sampler else 0

    @property
    def affordable(self) -> float:
        return self.sampler.affordable if self.sampler else math.inf

    def limited_to(self, count: float) -> contextlib.AbstractContextManager[None]:
        return self.sampler.limited_to(count) if self.sampler else contextlib.nullcontext()

    def with_notice(self, notice: str) -> Self:
        return self._replaced(notices=(*self.notices, notice))

    def in_units_of(self, other: "Samples") -> Self:
        """Of the same function, so that a model of either is one of both."""
        names = ("offset", "scale", "peak", "share", "epsilon", "muted", "_least")
        return self._replaced(**{name: getattr(other, name) for name in names})

    def for_outputs(self, chosen: Int[np.ndarray, " some"]) -> Self:
        """A view for the weights and errors of these outputs alone."""
        sizes = (
            self.relative_to if isinstance(self.relative_to, str) else self.relative_to[..., chosen]
        )
        return self._replaced(
            output_shape=chosen.shape,
            scale=self.scale[chosen],
            peak=self.peak[chosen],
            _least=self._least[chosen],
            relative_to=sizes,
        )

    def weights(self, points: Columns, values: Values) -> Float[np.ndarray, "*#batch outputs"]:
        """What an error at these points counts for: the inverse of what it is relative to."""
        if not isinstance(self.relative_to, str):
            return self.scale / self._given_sizes(points)
        if self.relative_to == "peak":
            return (1 / self.peak)[(None,) * (values.ndim - 1)]
        return 1 / np.where(np.abs(values) > 0, np.abs(values), self._least)

    def spreads(self, points: Columns, values: Values) -> Float[np.ndarray, " outputs"]:
        """Each output's largest weighted distance from its mean."""
        distances = np.abs(values - np.nanmean(values, axis=0))
        return np.nanmax(distances * self.weights(points, values), axis=0)

    def errors(self, actual: Values, expected: Values, points: Columns) -> np.ndarray:
        """The `distance` of the worst output; 0 where a sample is missing."""
        gaps = distance(actual, expected) * self.weights(points, expected)
        return np.where(np.isnan(expected[..., 0]), 0, gaps.max(axis=-1))

    def errors_of(self, model: Model, points: Columns, expected: Values) -> np.ndarray:
        return self.errors(values_at(model, points), expected, points)

    def normalised(self, raw: np.ndarray) -> Values:
        """The user's values scaled, with every output NaN where one is missing."""
        batch_shape = raw.shape[: raw.ndim - len(self.output_shape)]
        values = doubled(raw.reshape(*batch_shape, self.outputs))
        sizes = np.abs(values)
        is_sound = (sizes <= self.ceiling).all(axis=-1, keepdims=True)
        # A function's first samples may have missed a peak, whose square must not overflow.
        values = (values - self.offset) / np.maximum(self.scale, sizes * 1e-50)
        if self.muted is not None:
            values = np.where(np.isnan(self.muted), values, self.muted)
        return np.where(is_sound, values, np.nan)

    def _replaced(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def _sizes(self, raw: np.ndarray) -> Float[np.ndarray, "m outputs"]:
        return np.abs(doubled(raw).reshape(len(raw), self.outputs) - self.offset)

    def _calibrate(self, raw: np.ndarray, options: Any) -> None:
        """From some samples, one per row: their shape, rounding and offset, and the `ceiling`."""
        self.output_shape = raw.shape[1:]
        self._rounding = math.ulp(1)
        if jnp.issubdtype(raw.dtype, jnp.inexact):
            self._rounding = max(float(jnp.finfo(raw.dtype).eps), self._rounding)
        values = doubled(raw).reshape(len(raw), self.outputs)
        sizes = np.abs(values)
        is_finite = np.isfinite(sizes)
        ordered = np.sort(np.where(is_finite, sizes, 0), axis=0)
        self._smallest = np.where(ordered > 0, ordered, np.inf).min(axis=0)
        self.ceiling = np.full(self.outputs, np.finfo(float).max)
        if options.has_poles:
            self.ceiling = _ceiling(ordered, self._rounding)
        self.offset = np.zeros(self.outputs)
        values = values[is_finite.all(axis=1)]
        if options.may_shift and len(values):
            self.offset = _offset(values, self._rounding, options)

    def _set_scale(self, largest: Float[np.ndarray, " outputs"]) -> None:
        largest = or_one(largest)
        self.scale = np.ldexp(1.0, np.frexp(largest)[1] - 1)
        self.peak = largest / self.scale
        shares = largest / np.maximum(largest, np.abs(self.offset))
        self.share = float(shares.max())
        self.epsilon = self._rounding / float(shares.min())
        # What a sample of zero is measured against.
        self._least = np.minimum(self._smallest / self.scale, self.peak)

    def _set_sizes(self, sizes: Any, shape: tuple[int, ...]) -> None:
        """`relative_to`, for samples of this `shape` before the output's."""
        is_word = isinstance(sizes, str)
        self.relative_to = sizes if is_word else fitted_sizes(sizes, shape, self.output_shape)


def _ceiling(ordered: Float[np.ndarray, "m outputs"], rounding: float) -> np.ndarray:
    """From sizes in ascending order.

    Samples on a pole stand clear of the others by most of the precision's digits. So may the top
    of a narrow peak, but then the others span many decades too.
    """
    gap = min(1e10, 1e-3 / rounding)
    middle = ordered[len(ordered) // 2]
    top_quarter = ordered[-(len(ordered) // 4) - 1 :]
    lower = top_quarter[:-1]
    is_gap = (top_quarter[1:] / gap > lower) & (lower < gap**0.5 * middle)
    return np.where(is_gap, lower * gap**0.5, np.inf).min(axis=0, initial=np.finfo(float).max)


def _offset(values: Inexact[np.ndarray, "m outputs"], rounding: float, options: Any) -> np.ndarray:
    """The first sample, of each output whose variation it dwarfs; else 0."""
    first = np.real(values[0]) if options.conjugate else values[0]
    shares = np.abs(values - first).max(axis=0) / or_one(np.abs(first))
    unit = np.finfo(options.precision).eps
    least = 16 * rounding
    if len(first) > 1:
        # Noise that the model could not even show must not set the accuracy of other outputs.
        least = max(least, unit)
    is_large = (least < shares) & (shares < unit / _HARMFUL)
    rounded = doubled(cast(first, options.precision))
    return np.where(is_large & np.isfinite(rounded), rounded, 0)


def fitted_sizes(sizes: AnyArray, shape: tuple[int, ...], output_shape: tuple[int, ...]) -> Any:
    """Given sizes with an axis per entry of `shape`, of its length or 1, then the flat outputs."""
    whole = shape + output_shape
    padded = (1,) * (len(whole) - sizes.ndim) + sizes.shape
    if len(padded) > len(whole) or any(a not in (1, b) for a, b in zip(padded, whole, strict=True)):
        raise ValueError(
            f"`relative_to` has shape {sizes.shape}, which does not broadcast against the "
            f"samples' shape, {output_shape if math.prod(shape) == 1 else whole}."
        )
    leading = padded[: len(shape)]
    return namespace(sizes).broadcast_to(sizes, leading + output_shape).reshape(*leading, -1)
