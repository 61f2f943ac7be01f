"""Samples that lie on no grid."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from ..._kernels.arrays import mixed, rms, spread
from ..._kernels.placement import doubled
from ..._models.base import Model
from ..._models.box import margin_of_rows
from ..._models.trial import Columns
from ..sources.sampler import Sampler
from .base import POOL, Samples, Values, random_stream
from .box import Box
from .repeats import near_repeats

# The rows whose distance from their neighbours is measured, and the share that counts as usual.
_SURVEYED = 512
_NEARLY_ALL = 0.95


class Rows(Samples):
    """A table of runs.

    Args:
        shape: that of the user's samples before the output's, or `(1,)` for a function's.
        options: those of `fit`.
        is_held_first: if given, only these rows come first, and are held out.
        has_margin: whether the model will return numbers a little beyond the rows.

    Attributes:
        points, values: distinct rows in an order that is random, and does not depend on the given
            one. Replicates and near repeats make one row, so that they are held out together. With
            `conjugate`, each row's mirror image follows it.
        testable: how many of the leading ones may be held out.
        given: the points and values of the rows that are not left out.
        origins: where among those each of `points` is.
        covered: per variable, the coordinates that span the box.
        noise: the weighted deviation of replicates; 0 if there are none.
    """

    def __init__(
        self,
        columns: Columns,
        raw: Any,
        shape: tuple[int, ...],
        options: Any,
        *,
        sampler: Sampler | None = None,
        box: Box | None = None,
        is_held_first: Bool[np.ndarray, " m"] | None = None,
        has_margin: bool = False,
    ) -> None:
        self.sampler = sampler
        self.box = box
        self._columns = columns
        self._raw = raw
        self._shape = shape if math.prod(shape) == len(raw) else (len(raw),)
        self._options = options
        self._calibrate(raw[spread(len(raw), POOL)], options)
        self._set_sizes(options.relative_to, shape)
        columns = [doubled(column) for column in columns]
        sizes = self._sizes(raw)
        self._present = (sizes <= self.ceiling).all(axis=1) & np.isfinite(columns).all(axis=0)
        if not self._present.any():
            raise ValueError(f"Each of the {len(raw):,} samples has a NaN or an infinity.")
        self._set_scale(sizes[self._present].max(axis=0))
        is_held_first = np.ones(len(raw), bool) if is_held_first is None else is_held_first
        self._is_held_first = is_held_first[self._present]
        if not isinstance(self.relative_to, str) and self.relative_to.size > self.outputs:
            by_sample = np.broadcast_to(self.relative_to, (*shape, self.outputs))
            self.relative_to = by_sample.reshape(len(raw), -1)[self._present]
        values = self.normalised(raw[self._present]).astype(np.result_type(float, raw, *columns))
        points = [column[self._present] for column in columns]
        self.given = points, values
        self.covered = list(map(np.append, points, box.bounds)) if box else points
        self._set_distinct()
        # With `conjugate`, each row has its mirror image.
        distinct = len(self.values) // 2 if options.conjugate else len(self.values)
        self.margin = float(margin_of_rows(distinct)) if has_margin else 0.0

    def _set_distinct(self) -> None:
        given_points, values = self.given
        columns = self._folded(given_points)
        is_mirrored = columns[0] != given_points[0]
        values = np.where(is_mirrored[:, None], values.conj(), values)
        order, starts, slack = _grouped(columns, values)
        columns = [column[order] for column in columns]
        values = values[order]
        means, scatter = _means(values, starts, slack)
        freedom = max(1, len(values) - len(starts))
        self.noise = rms(scatter * self.weights(columns, values)) * (len(values) / freedom) ** 0.5
        chosen = random_stream(self._options.seed, "rows").permutation(len(starts))
        is_first = self._is_held_first[order[starts]]
        chosen = chosen[np.argsort(~is_first[chosen], kind="stable")]
        if self._options.conjugate:
            chosen = chosen.repeat(2)
        self.testable = int(is_first[chosen].sum())
        self.points = [column[starts[chosen]] for column in columns]
        self.values = means[chosen]
        self.origins = order[starts[chosen]]
        if self._options.conjugate:
            self.points[0][1::2] = self.points[0][1::2].conj()
            self.values[1::2] = self.values[1::2].conj()

    @property
    def count(self) -> int:
        return self.sampler.count if self.sampler else len(self.given[1])

    @property
    def left_out(self) -> np.ndarray:
        return self._indices(np.flatnonzero(~self._present))

    def _indices(self, rows: Int[np.ndarray, " count"]) -> Int[np.ndarray, "count _axes"]:
        return np.column_stack(np.unravel_index(rows, self._shape))

    def _dwarfing(self) -> tuple[Columns, np.ndarray]:
        is_absent = ~self._present
        return [doubled(column[is_absent]) for column in self._columns], self._raw[is_absent]

    def without(self, rows: Int[np.ndarray, " count"]) -> "Rows":
        """The same table, with these of the `given` rows as outliers."""
        rows = np.flatnonzero(self._present)[rows]
        raw = self._raw * 1.0
        raw[rows] = np.nan
        other = Rows(self._columns, raw, self._shape, self._options, has_margin=self.margin > 0)
        return other._replaced(outliers=self._indices(np.sort(rows)).tolist(), notices=self.notices)

    def with_muted(self, constants: Float[np.ndarray, " outputs"]) -> "Rows":
        points, values = self.given
        values = np.where(np.isnan(constants), values, constants)
        other = self._replaced(muted=constants, given=(points, values))
        other._set_distinct()
        return other

    def at_hand(self) -> tuple[Columns, Values]:
        return self.points, self.values

    def residual(self, model: Model) -> tuple[float, None]:
        points, values = self.given
        return float(self.errors_of(model, points, values).max()), None

    def _given_sizes(self, points: Columns) -> np.ndarray:
        if self.relative_to.size == self.outputs:
            return self.relative_to.reshape(1, -1)
        given = self._folded(self.given[0])
        tree = KDTree(even_places(given, given))
        nearest = tree.query(even_places(self._folded(points), given))[1]
        return self.relative_to[nearest]

    def _folded(self, points: Columns) -> list[np.ndarray]:
        """With `conjugate`, a negative frequency becomes its mirror image."""
        first, *others = points
        if self._options.conjugate:
            first = np.where(np.imag(first) < 0, first.conj(), first)
        return [first, *others]


def _grouped(columns: Columns, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """An order that brings repeats together, where each group starts, and their slack."""
    order = np.lexsort([mixed(values, 1)[:, 0], *columns])
    is_new = np.append(True, np.any(np.diff(np.array(columns)[:, order]) != 0, axis=0))
    if is_new.sum() < 2:
        raise ValueError("There is only one distinct point with finite values: a fit needs 2.")
    distinct = order[is_new]
    labels, slack = near_repeats([column[distinct] for column in columns], values[distinct])
    labels = labels[is_new.cumsum() - 1]
    starts = np.unique(np.sort(labels), return_index=True)[1]
    return order[np.argsort(labels, kind="stable")], starts, slack


def _means(values: np.ndarray, starts: np.ndarray, slack: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean, and each row's distance from it. One within `slack` counts as none."""
    counts = np.diff(starts, append=len(values))
    # Means of the differences from the first keep equal replicates exact.
    offsets = values - np.repeat(values[starts], counts, axis=0)
    offsets[np.abs(offsets) <= slack] = 0
    shifts = np.add.reduceat(offsets, starts) / counts[:, None]
    return values[starts] + shifts, offsets - np.repeat(shifts, counts, axis=0)


def are_among(points: Columns, rows: Columns) -> Bool[np.ndarray, " m"]:
    """Whether each point is as near to a row as nearly all rows are to another."""
    if not len(points[0]):
        return np.zeros(0, bool)
    rows = [x[:POOL] for x in rows]
    tree = KDTree(even_places(rows, rows))
    gaps = np.asarray(tree.query(tree.data[:_SURVEYED], 2)[0])[:, 1]
    return tree.query(even_places(points, rows))[0] <= np.quantile(gaps, _NEARLY_ALL)


def even_places(points: Columns, among: Columns) -> Float[np.ndarray, "m n"]:
    """Coordinates in which `among` are evenly spread, whatever decades they span."""
    places = []
    for x, given in zip(points, among, strict=True):
        start = given[np.abs(given - given[0]).argmax()]
        ordered = np.sort(np.abs(given - start))
        places.append(np.interp(np.abs(x - start), ordered, np.linspace(0, 1, len(given))))
    return np.column_stack(places)
