"""Evaluating a JAX function or a black box within a budget, once per point."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..._kernels.arrays import cast, has_x64
from ..._kernels.placement import CHUNK_NUMBERS, doubled, enable_x64, padded_size
from .black_box import BlackBox
from .memo import Memo, Points, RawValues, Request, listed
from .settings import CallerSettings
from .traced import TracedFunction, on_rows

# Float32 may lose half of its digits. A function that changes by more with x64 is another one.
_ROUNDING = 1e-3
# The default budgets. They guard a simulator's time, and the host's memory.
_MOST_RUNS = 1_000_000
_MOST_SAMPLES = 5_000_000
_MOST_NUMBERS = 2**28
# What a simulator's sample counts for, against a JAX function's.
_COST_OF_SIMULATION = 16


class BudgetSpentError(Exception):
    """A request for samples would go over `max_samples`. None of it was evaluated."""


def default_budget(source: Any) -> int:
    return _MOST_RUNS if isinstance(source, BlackBox) else _MOST_SAMPLES


class CompiledFunction:
    """In float32, a twin in float64 takes over if the first points show it to be the same function.

    Args:
        dtypes: those of the variables, in the precision of the user's call.
        x64: the user's setting.
    """

    def __init__(self, function: Callable[..., Any], dtypes: Sequence[np.dtype], x64: bool) -> None:
        doubles = [cast(np.zeros(0, dtype), np.dtype(float)).dtype for dtype in dtypes]
        self.is_short = has_x64() and doubles != list(dtypes)
        self._twin = None
        try:
            with enable_x64(x64 and has_x64()):
                self.traced = TracedFunction(function, dtypes)
        except TypeError:
            if not self.is_short:
                raise
            # It may be written for float64, and only the grid be float32.
            self.traced = TracedFunction(function, doubles)
            self.is_short = False
        if self.is_short and self.traced.has_plain_arithmetic:
            # A float32 carry or kernel does not mix with float64 arguments.
            with contextlib.suppress(TypeError):
                self._twin = TracedFunction(function, doubles)
        self._layout = self.traced.layout
        # One size is compiled, and requests are cut and padded to it.
        numbers = len(dtypes) + 4 * math.prod(self.traced.output_shape)
        self._size = min(1024, padded_size(max(4, CHUNK_NUMBERS // 16 // numbers)))
        self._size = min(self._size, self.traced.program.most_points)
        self.batch_size = max(self._size, CHUNK_NUMBERS // numbers)

    def _sample(self, points: Points, settings: None = None) -> RawValues:
        values = self._run(self.traced, points)
        if self._twin is None:
            return values
        twin = self._twin
        self._twin = None
        precise = self._run(twin, points)
        if precise.shape != values.shape or not _agree(precise, values):
            return values
        self.traced = twin
        self.is_short = False
        return precise

    def _run(self, function: TracedFunction, points: Points) -> RawValues:
        table = np.pad(points.T, [(0, 0), (0, -len(points) % self._size)], "edge")
        blocks = np.split(table, table.shape[1] // self._size, axis=1)
        # All are launched before the first is awaited.
        results = [on_rows(function, block) for block in blocks]
        return np.concatenate(results)[: len(points)].reshape(len(points), *function.output_shape)


def _agree(precise: RawValues, rounded: RawValues) -> bool:
    """Overflow in float32 is rounding too."""
    is_finite = np.isfinite(precise) & np.isfinite(rounded)
    gaps = np.where(is_finite, np.abs(precise - rounded), 0)
    sizes = np.where(is_finite, np.abs(precise), 0)
    return bool((gaps.max(axis=0) <= _ROUNDING * sizes.max(axis=0)).all())


class Sampler:
    """The distinct points that one fit asks for, counted against its budget.

    Attributes:
        free: how many of them, the first, were added to a black box and do not count.
    """

    def __init__(
        self,
        source: CompiledFunction | BlackBox,
        budget: int | None,
        settings: CallerSettings | None,
        on_samples: Callable[[int], None],
    ) -> None:
        self.source = source
        self.budget = budget or default_budget(source)
        self.cost = _COST_OF_SIMULATION if isinstance(source, BlackBox) else 1
        self.free = 0
        self._settings: Any = settings
        self._on_samples = on_samples
        self._has_default_budget = budget is None
        self._memo = Memo()
        self._count_elsewhere = 0
        self._kept: list[tuple[Points, np.ndarray]] = []
        self._kept_numbers = 0
        self._keep_every = 1

    @property
    def affordable(self) -> int:
        return max(0, self.budget + self.free - self.count)

    @property
    def count(self) -> int:
        return len(self._memo) + self._count_elsewhere

    @property
    def traced(self) -> TracedFunction | None:
        """The function, if the fit's own programs can call it."""
        source = self.source
        return None if isinstance(source, BlackBox) or source.is_short else source.traced

    def start_with(self, added: Points) -> None:
        """Take a black box's added runs. They cost none of the budget."""
        self.free = len(added)
        if self.free:
            self(added)

    def keep_back(self, count: int) -> None:
        """Only `beyond_budget` can spend so many of the samples."""
        self.budget -= count

    def has(self, points: Points) -> Bool[np.ndarray, " m"]:
        return self._memo.find(listed(points).keys) >= 0

    def beyond_budget(self, points: Points) -> None:
        """Take samples that were kept back for, or that a black box holds already."""
        self._memo.rows(listed(points), self._evaluate, self.source.batch_size)

    @contextlib.contextmanager
    def limited_to(self, count: float) -> Iterator[None]:
        """Within the block, `self.count` may not pass `count` either."""
        budget = self.budget
        if count - self.free >= budget:
            yield
            return
        self.budget = int(count) - self.free
        try:
            yield
        finally:
            self.budget = budget

    def reserve(self, count: int) -> None:
        if count > self.affordable:
            raise BudgetSpentError

    def spend(self, count: int) -> None:
        """Account for samples that a compiled solver takes by itself."""
        if self._has_default_budget:
            # These never reach the host's memory, which the default budget guards.
            self.budget += count
        self.reserve(count)
        self._count_elsewhere += count

    def unrecorded(self, points: Points) -> RawValues:
        self.spend(len(points))
        self._on_samples(self.count)
        return self.source._sample(points, self._settings)

    def __call__(self, points: Points | Request) -> RawValues:
        request = points if isinstance(points, Request) else listed(points)
        rows = self._memo.rows(request, self._evaluate, self.source.batch_size, self.reserve)
        return self._memo.values[rows]

    def taken(self, choose: Callable[[int], np.ndarray]) -> tuple[Points, RawValues]:
        """Some of the samples so far. Once they are very many, an even share is left to choose."""
        points, rows = self._joined(1)
        chosen = choose(len(rows))
        return points[chosen], doubled(self._memo.values[rows[chosen]])

    def highest(self) -> tuple[Points, RawValues]:
        """For each output, the finite sample of the largest size among those `taken`."""
        points, values = self.taken(np.arange)
        sizes = np.nan_to_num(abs(values), posinf=0).reshape(len(values), -1)
        rows = np.unique(sizes.argmax(axis=0))
        return points[rows], values[rows]

    def _joined(self, step: int) -> tuple[Points, np.ndarray]:
        """The kept points and their rows in the memo, thinned for good to every `step`-th."""
        points, rows = (np.concatenate(parts)[::step] for parts in zip(*self._kept, strict=True))
        self._kept = [(points, rows)]
        self._kept_numbers = points.size
        self._keep_every *= step
        return points, rows

    def _evaluate(self, points: Points) -> RawValues:
        self._on_samples(self.count)
        values = self.source._sample(points, self._settings)
        rows = len(self._memo) + np.arange(len(points))
        is_new_shape = not self.count or values.shape[1:] != self._memo.values.shape[1:]
        if self._has_default_budget and is_new_shape:
            self.budget = min(self.budget, _MOST_NUMBERS // max(1, math.prod(values.shape[1:])))
        self._kept.append((points[:: self._keep_every].copy(), rows[:: self._keep_every]))
        self._kept_numbers += self._kept[-1][0].size
        if self._kept_numbers > CHUNK_NUMBERS:
            self._joined(2)
        return values
