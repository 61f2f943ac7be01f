"""Evaluating a function or a black box within a budget, once per point."""

import collections
import itertools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from .._kernels.placement import CHUNK_NUMBERS
from .._models.layout import Layout
from .axes import Indices
from .black_box import BlackBox
from .compiled import CompiledFunction
from .crossings import Crossings, Slabs
from .memo import Memo, Points, Request, Values, listed
from .traced import TracedFunction

# The default budgets. They guard the host's memory, and a simulator's time.
_BUDGETS = {CompiledFunction: 5_000_000, BlackBox: 1_000_000}
_MOST_NUMBERS = 2**28
# What a simulator's sample counts for, against a traced function's.
_COST_OF_SIMULATION = 16
# No model is held against more of the samples at hand than these.
MOST_REVIEWED = 2**14


class BudgetSpentError(Exception):
    """A request for samples would go over `max_samples`. None of it was evaluated."""


class Oracle:
    """The distinct points that one fit asks for, counted against its budget."""

    def __init__(self, source: CompiledFunction | BlackBox, budget: int | None) -> None:
        self.source, is_box = source, isinstance(source, BlackBox)
        self.cost = _COST_OF_SIMULATION if is_box else 1
        self.budget = budget or _BUDGETS[BlackBox if is_box else CompiledFunction]
        self._has_default_budget = budget is None
        self.on_samples: Callable[[int], None] = lambda count: None
        self._memo = Memo()
        # By variable and places.
        self._fibres: dict[tuple[int, bytes], Crossings] = collections.defaultdict(Crossings)
        self._count_elsewhere = 0
        self._kept: list[tuple[Points, Indices]] = []
        self._kept_numbers, self._keep_every = 0, 1

    @property
    def count(self) -> int:
        return len(self._memo) + self._count_elsewhere

    @property
    def layout(self) -> Layout | None:
        """The structure of the outputs, if they come as a dict."""
        return self.source._layout

    @property
    def traced(self) -> TracedFunction | None:
        """The function, if the fit's own programs can call it."""
        return None if isinstance(self.source, BlackBox) else self.source.in_working_precision

    @property
    def may_repeat(self) -> bool:
        """Whether nothing but the count would show that a point was evaluated again."""
        return not isinstance(self.source, BlackBox) and self.source.is_pure

    def reserve(self, count: int) -> None:
        if self.count + count > self.budget:
            raise BudgetSpentError

    def spend(self, count: int) -> None:
        """Account for samples that a compiled kernel takes by itself."""
        # These never reach the host's memory, which the default budget guards.
        self.budget += count * self._has_default_budget
        self.reserve(count)
        self._count_elsewhere += count

    def __call__(self, points: Points | Request, columns: Indices | None = None) -> Values:
        request = points if isinstance(points, Request) else listed(points)
        rows = self._memo.rows(request, self._evaluate, self.source.batch_size, self.reserve)
        return self.values(rows, columns)

    def along(self, slabs: Slabs) -> Int[np.ndarray, "tails heads"]:
        """The first rows of whole fibres, which are looked up as one. Where two cross, both pay."""
        length, source = len(slabs.places), self.source
        assert isinstance(source, CompiledFunction)
        known = self._fibres[slabs.at, slabs.places.tobytes()]
        tails, heads = known.numbers(slabs)
        distinct = np.sort(np.unique(tails, return_index=True)[1])
        tail, head = np.nonzero(known.starts[tails[distinct]][:, heads] < 0)
        self.reserve(len(head) * length)
        tail, step = distinct[tail], max(1, source.batch_size // length)
        parts = [slice(start, start + step) for start in range(0, len(head), step)]
        bundles = (slabs.bundle(head[part], tail[part]) for part in parts)
        for part, (bundle, values) in zip(parts, source._sample_fibres(bundles), strict=True):
            self.on_samples(self.count)
            rows = self._memo.append(values)
            known.starts[tails[tail[part]], heads[head[part]]] = rows[::length]
            every = max(self._keep_every, 1 + rows[0] // MOST_REVIEWED)
            # A stride in step with the fibres would see the same few places of each.
            every = next(each for each in itertools.count(every) if math.gcd(each, length) == 1)
            self._keep(bundle.points(every), rows[::every])
        return known.starts[tails][:, heads]

    def values(self, rows: Int[np.ndarray, " m"], columns: Indices | None = None) -> Values:
        """Samples by their rows in `taken`: whole, or some `columns` of the flat outputs."""
        values = self._memo.values
        return (
            values[rows]
            if columns is None
            else values.reshape(len(values), -1)[np.ix_(rows, columns)]
        )

    def fibres(
        self, starts: Int[np.ndarray, "*batch"], length: int, columns: Indices | None
    ) -> Values:
        """`values`, of `length` rows from each start. Whole runs are copied far faster."""
        if columns is not None:
            return self.values((starts[..., None] + np.arange(length)).ravel(), columns)
        runs = np.lib.stride_tricks.sliding_window_view(values := self._memo.values, length, 0)
        return np.moveaxis(runs, -1, 1)[starts].reshape(-1, *values.shape[1:])

    def taken(self, since: int = 0) -> tuple[Points, Indices]:
        """The points so far and their rows: all, or an even share once they are very many."""
        since -= self._count_elsewhere
        earlier = sum(rows[-1] < since for _, rows in self._kept[:-1])
        points, rows = map(np.concatenate, zip(*self._kept[earlier:], strict=True))
        self._kept[earlier:] = [(points, rows)]
        start = min(np.searchsorted(rows, since), len(rows) - 1)
        return points[start:], rows[start:]

    def _evaluate(self, points: Points) -> Values:
        self.on_samples(self.count)
        values, rows = self.source._sample(points), len(self._memo) + np.arange(len(points))
        if self._has_default_budget and not self.count:
            self.budget = min(self.budget, _MOST_NUMBERS // max(1, math.prod(values.shape[1:])))
        self._keep(points[:: self._keep_every].copy(), rows[:: self._keep_every])
        return values

    def _keep(self, points: Points, rows: Indices) -> None:
        self._kept.append((points, rows.copy()))
        self._kept_numbers += points.size + rows.size
        if self._kept_numbers > CHUNK_NUMBERS:
            halves = [array[::2].copy() for array in self.taken()]
            self._kept, self._kept_numbers, self._keep_every = [], 0, 2 * self._keep_every
            self._keep(*halves)
