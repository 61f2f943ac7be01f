"""What the errors at samples are measured against."""

import copy
import functools
import math
from typing import Self

import numpy as np
from jaxtyping import Float

from .axes import Axis
from .box import Box
from .records import Rows, Sampled, Where


class Sized:
    """The part of `Samples` that follows `relative_to`.

    Attributes:
        box: where the function may be sampled off the grid; None if it may not.
        checks: random samples, drawn before any model, that judge every one.
        peak: each output's largest magnitude among the samples seen, after scaling.
        relative_to: `"peak"`, `"value"`, or sizes in the user's units: see `measured_against`.
    """

    axes: list[Axis]
    box: Box | None = None
    checks: Rows
    output_shape: tuple[int, ...]
    scale: Float[np.ndarray, " outputs"]
    peak: Float[np.ndarray, " outputs"]
    relative_to: str | np.ndarray = "peak"

    @property
    def outputs(self) -> int:
        return math.prod(self.output_shape)

    def coordinates(self, where: Where) -> list[np.ndarray]:
        return [axis.points[index] for axis, index in zip(self.axes, where, strict=True)]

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
        if not self.is_weighted:
            return np.broadcast_to(self.peak, values.shape)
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
