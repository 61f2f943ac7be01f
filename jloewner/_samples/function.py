"""Samples that a function or black box gives on request."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Inexact

from .._kernels.placement import CHUNK_NUMBERS, WORK
from .._models.base import Model
from .._models.evaluation import LEAST_CHUNK_POINTS
from .._models.trial import values_mostly_on
from .axes import Axis, Indices, spread
from .base import POOL, Samples
from .box import Box, Stations
from .climb import climb, climb_cost
from .crossings import Slabs
from .memo import Memo, Request, crossed, listed
from .missing import MOST_MISSING, pole_ceiling, rounding_error, too_many_missing
from .oracle import MOST_REVIEWED, Oracle
from .records import Misses, Rows, Where
from .streams import Stream

# The errors of a model are judged down to this share of a peak that random points miss.
LOWEST_BULK = 1e-3


class FunctionSamples(Samples):
    """A function on a grid, or on grids that `stations` make of a `box`."""

    oracle: Oracle

    def __init__(
        self,
        oracle: Oracle,
        axes: Sequence[Axis],
        seed: int,
        box: Box | None = None,
        stations: Sequence[Stations] = (),
    ) -> None:
        super().__init__(axes, seed)
        self.oracle = oracle  # pyright: ignore[reportIncompatibleVariableOverride]
        self.cost, self.box, self.stations = oracle.cost, box, stations
        self._failed = Memo()
        count = max(1, min(int(1000 / self.cost**0.5), oracle.budget // 5))
        self._calibrate(self._random_points(count if box else min(count, max(32, self.size // 8))))

    @property
    def count(self) -> int:
        return self.oracle.count

    @property
    def missing(self) -> int:
        return len(self._failed)

    def anywhere(self, points: Inexact[np.ndarray, "m n"]) -> Rows:
        return Rows(self._columns(points), self.normalised(self._evaluate(listed(points))))

    def misses(self, model: Model, since: int = 0) -> Misses:
        points, places = self.oracle.taken(since)
        most = min(MOST_REVIEWED, WORK // model.size, CHUNK_NUMBERS // self.outputs)
        # The latest samples are those that were taken in search of the worst point.
        latest = np.arange(len(places))[-LEAST_CHUNK_POINTS // 2 :]
        chosen = np.union1d(spread(len(places), max(LEAST_CHUNK_POINTS, most)), latest)
        errors, parts = np.zeros(len(places)), 1 + len(chosen) * self.outputs // CHUNK_NUMBERS
        for part in (chosen[start::parts] for start in range(parts)):
            values = self.normalised(self.oracle.values(places[part], self.columns))
            if (present := np.isfinite(values[:, 0])).any():
                rows = Rows(self._columns(points[part]), values).take(present)
                actual = values_mostly_on(model, [axis.points for axis in self.axes], rows.points)
                misses = self.relative_misses(actual, rows)
                errors[part[present]] = np.fmin(misses.max(axis=1), np.inf)
        # These lie on a few fibres, so they say nothing of the mean.
        return Misses(float(errors.max()), 0.0, points[errors.argmax()])

    def snapshots(self, count: int) -> Inexact[np.ndarray, "m outputs"]:
        if count:
            self.oracle(self._random_points(count), np.zeros(0, int))
        places = self.oracle.taken()[1]
        places = places[
            spread(
                len(places),
                max(count, min(POOL, CHUNK_NUMBERS // self.outputs), LEAST_CHUNK_POINTS),
            )
        ]
        values = self.normalised(self.oracle.values(places, self.columns))
        return values[np.isfinite(values[:, 0])]

    def _random_points(self, count: int) -> Inexact[np.ndarray, "count n"]:
        if self.box:
            return self.box.random_rows(count, self.seed)
        pairs = zip(self.axes, self.random_indices(count, Stream.CHECKS).T, strict=True)
        return np.column_stack([axis.given_points[index] for axis, index in pairs])

    def tableau_source(self, indices: Sequence[Indices]) -> Any:
        is_plain = not self.missing and self.columns is None and not self.axes[0].mirrored.any()
        return self.oracle.traced if is_plain else None

    def _calibrate(self, points: Inexact[np.ndarray, "m n"]) -> None:
        """Learn the outputs' shape, precision and sizes from the points that judge every model."""
        raw = self.oracle(points)
        self.output_shape, self.epsilon = raw.shape[1:], rounding_error(raw.dtype)
        if self.outputs == 0:
            raise ValueError(f"The function returns shape {self.output_shape}: it has no output.")
        sizes = np.abs(raw.reshape(len(points), -1) * np.float64(1))
        self.ceiling = pole_ceiling(sizes[: 1 if self.box else None], self.epsilon)
        present = (sizes <= self.ceiling).all(axis=1)
        # A random draw may hold more than its share of failures.
        failures = len(points) - int(present.sum())
        if failures == len(points) or failures - 2 * failures**0.5 > MOST_MISSING * len(points):
            raise too_many_missing(failures, len(points), "The function")
        bulk = sizes[present].max(axis=0)
        summit, largest = self._summit(points[present], sizes[present])
        self.set_scale(np.maximum(bulk, LOWEST_BULK * largest), largest)
        self.checks = self.anywhere(points).take(present)
        if summit is not None:
            self.hard_points = self.nearest(summit)

    def _summit(
        self, points: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray]:
        """Where a peak lies that few of the random points came near, and the largest sizes."""
        box, bulk = self.box, sizes.max(axis=0)
        heights = (sizes / np.where(bulk > 0, bulk, 1)).max(axis=1)
        if (
            not box
            or np.mean(heights > 0.5) > 0.02
            or 8 * climb_cost(len(self.axes), 5) > self.affordable
        ):
            return None, bulk

        def sizes_at(stations: np.ndarray) -> np.ndarray:
            # An edge may hold a pole, which is no peak.
            found = np.abs(self.oracle(box.rows(stations.clip(0.02, 0.98)))).reshape(
                len(stations), -1
            )
            return np.where(np.isfinite(found), found, 0)

        start = box.stations(points[heights.argmax()])[None]
        top = climb(lambda s: (sizes_at(s) / np.where(bulk > 0, bulk, 1)).max(axis=1), start, 5)
        return box.rows(top[None].clip(0.02, 0.98))[0], np.maximum(bulk, sizes_at(top[None])[0])

    def _columns(self, points: Inexact[np.ndarray, "m n"]) -> list[np.ndarray]:
        """One array per variable, real where the variable is."""
        pairs = zip(points.T, self.axes, strict=True)
        return [x if np.iscomplexobj(axis.points) else np.real(x) for x, axis in pairs]

    def _request(self, where: Where) -> Request:
        pairs = zip(self.axes, where, strict=True)
        return crossed([axis.given_points[index] for axis, index in pairs])

    def _read(self, where: Where) -> np.ndarray:
        shape = np.broadcast_shapes(*{index.shape for index in where})
        return self._evaluate(self._request(where)).reshape(shape + self.output_shape)

    def _read_fibres(self, where: Where, at: int) -> np.ndarray:
        if not self.oracle.may_repeat or self.axes[at].mirrored.any():
            return self._read(where)
        shape = np.broadcast_shapes(*{index.shape for index in where})
        columns = [a.given_points[index.ravel()] for a, index in zip(self.axes, where, strict=True)]
        heads, tails = (
            np.array(side).reshape(len(side), count).T.copy()
            for side, count in ((columns[:at], shape[1]), (columns[at + 1 :], shape[0]))
        )
        starts = self.oracle.along(Slabs(heads, columns[at], tails))
        values = self.oracle.fibres(starts, shape[2], self.columns)
        return self._noted(values, lambda: self._request(where)).reshape(shape + self.output_shape)

    def _evaluate(self, request: Request) -> np.ndarray:
        return self._noted(self.oracle(request, self.columns), lambda: request)

    def _noted(self, values: np.ndarray, request: Callable[[], Request]) -> np.ndarray:
        """The values in double precision. Where they failed is recorded."""
        values = values.astype(complex if np.iscomplexobj(values) else float, copy=False)
        if not (is_sound := np.abs(values).reshape(len(values), -1) <= self.ceiling).all():
            failed = request().points(np.flatnonzero(~is_sound.all(axis=1)))
            self._failed.get(failed, lambda new: np.zeros(len(new)), len(failed))
        return values
