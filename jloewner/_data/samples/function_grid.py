"""A grid whose samples are taken on request, from a function or a black box."""

import math
from typing import Any, Self

import numpy as np
from jaxtyping import Inexact

from ..._kernels.arrays import or_one, spread
from ..._kernels.placement import CHUNK_NUMBERS, WORK
from ..._models.base import Model
from ..._models.evaluation import LEAST_CHUNK_POINTS
from ..._models.forms import TensorTrainModel
from ..._models.packed import at_rows_packed
from ..._models.trial import Columns
from ..sources.memo import Memo, Points, Request, crossed, listed
from ..sources.sampler import Sampler
from .axis import Axis
from .base import POOL, Values, random_stream
from .box import Box, can_climb, climb
from .grid import MOST_MISSING, Fill, Grid, TooManyMissingError, Where

# The first samples take at most one part in so many of the budget.
_BUDGET_PARTS = 8
# A climb that multiplies the largest size by more than this is followed by another.
_CLIMB_GAIN = 16


def first_count(sampler: Sampler) -> int:
    """How many samples from all over the box set the scale, and check every model."""
    return max(2, min(int(POOL / 4 / sampler.cost**0.5), sampler.budget // _BUDGET_PARTS))


class FunctionGrid(Grid):
    """A function on a given grid, or on one of a `box`.

    It starts with samples at the `first` points, or else at random ones.

    Attributes:
        checks: how many samples those are.
        is_recorded: if not, a sample off the grid is forgotten, and models are evaluated compiled.
    """

    sampler: Sampler
    is_recorded = True

    def __init__(
        self,
        sampler: Sampler,
        axes: list[Axis],
        box: Box | None,
        options: Any,
        fill: Fill,
        *,
        first: Points | None = None,
    ) -> None:
        super().__init__(axes, options.seed, fill)
        self.sampler = sampler  # pyright: ignore[reportIncompatibleVariableOverride]
        self.box = box
        self._failed = Memo()
        points = self._random_points() if first is None else first
        self._first = points
        self.checks = len(points)
        if sampler.count:
            points = np.concatenate([points, sampler.highest()[0]])
        raw = sampler(points)
        self._calibrate(raw, options)
        if self.outputs == 0:
            raise ValueError(f"The function returns shape {self.output_shape}: it has no output.")
        shape = (1,) if box else tuple(int(axis.origin.max()) + 1 for axis in axes)
        self._set_sizes(options.relative_to, shape)
        sizes = self._sizes(raw)
        is_present = (sizes <= self.ceiling).all(axis=1)
        _check_failures(len(raw) - int(is_present.sum()), len(raw))
        self._set_scale(self._summit(points[is_present], sizes[is_present]))
        self._evaluate(listed(points))

    def _random_points(self) -> Points:
        count = first_count(self.sampler)
        if self.box:
            return self.box.random_rows(count, random_stream(self.seed, "checks"))
        count = min(count, max(32, math.prod(self.shape) // 8))
        where = self.random_indices(count, "checks").T
        pairs = zip(self.axes, where, strict=True)
        return np.column_stack([axis.given_points[index] for axis, index in pairs])

    @property
    def count(self) -> int:
        return self.sampler.count

    @property
    def left_out(self) -> np.ndarray:
        """Within bounds, those of the nearest grid points."""
        nearest = self.nearest(self._failed.values.reshape(-1, len(self.axes)))
        return np.column_stack(self.origins(list(nearest.T)))

    def unrecorded(self) -> Self:
        """For a JAX function of many variables, whose points would fill the host's memory."""
        return self._replaced(is_recorded=False)

    def _dwarfing(self) -> tuple[Columns, np.ndarray]:
        points, raw = self.sampler.highest()
        return self.columns(points), raw

    def is_compiled(self, work: float) -> bool:
        return self.cost == 1 and work >= WORK

    def columns(self, points: Points) -> list[np.ndarray]:
        """One array per variable, real where the variable is."""
        pairs = zip(points.T, self.axes, strict=True)
        return [x if axis.points.dtype.kind == "c" else np.real(x) for x, axis in pairs]

    def at_hand(self) -> tuple[Columns, Values]:
        return self.columns(self._first), self.normalised(self.sampler(self._first))

    def anywhere(self, points: Points) -> Values:
        """Samples at points of the box that need not be on the grid."""
        if not self.is_recorded:
            return self.normalised(self.sampler.unrecorded(points))
        return self.normalised(self._evaluate(listed(points)))

    def errors_at(self, model: Model, points: Points, values: Values) -> np.ndarray:
        columns = self.columns(points)
        if not self.is_recorded and isinstance(model, TensorTrainModel):
            return self.errors(at_rows_packed(model, points), values, columns)
        return self.errors_of(model, columns, values)

    def residual(self, model: Model) -> tuple[float, Inexact[np.ndarray, " n"]]:
        """At the first, random samples, at the latest, and at an even share of the others."""
        most = min(POOL, WORK // 4 // model.size, 4 * CHUNK_NUMBERS // self.outputs)

        def choose(count: int) -> np.ndarray:
            latest = np.r_[-LEAST_CHUNK_POINTS:0] % count
            return np.union1d(latest, spread(count, most))

        points, raw = self.sampler.taken(choose)
        points = np.vstack([self._first, points])
        raw = np.concatenate([self.sampler(self._first), raw])
        errors = self.errors_at(model, points, self.normalised(raw))
        return float(errors.max()), points[errors.argmax()]

    def _summit(self, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Each output's largest size. A peak that few of the random points came near is climbed."""
        box = self.box
        largest = sizes.max(axis=0)
        self._mark_peak(points, sizes)
        if not (box and len(self.hard_points) and can_climb(len(self.axes), self.affordable)):
            return largest

        def inside(stations: np.ndarray) -> np.ndarray:
            # An edge may hold a pole, which is no peak.
            return box.rows(0.5 + (stations - 0.5).clip(-0.48, 0.48))

        def sizes_at(stations: np.ndarray) -> np.ndarray:
            found = self._sizes(self.sampler(inside(stations)))
            return np.where(np.isfinite(found), found, 0)

        def heights(stations: np.ndarray) -> np.ndarray:
            return (sizes_at(stations) / or_one(largest)).max(axis=1)

        top = box.stations(self.hard_points[0])[None]
        gain = math.inf
        # Strides halve, so one climb may end far below a narrow peak of many variables.
        while gain > _CLIMB_GAIN and can_climb(len(self.axes), self.affordable):
            top = climb(heights, top)[None]
            gain = heights(top)[0]
            largest = np.maximum(largest, sizes_at(top)[0])
        self.hard_points = inside(top)
        return largest

    def _read(self, where: Where) -> np.ndarray:
        columns = self.coordinates(where)
        columns[0] = self.axes[0].given_points[where[0]]
        shape = np.broadcast_shapes(*{index.shape for index in where})
        return self._evaluate(crossed(columns)).reshape(shape + self.output_shape)

    def _evaluate(self, request: Request) -> np.ndarray:
        """Where the function failed is recorded."""
        values = self.sampler(request)
        is_sound = np.abs(values).reshape(len(values), self.outputs) <= self.ceiling
        if not is_sound.all():
            failed = request.points(np.flatnonzero(~is_sound.all(axis=1)))
            self._failed.get(failed, lambda new: new, len(failed))
        return values


def _check_failures(failures: int, total: int) -> None:
    # A random draw may hold more than its share of failures.
    if failures == total or failures - 2 * failures**0.5 > MOST_MISSING * total:
        raise TooManyMissingError(failures, total, "The function")
