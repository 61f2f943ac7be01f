"""What all samples share: their scale and their weights. And `Rows`, those that lie on no grid."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact
from scipy.spatial import KDTree

from .._kernels.arrays import AnyArray, mixed, namespace, or_one, rms, spread
from .._kernels.placement import doubled
from .._models.base import Model
from .._models.trial import Points, values_at
from .box import Box
from .sampler import Sampler

Values = Inexact[AnyArray, "*batch outputs"]
# Samples enough to set the most weights that a least-squares solver takes, several for each.
POOL = 4096
# A scaled value of this size lies beside a pole.
_NEAR_POLE = 60


def random_stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """The independent streams of random numbers that one seed gives a fit."""
    return np.random.default_rng([seed, index, *purpose.encode()])


def distance(first: Values, second: Values) -> Float[AnyArray, "*batch outputs"]:
    """Of scaled values. Above their peak it is relative, and near a pole reciprocals count."""
    xp, gaps, a, b = namespace(first, second), abs(first - second), abs(first), abs(second)
    if xp is np and (a + gaps).max(initial=0) < 4:
        return gaps
    gaps = gaps / xp.maximum((xp.minimum(a, b) / 2).clip(1), a * b / _NEAR_POLE)
    gaps = xp.where(xp.isinf(a) | xp.isinf(b), _NEAR_POLE / xp.minimum(a, b), gaps)
    return xp.where(xp.isnan(gaps), xp.inf, gaps)


class Samples(abc.ABC):
    """Double-precision values, with the outputs flattened onto a last axis.

    Attributes:
        scale: what each output is divided by: a power of two, so that scaling back is exact.
        peak: each output's largest magnitude among the samples seen, after scaling.
        ceiling: a larger sample lies on a pole, but for rounding, and counts as missing.
        epsilon: the samples' relative rounding error.
        relative_to: `"peak"`, `"value"`, or sizes in the user's units, with flat outputs.
        muted: for each output that is only noise, the constant that stands in for it; else NaN.
        sampler: where more samples come from, if any can be had.
        box: where they may be taken off the grid.
        missing: how many samples were left out.
        outliers: the user's indices of those among them that are finite.
        gap_errors: the estimated errors of the predictions that stand in for missing samples.
        notices: what the user should be warned of.
    """

    output_shape: tuple[int, ...]
    scale: Float[np.ndarray, " outputs"]
    peak: Float[np.ndarray, " outputs"]
    ceiling: Float[np.ndarray, " outputs"]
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
    def at_hand(self) -> tuple[Points, Values]:
        """Samples from all over the box that cost nothing more. Missing ones may be among them."""

    @abc.abstractmethod
    def _given_sizes(self, points: Points) -> np.ndarray:
        """The entries of an array `relative_to` at the nearest samples."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """How many distinct samples have been used."""

    @property
    @abc.abstractmethod
    def missing(self) -> int: ...

    @property
    def outputs(self) -> int:
        return math.prod(self.output_shape)

    @property
    def cost(self) -> int:
        """The price of one more sample: 0 if all are at hand, 1 for a JAX function."""
        return self.sampler.cost if self.sampler else 0

    @property
    def affordable(self) -> float:
        return self.sampler.budget - self.sampler.count if self.sampler else math.inf

    def weights(self, points: Points, values: Values) -> Float[np.ndarray, "*#batch outputs"]:
        """What an error at these points counts for: the inverse of what it is relative to."""
        if not isinstance(self.relative_to, str):
            return self.scale / self._given_sizes(points)
        if self.relative_to == "peak":
            return (1 / self.peak)[(None,) * (values.ndim - 1)]
        return 1 / np.where(np.abs(values) > 0, np.abs(values), self._least)

    def errors(self, actual: Values, expected: Values, points: Points) -> np.ndarray:
        """The `distance` of the worst output; 0 where a sample is missing."""
        gaps = distance(actual, expected) * self.weights(points, expected)
        return np.where(np.isnan(expected[..., 0]), 0, gaps.max(axis=-1))

    def normalised(self, raw: np.ndarray) -> Values:
        """The user's values scaled, with every output NaN where one is missing."""
        values = raw.reshape(*raw.shape[: raw.ndim - len(self.output_shape)], self.outputs)
        is_sound, values = np.abs(values) <= self.ceiling, doubled(values) / self.scale
        if self.muted is not None:
            values = np.where(np.isnan(self.muted), values, self.muted)
        return (
            values if is_sound.all() else np.where(is_sound.all(-1, keepdims=True), values, np.nan)
        )

    def _calibrate(self, raw: np.ndarray) -> None:
        """From some samples, one per row: their shape, their rounding, and which are on a pole.

        Those stand clear of the others by most of the precision's digits. So may the top of a
        narrow peak, but then the others span many decades too.
        """
        self.gap_errors = []
        self.output_shape, is_exact = raw.shape[1:], not jnp.issubdtype(raw.dtype, jnp.inexact)
        self.epsilon = float(max(0 if is_exact else jnp.finfo(raw.dtype).eps, np.finfo(float).eps))
        sizes, gap = np.abs(doubled(raw)).reshape(len(raw), -1), min(1e10, 1e-3 / self.epsilon)
        ordered = np.sort(np.where(np.isfinite(sizes), sizes, 0), axis=0)
        middle, top = ordered[len(ordered) // 2], ordered[-(len(ordered) // 4) - 1 :]
        is_gap = (top[1:] / gap > top[:-1]) & (top[:-1] < gap**0.5 * middle) & (self.box is None)
        below = np.where(is_gap, top[:-1] * gap**0.5, np.inf)
        self.ceiling = below.min(axis=0, initial=np.finfo(float).max)
        self._smallest = np.where(ordered > 0, ordered, np.inf).min(axis=0)

    def _set_scale(self, largest: Float[np.ndarray, " outputs"]) -> None:
        self.scale = np.ldexp(1.0, np.frexp(or_one(largest))[1] - 1)
        self.peak = or_one(largest) / self.scale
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
        shape: what an array `relative_to` broadcasts against, before the output's shape.
        options: those of `fit`, for `relative_to`, `conjugate` and `seed`.
        earlier: samples of the same function, whose scale to keep so that its models can compete.

    Attributes:
        points, values: distinct rows in an order that is random, and does not depend on the given
            one. Replicates are averaged. With `conjugate`, each row's mirror image follows it.
        covered: per variable, the coordinates that span the box.
        noise: the weighted deviation of replicates; 0 if there are none.
    """

    def __init__(
        self, columns: Points, raw: np.ndarray, shape: tuple, options: Any, earlier: Any = None
    ) -> None:
        self._calibrate(raw[spread(len(raw), POOL)])
        self._set_sizes(options.relative_to, shape)
        columns, sizes = list(map(doubled, columns)), np.abs(doubled(raw)).reshape(len(raw), -1)
        present = (sizes <= self.ceiling).all(axis=1) & np.isfinite(columns).all(axis=0)
        if not present.any():
            raise ValueError(f"Each of the {len(raw):,} samples has a NaN or an infinity.")
        self._set_scale(largest := sizes[present].max(axis=0))
        if earlier:
            self.scale, self.peak = earlier.scale, np.maximum(earlier.peak, largest / earlier.scale)
        if not isinstance(self.relative_to, str) and self.relative_to.size > self.outputs:
            sizes = np.broadcast_to(self.relative_to, (*shape, self.outputs))
            self.relative_to = sizes.reshape(len(raw), -1)[present]
        values = self.normalised(raw[present]).astype(np.result_type(float, raw, *columns))
        self.covered, self._conjugate = [column[present] for column in columns], options.conjugate
        self._given, self._missing = (self.covered, values), len(raw) - len(values)
        self._set_distinct(options.seed)

    def _set_distinct(self, seed: int) -> None:
        (first, *others), values = self._given
        columns = [self._folded(first), *others]
        values = np.where((columns[0] != first)[:, None], values.conj(), values)
        order = np.lexsort([mixed(values, 1)[:, 0], *columns])
        columns, values = [column[order] for column in columns], values[order]
        starts = np.flatnonzero(np.append(True, np.any(np.diff(columns) != 0, axis=0)))
        if len(starts) < 2:
            raise ValueError("There is only one distinct point with finite values: a fit needs 2.")
        counts = np.diff(starts, append=len(values))
        # Means of the differences from the first keep equal replicates exact.
        offsets = values - np.repeat(values[starts], counts, axis=0)
        shifts = np.add.reduceat(offsets, starts) / counts[:, None]
        scatter = (offsets - np.repeat(shifts, counts, axis=0)) * self.weights(columns, values)
        self.noise = rms(scatter) * (len(values) / max(1, len(values) - len(starts))) ** 0.5
        chosen = random_stream(seed, "rows").permutation(len(starts)).repeat(1 + self._conjugate)
        self.points = [column[starts[chosen]] for column in columns]
        self.values = (values[starts] + shifts)[chosen]
        for array in (self.points[0], self.values) if self._conjugate else ():
            array[1::2] = array[1::2].conj()

    @property
    def count(self) -> int:
        return self.sampler.count if self.sampler else len(self._given[1])

    @property
    def missing(self) -> int:
        return self._missing

    def at_hand(self) -> tuple[Points, Values]:
        return self.points, self.values

    def residual(self, model: Model) -> tuple[float, None]:
        points, values = self._given
        return float(self.errors(values_at(model, points), values, points).max()), None

    def _given_sizes(self, points: Points) -> np.ndarray:
        if self.relative_to.size == self.outputs:
            return self.relative_to.reshape(1, -1)
        given, asked = ([self._folded(x[0]), *x[1:]] for x in (self._given[0], points))
        nearest = KDTree(even_places(given, given)).query(even_places(asked, given))[1]
        return self.relative_to[nearest]

    def _folded(self, first: np.ndarray) -> np.ndarray:
        return np.where((np.imag(first) < 0) & self._conjugate, first.conj(), first)


def even_places(points: Points, among: Points) -> Float[np.ndarray, "m n"]:
    """Coordinates in which `among` are evenly spread, whatever decades they span."""
    places = []
    for x, given in zip(points, among, strict=True):
        start = given[np.abs(given - given[0]).argmax()]
        ordered = np.sort(np.abs(given - start))
        places.append(np.interp(np.abs(x - start), ordered, np.linspace(0, 1, len(given))))
    return np.column_stack(places)
