"""What all samples share: their scale and their weights. And `Rows`, those that lie on no grid."""

import abc
import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy.spatial import KDTree

from ..._kernels.arrays import AnyArray, cast, mixed, namespace, or_one, rms, spread
from ..._kernels.placement import doubled
from ..._models.base import Model
from ..._models.trial import Columns, values_at
from ..sources.sampler import Sampler
from .box import Box
from .repeats import near_repeats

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
    xp, gaps, a, b = namespace(first, second), abs(first - second), abs(first), abs(second)
    if xp is np and (a + gaps).max(initial=0) < 4:
        return gaps
    gaps = gaps / xp.maximum((xp.minimum(a, b) / 2).clip(1), a * b / NEAR_POLE)
    gaps = xp.where(xp.isinf(a) | xp.isinf(b), NEAR_POLE / xp.minimum(a, b), gaps)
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
        left_out: the user's indices of the samples that count as missing.
        outliers: those among them that were found to be outliers.
        gap_errors: the estimated errors of the predictions that stand in for missing samples.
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
    notices: tuple[str, ...] = ()
    gap_errors: list[float]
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
        is_huge = (sizes > NEAR_POLE * self.scale).any(axis=1) & np.isfinite(sizes).all(axis=1)
        if not (is_huge := is_huge & np.isfinite(points).all(axis=0)).any():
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
        sampler = self.sampler
        return sampler.budget + sampler.free - sampler.count if sampler else math.inf

    @contextlib.contextmanager
    def limited_to(self, count: float) -> Iterator[None]:
        """A lower budget within the block."""
        with contextlib.ExitStack() as stack:
            if self.sampler and count - self.sampler.free < self.sampler.budget:
                stack.callback(setattr, self.sampler, "budget", self.sampler.budget)
                self.sampler.budget = int(count) - self.sampler.free
            yield

    def weights(self, points: Columns, values: Values) -> Float[np.ndarray, "*#batch outputs"]:
        """What an error at these points counts for: the inverse of what it is relative to."""
        if not isinstance(self.relative_to, str):
            return self.scale / self._given_sizes(points)
        if self.relative_to == "peak":
            return (1 / self.peak)[(None,) * (values.ndim - 1)]
        return 1 / np.where(np.abs(values) > 0, np.abs(values), self._least)

    def errors(self, actual: Values, expected: Values, points: Columns) -> np.ndarray:
        """The `distance` of the worst output; 0 where a sample is missing."""
        gaps = distance(actual, expected) * self.weights(points, expected)
        return np.where(np.isnan(expected[..., 0]), 0, gaps.max(axis=-1))

    def normalised(self, raw: np.ndarray) -> Values:
        """The user's values scaled, with every output NaN where one is missing."""
        values = raw.reshape(*raw.shape[: raw.ndim - len(self.output_shape)], self.outputs)
        is_sound = (sizes := np.abs(values := doubled(values))) <= self.ceiling
        # A function's first samples may have missed a peak, whose square must not overflow.
        values = (values - self.offset) / np.maximum(self.scale, sizes * 1e-50)
        if self.muted is not None:
            values = np.where(np.isnan(self.muted), values, self.muted)
        return np.where(is_sound.all(axis=-1, keepdims=True), values, np.nan)

    def _sizes(self, raw: np.ndarray) -> Float[np.ndarray, "m outputs"]:
        return np.abs(doubled(raw).reshape(len(raw), self.outputs) - self.offset)

    def _calibrate(self, raw: np.ndarray, options: Any) -> None:
        """From some samples, one per row: their shape, rounding and offset, and the `ceiling`.

        Samples on a pole stand clear of the others by most of the precision's digits. So may the
        top of a narrow peak, but then the others span many decades too.
        """
        self.gap_errors, self.output_shape = [], raw.shape[1:]
        is_exact, self.offset = not jnp.issubdtype(raw.dtype, jnp.inexact), np.zeros(self.outputs)
        self._rounding = max(0 if is_exact else float(jnp.finfo(raw.dtype).eps), math.ulp(1))
        sizes, gap = self._sizes(raw), min(1e10, 1e-3 / self._rounding)
        ordered = np.sort(np.where(np.isfinite(sizes), sizes, 0), axis=0)
        middle, top = ordered[len(ordered) // 2], ordered[-(len(ordered) // 4) - 1 :]
        is_gap = (top[1:] / gap > top[:-1]) & (top[:-1] < gap**0.5 * middle) & options.has_poles
        below = np.where(is_gap, top[:-1] * gap**0.5, np.inf)
        self.ceiling = below.min(axis=0, initial=np.finfo(float).max)
        self._smallest = np.where(ordered > 0, ordered, np.inf).min(axis=0)
        values = doubled(raw).reshape(sizes.shape)[np.isfinite(sizes).all(axis=1)]
        if options.may_shift and len(values):
            first = np.real(values[0]) if options.conjugate else values[0]
            shares = np.abs(values - first).max(axis=0) / or_one(np.abs(first))
            unit = np.finfo(options.precision).eps
            # Noise that the model could not even show must not set the accuracy of other outputs.
            least = max(16 * self._rounding, unit * (self.outputs > 1))
            is_large = (least < shares) & (shares < unit / _HARMFUL)
            rounded = doubled(cast(first, options.precision))
            self.offset = np.where(is_large & np.isfinite(rounded), rounded, 0)

    def _set_scale(self, largest: Float[np.ndarray, " outputs"]) -> None:
        self.scale = np.ldexp(1.0, np.frexp(or_one(largest))[1] - 1)
        self.peak = or_one(largest) / self.scale
        shares = or_one(largest) / np.maximum(or_one(largest), np.abs(self.offset))
        self.share, self.epsilon = float(shares.max()), self._rounding / float(shares.min())
        # What a sample of zero is measured against.
        self._least = np.minimum(self._smallest / self.scale, self.peak)

    def _set_sizes(self, sizes: Any, shape: tuple[int, ...]) -> None:
        """`relative_to`, for samples of this `shape` before the output's."""
        is_word = isinstance(sizes, str)
        self.relative_to = sizes if is_word else fitted_sizes(sizes, shape, self.output_shape)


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


class Rows(Samples):
    """A table of runs.

    Args:
        shape: that of the user's samples before the output's, or `(1,)` for a function's.
        options: those of `fit`.
        earlier: samples of the same function, whose scale to keep so that its models can compete.

    Attributes:
        points, values: distinct rows in an order that is random, and does not depend on the given
            one. Replicates and near repeats make one row, so that they are held out together. With
            `conjugate`, each row's mirror image follows it.
        given: the points and values of the rows that are not left out.
        origins: where among those each of `points` is.
        covered: per variable, the coordinates that span the box.
        noise: the weighted deviation of replicates; 0 if there are none.
    """

    def __init__(
        self, columns: Columns, raw: Any, shape: tuple, options: Any, earlier: Any
    ) -> None:
        self._calibrate(raw[spread(len(raw), POOL)], options)
        self._set_sizes(options.relative_to, shape)
        self._table, self._options, self._earlier = (columns, raw), options, earlier
        self._shape = shape if math.prod(shape) == len(raw) else (len(raw),)
        self.offset = earlier.offset if earlier else self.offset
        columns, sizes = list(map(doubled, columns)), self._sizes(raw)
        present = (sizes <= self.ceiling).all(axis=1) & np.isfinite(columns).all(axis=0)
        if not present.any():
            raise ValueError(f"Each of the {len(raw):,} samples has a NaN or an infinity.")
        largest = sizes[present].max(axis=0)
        self._set_scale(np.maximum(largest, earlier.peak * earlier.scale) if earlier else largest)
        if earlier:
            self.scale, self.peak = earlier.scale, self.peak * self.scale / earlier.scale
        if not isinstance(self.relative_to, str) and self.relative_to.size > self.outputs:
            sizes = np.broadcast_to(self.relative_to, (*shape, self.outputs))
            self.relative_to = sizes.reshape(len(raw), -1)[present]
        values = self.normalised(raw[present]).astype(np.result_type(float, raw, *columns))
        self.covered, self._conjugate = [column[present] for column in columns], options.conjugate
        self.given, self._present = (self.covered, values), present
        self._set_distinct(options.seed)

    def _set_distinct(self, seed: int) -> None:
        (first, *others), values = self.given
        columns = [self._folded(first), *others]
        values = np.where((columns[0] != first)[:, None], values.conj(), values)
        order = np.lexsort([mixed(values, 1)[:, 0], *columns])
        is_new = np.append(True, np.any(np.diff(np.array(columns)[:, order]) != 0, axis=0))
        if is_new.sum() < 2:
            raise ValueError("There is only one distinct point with finite values: a fit needs 2.")
        labels, slack = near_repeats([x[order[is_new]] for x in columns], values[order[is_new]])
        order = order[np.argsort(labels := labels[is_new.cumsum() - 1], kind="stable")]
        _, starts, counts = np.unique(np.sort(labels), return_index=True, return_counts=True)
        columns, values = [column[order] for column in columns], values[order]
        # Means of the differences from the first keep equal replicates exact.
        offsets = values - np.repeat(values[starts], counts, axis=0)
        offsets *= np.abs(offsets) > slack
        shifts = np.add.reduceat(offsets, starts) / counts[:, None]
        scatter = (offsets - np.repeat(shifts, counts, axis=0)) * self.weights(columns, values)
        self.noise = rms(scatter) * (len(values) / max(1, len(values) - len(starts))) ** 0.5
        chosen = random_stream(seed, "rows").permutation(len(starts)).repeat(1 + self._conjugate)
        self.points = [column[starts[chosen]] for column in columns]
        self.values, self.origins = (values[starts] + shifts)[chosen], order[starts[chosen]]
        for array in (self.points[0], self.values) if self._conjugate else ():
            array[1::2] = array[1::2].conj()

    @property
    def count(self) -> int:
        return self.sampler.count if self.sampler else len(self.given[1])

    @property
    def left_out(self) -> np.ndarray:
        return np.column_stack(np.unravel_index(np.flatnonzero(~self._present), self._shape))

    def _dwarfing(self) -> tuple[Columns, np.ndarray]:
        return [doubled(x[~self._present]) for x in self._table[0]], self._table[1][~self._present]

    def without(self, rows: Int[np.ndarray, " count"]) -> "Rows":
        """The same table, with these of the `given` rows as outliers."""
        (columns, raw), rows = self._table, np.flatnonzero(self._present)[rows]
        (raw := raw * 1.0)[rows] = np.nan
        other = Rows(columns, raw, self._shape, self._options, None)
        other.outliers = np.column_stack(np.unravel_index(np.sort(rows), self._shape)).tolist()
        other.notices = self.notices
        return other

    def at_hand(self) -> tuple[Columns, Values]:
        return self.points, self.values

    def residual(self, model: Model) -> tuple[float, None]:
        """Earlier samples count too: they may show a peak that these miss."""
        error = self.errors(values_at(model, self.given[0]), *self.given[::-1]).max()
        return float(max(error, self._earlier.residual(model)[0] if self._earlier else 0)), None

    def _given_sizes(self, points: Columns) -> np.ndarray:
        if self.relative_to.size == self.outputs:
            return self.relative_to.reshape(1, -1)
        given, asked = ([self._folded(x[0]), *x[1:]] for x in (self.given[0], points))
        nearest = KDTree(even_places(given, given)).query(even_places(asked, given))[1]
        return self.relative_to[nearest]

    def _folded(self, first: np.ndarray) -> np.ndarray:
        return np.where((np.imag(first) < 0) & self._conjugate, first.conj(), first)


def even_places(points: Columns, among: Columns) -> Float[np.ndarray, "m n"]:
    """Coordinates in which `among` are evenly spread, whatever decades they span."""
    places = []
    for x, given in zip(points, among, strict=True):
        start = given[np.abs(given - given[0]).argmax()]
        ordered = np.sort(np.abs(given - start))
        places.append(np.interp(np.abs(x - start), ordered, np.linspace(0, 1, len(given))))
    return np.column_stack(places)
