"""Samples that a function or black box gives on request."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Inexact

from .axes import Axis, spread
from .base import Sampled, Samples, Where, pole_ceiling, rounding_error
from .memo import Memo
from .oracle import Oracle

_CHUNK_COORDINATES = 2**22


class FunctionSamples(Samples):
    """A function on a grid that may be refined. `calibrate` comes before any other request."""

    def __init__(self, oracle: Oracle, axes: Sequence[Axis], seed: int) -> None:
        super().__init__(axes, seed)
        self.oracle = oracle
        self._failed = Memo()
        self.regrid(axes)

    @property
    def count(self) -> int:
        return self.oracle.count

    @property
    def affordable(self) -> float:
        return self.oracle.budget - self.oracle.count

    @property
    def missing(self) -> int:
        return len(self._failed)

    def regrid(self, axes: Sequence[Axis]) -> None:
        moved = zip(axes, self.coordinates(list(self.hard_points.T)), strict=True)
        self.hard_points = np.column_stack(
            [np.abs(a.points - x[:, None]).argmin(1) for a, x in moved]
        )
        self.axes, self._filled, self._given = list(axes), Memo(), []
        for axis in axes:
            given = np.zeros(axis.origin.max() + 1, axis.points.dtype)
            given[axis.origin] = axis.given_points
            self._given.append(given)

    def calibrate(self, points: Inexact[np.ndarray, "m n"]) -> Sampled:
        """Learn the outputs' shape, precision and sizes from the first points."""
        raw = self.oracle(points)
        self.output_shape, self.epsilon = raw.shape[1:], rounding_error(raw.dtype)
        if self.outputs == 0:
            raise ValueError(f"The function returns shape {self.output_shape}: it has no output.")
        sizes = np.abs(raw.reshape(len(points), -1) * np.float64(1))
        self.ceiling = pole_ceiling(sizes)
        self.set_scale(np.where(sizes <= self.ceiling, sizes, 0).max(axis=0))
        return self.anywhere(points)

    def anywhere(self, points: Inexact[np.ndarray, "m n"]) -> Sampled:
        """`observed`, at points that need not be on the grid."""
        return self.normalised(self._evaluate(points))

    def as_columns(self, points: Inexact[np.ndarray, "m n"]) -> list[np.ndarray]:
        """One array a variable, real where the variable is."""
        pairs = zip(points.T, self.axes, strict=True)
        return [x if np.iscomplexobj(axis.points) else np.real(x) for x, axis in pairs]

    def taken(self, most: int) -> tuple[list[np.ndarray], Sampled]:
        """Up to `most` of the samples so far, on any grid or none, without the missing ones."""
        points, raw = self.oracle.taken()
        values = self.normalised(raw * np.float64(1))
        present = np.flatnonzero(np.isfinite(values[:, 0]))
        chosen = present[spread(len(present), most)]
        return self.as_columns(points[chosen]), values[chosen]

    def _read(self, origins: Where) -> np.ndarray:
        shape = np.broadcast_shapes(*{index.shape for index in origins})
        columns = [np.broadcast_to(g[i], shape) for g, i in zip(self._given, origins, strict=True)]
        step = max(1, _CHUNK_COORDINATES // (len(columns) * math.prod(shape[1:])))
        parts = []
        for start in range(0, shape[0], step):
            rows = np.stack([column[start : start + step] for column in columns])
            parts.append(self._evaluate(rows.reshape(len(columns), -1).T))
        return np.concatenate(parts).reshape(shape + self.output_shape)

    def _evaluate(self, points: Inexact[np.ndarray, "m n"]) -> np.ndarray:
        values = self.oracle(points)
        values = values.astype(complex if np.iscomplexobj(values) else float, copy=False)
        if (failed := np.isnan(self.normalised(values)[:, 0])).any():
            self._failed.get(points[failed], lambda new: np.zeros(len(new)), len(points))
        return values
