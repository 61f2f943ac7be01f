"""Evaluating a function or a black box within a budget, once a point."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .black_box import BlackBox
from .memo import Memo, Points, Values
from .traced import TracedFunction

# A function is compiled for these two batch sizes only; requests are cut and padded to them.
_SMALL_BATCH = 256
_LARGE_BATCH = 2**14
_MOST_KEPT_NUMBERS = 2**21


class BudgetSpentError(Exception):
    """A request for samples would go over `max_samples`. None of it was evaluated."""


class Oracle:
    """The distinct points that one fit asks for, counted against its budget."""

    def __init__(
        self, source: Callable[..., Any] | BlackBox, dtypes: Sequence[np.dtype], budget: int
    ) -> None:
        self._dtypes = tuple(jax.dtypes.canonicalize_dtype(dtype) for dtype in dtypes)
        self.source = (
            source if isinstance(source, BlackBox) else TracedFunction(source, self._dtypes)
        )
        self.budget = budget
        self.on_samples: Callable[[int], None] = lambda count: None
        self._memo = Memo()
        self._count_elsewhere = 0
        self._kept: list[tuple[Points, Values]] = []
        self._kept_numbers, self._keep_every = 0, 1

    @property
    def count(self) -> int:
        return len(self._memo) + self._count_elsewhere

    def reserve(self, count: int) -> None:
        if self.count + count > self.budget:
            raise BudgetSpentError

    def spend(self, count: int) -> None:
        """Account for samples that a compiled kernel takes by itself."""
        self.reserve(count)
        self._count_elsewhere += count

    def __call__(self, points: Points) -> Values:
        size = self.source.batch_size if isinstance(self.source, BlackBox) else _LARGE_BATCH
        return self._memo.get(points, self._evaluate_and_keep, size, self.reserve)

    def taken(self) -> tuple[Points, Values]:
        """The samples so far: all of them, or an even share once they are very many."""
        points, values = map(np.concatenate, zip(*self._kept, strict=True))
        return points, values

    def _evaluate_and_keep(self, points: Points) -> Values:
        values = self._evaluate(points)
        self._keep(points[:: self._keep_every], values[:: self._keep_every])
        if self._kept_numbers > _MOST_KEPT_NUMBERS:
            halves = [array[::2] for array in self.taken()]
            self._kept, self._kept_numbers, self._keep_every = [], 0, 2 * self._keep_every
            self._keep(*halves)
        return values

    def _keep(self, points: Points, values: Values) -> None:
        self._kept.append((points.copy(), values.copy()))
        self._kept_numbers += points.size + values.size

    def _evaluate(self, points: Points) -> Values:
        self.on_samples(self.count)
        if isinstance(self.source, BlackBox):
            return self.source._sample(points)
        size = _LARGE_BATCH if len(points) > _LARGE_BATCH // 2 else _SMALL_BATCH
        padded = np.pad(points, [(0, -len(points) % size), (0, 0)], mode="edge")
        batches = padded.reshape(-1, size, points.shape[1]).swapaxes(1, 2)
        results = [_evaluate_batch(self.source, batch, self._dtypes) for batch in batches]
        values = np.concatenate(jax.device_get(results))[: len(points)]
        return values.reshape(len(points), *self.source.output_shape)


@jax.jit(static_argnums=2)
def _evaluate_batch(function: TracedFunction, points: Array, dtypes: Sequence[np.dtype]) -> Array:
    rows = zip(points, dtypes, strict=True)
    return function([row if dtype.kind == "c" else row.real for row, dtype in rows]).T
