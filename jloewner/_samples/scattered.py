"""Samples at points that lie on no grid."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Inexact
from scipy.spatial import KDTree

from .._models.base import Model
from .._models.trial import values_at
from .axes import Indices, make_axis, spread
from .base import POOL, Samples
from .missing import pole_ceiling, rounding_error
from .records import Misses, Rows, Scattered, Where
from .rows import Columns, distinct_rows, flatness_notice, replicate_noise
from .streams import Stream, random_stream


class RowSamples(Samples):
    """A table of runs. Its `axes` are the columns' levels, and hold no grid of values.

    Args:
        ends: per variable, points that the box holds besides the rows.
        earlier: samples of the same function, whose scale to keep.
        shape: that of the grid, if the rows were one.
    """

    def __init__(
        self,
        columns: Columns,
        values: Inexact[np.ndarray, "m ..."],
        names: Sequence[str],
        conjugate: bool,
        seed: int,
        ends: Sequence[Any] = (),
        earlier: Samples | None = None,
        shape: Sequence[int] = (),
    ) -> None:
        self.output_shape = values.shape[1:]
        self.epsilon = rounding_error(values.dtype)
        is_complex = any(np.iscomplexobj(array) for array in (values, *columns))
        values = values.reshape(len(values), -1).astype(complex if is_complex else float)
        columns = [column.astype(np.promote_types(column.dtype, float)) for column in columns]
        self.ceiling = pole_ceiling(np.abs(values[spread(len(values), POOL)]), self.epsilon)
        present = (np.abs(values) <= self.ceiling).all(axis=1) & np.isfinite(columns).all(axis=0)
        self._shape, self._present = tuple(shape) or (len(values),), present
        self._conjugate = conjugate
        self._missing = len(values) - int(present.sum())
        if not present.any():
            raise ValueError(f"Each of the {len(values):,} samples has a NaN or an infinity.")
        largest = np.abs(values[present]).max(axis=0)
        self.set_scale(largest, largest)
        if earlier:
            self.scale, self.peak = earlier.scale, np.maximum(earlier.peak, largest / earlier.scale)
        self._given = Rows(columns, values / self.scale).take(present)
        self.scattered = self._distinct(names, conjugate, seed, ends or [()] * len(columns))
        points = self.scattered.rows.points
        super().__init__(
            [make_axis(x[:POOL], conjugate and not at) for at, x in enumerate(points)], seed
        )
        self.checks = self.scattered.rows.take(slice(POOL))

    def _distinct(
        self, names: Sequence[str], conjugate: bool, seed: int, ends: Sequence[Any]
    ) -> Scattered:
        (first, *others), values = self._given
        if conjugate:
            is_lower = np.imag(first) < 0
            first = np.where(is_lower, first.conj(), first)
            values = np.where(is_lower[:, None], values.conj(), values)
        distinct = distinct_rows([first, *others], values, random_stream(seed, Stream.POOL))
        if len(distinct.values) < 2:
            raise ValueError("There is only one distinct point with finite values: a fit needs 2.")
        rows = Rows(distinct.columns, distinct.values)
        covered = [np.append(x, end) for x, end in zip(self._given.points, ends, strict=True)]
        if conjugate:
            rows = rows.take(np.repeat(np.arange(len(rows.values)), 2))
            for array in (rows.points[0], rows.values):
                array[1::2] = array[1::2].conj()
        noise = float(np.sqrt(np.mean((replicate_noise(distinct, values) / self.peak) ** 2)))
        self.notices = (notice,) if (notice := flatness_notice(distinct.columns, names)) else ()
        return Scattered(rows, covered, noise * (noise > 10 * self.epsilon))

    @property
    def count(self) -> int:
        return self.oracle.count if self.oracle else len(self._given.values)

    @property
    def missing(self) -> int:
        return self._missing

    def _fitted(self, sizes: np.ndarray) -> np.ndarray:
        """Given sizes, as one row for all samples or one for each."""
        sizes = super()._fitted(sizes)
        shape = self._grid_shape() if sizes.size > self.outputs else sizes.shape[:-1]
        return np.broadcast_to(sizes, (*shape, self.outputs)).reshape(-1, self.outputs)

    def _grid_shape(self) -> tuple[int, ...]:
        return (1,) if self.oracle else self._shape

    def _given_sizes(self, rows: Rows) -> np.ndarray:
        """Those of the nearest row, which at a sample is its own."""
        sizes = np.asarray(self.relative_to)
        if len(sizes) == 1:
            return sizes
        return sizes[self._present][self._tree.query(self._places(rows.points))[1]]

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._places(self._given.points))

    def _places(self, columns: Columns) -> np.ndarray:
        """Real coordinates of unit spread. Mirror images fall together."""
        parts = []
        for at, (column, given) in enumerate(zip(columns, self._given.points, strict=True)):
            height = np.abs(np.imag(column)) if self._conjugate and not at else np.imag(column)
            parts += [part / (np.std(given) or 1) for part in (np.real(column), height)]
        return np.column_stack(parts)

    def of_outputs(self, columns: Indices) -> Self:
        other = super().of_outputs(columns)
        assert self.scattered
        other._given, rows = (Rows(x, y[:, columns]) for x, y in (self._given, self.scattered.rows))
        other.scattered = self.scattered._replace(rows=rows)
        return other

    def misses(self, model: Model, since: int = 0) -> Misses:
        errors = np.abs(values_at(model, self._given.points) - self._given.values)
        errors = np.nan_to_num(errors / self.sizes(self._given), nan=np.inf)
        return Misses(float(errors.max()), float(np.sqrt(np.mean(errors**2))))

    def _read(self, where: Where) -> np.ndarray:
        raise TypeError("Scattered samples cannot be read by grid index.")
