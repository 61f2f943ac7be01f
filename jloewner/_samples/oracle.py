"""Evaluating a function or a black box within a budget, once a point."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._kernels.placement import CHUNK_NUMBERS
from .black_box import BlackBox
from .memo import Memo, Points, Values
from .traced import TracedFunction

# A function is compiled for this batch size and 64 times it; requests are cut and padded to them.
_SMALL_BATCH = 256
# The default budgets. They guard the host's memory, and a simulator's time.
_BUDGETS = {"traced": 5_000_000, "black box": 1_000_000}
# What a simulator's sample counts for, against a traced function's.
_COST_OF_SIMULATION = 16


class BudgetSpentError(Exception):
    """A request for samples would go over `max_samples`. None of it was evaluated."""


class Oracle:
    """The distinct points that one fit asks for, counted against its budget."""

    def __init__(
        self, source: Callable[..., Any] | BlackBox, dtypes: Sequence[np.dtype], budget: int | None
    ) -> None:
        self._dtypes = tuple(jax.dtypes.canonicalize_dtype(dtype) for dtype in dtypes)
        if isinstance(source, BlackBox):
            self.traced, self.cost, self._batch_size = None, _COST_OF_SIMULATION, source.batch_size
            self._sample = source._sample
        else:
            self.traced, self.cost = TracedFunction(source, self._dtypes), 1
            self._batch_size, self._sample = 64 * _SMALL_BATCH, self._run_traced
        self.budget = budget or _BUDGETS["traced" if self.traced else "black box"]
        self._has_default_budget = budget is None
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
        # These never reach the host's memory, which the default budget guards.
        self.budget += count * self._has_default_budget
        self.reserve(count)
        self._count_elsewhere += count

    def __call__(self, points: Points) -> Values:
        return self._memo.get(points, self._evaluate_and_keep, self._batch_size, self.reserve)

    def taken(self) -> tuple[Points, Values]:
        """The samples so far: all of them, or an even share once they are very many."""
        points, values = map(np.concatenate, zip(*self._kept, strict=True))
        return points, values

    def _evaluate_and_keep(self, points: Points) -> Values:
        self.on_samples(self.count)
        values = self._sample(points)
        self._keep(points[:: self._keep_every], values[:: self._keep_every])
        if self._kept_numbers > CHUNK_NUMBERS:
            halves = [array[::2] for array in self.taken()]
            self._kept, self._kept_numbers, self._keep_every = [], 0, 2 * self._keep_every
            self._keep(*halves)
        return values

    def _keep(self, points: Points, values: Values) -> None:
        self._kept.append((points.copy(), values.copy()))
        self._kept_numbers += points.size + values.size

    def _run_traced(self, points: Points) -> Values:
        size = self._batch_size if len(points) > self._batch_size // 2 else _SMALL_BATCH
        padded = np.pad(points, [(0, -len(points) % size), (0, 0)], mode="edge")
        batches = padded.reshape(-1, size, points.shape[1]).swapaxes(1, 2)
        results = [_evaluate_batch(self.traced, batch, self._dtypes) for batch in batches]
        return np.concatenate(jax.device_get(results))[: len(points)]


@jax.jit(static_argnums=2)
def _evaluate_batch(function: TracedFunction, points: Array, dtypes: Sequence[np.dtype]) -> Array:
    rows = zip(points, dtypes, strict=True)
    values = function([row if dtype.kind == "c" else row.real for row, dtype in rows])
    return values.T.reshape(-1, *function.output_shape)
