"""Remembering values by point, for millions of points of hundreds of coordinates."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Inexact, Int, UInt64

Points = Inexact[np.ndarray, "m n"]
Values = Inexact[np.ndarray, "m ..."]


class Memo:
    """Values in the order they came, keyed by a 64-bit hash of the point in sorted runs.

    Among ten million points, the chance of any two sharing a key is 3e-6.
    """

    def __init__(self) -> None:
        self._runs: list[tuple[UInt64[np.ndarray, " m"], Int[np.ndarray, " m"]]] = []
        self._buffer: Values = np.empty(0)

    def __len__(self) -> int:
        return sum(len(keys) for keys, _ in self._runs)

    @property
    def values(self) -> Values:
        return self._buffer[: len(self)]

    def get(self, points: Points, compute: Callable[[Points], Values], batch_size: int) -> Values:
        rows = self.rows(points, compute, batch_size)
        return self.values[rows]

    def rows(
        self,
        points: Points,
        compute: Callable[[Points], Values],
        batch_size: int,
        reserve: Callable[[int], None] = lambda count: None,
    ) -> Int[np.ndarray, " m"]:
        """Where `values` has these points. New ones are reserved, then kept batch by batch."""
        keys, first, inverse = np.unique(_hashed(points), return_index=True, return_inverse=True)
        rows, missing = np.empty(len(keys), int), np.arange(len(keys))
        for stored, places in self._runs:
            at = np.minimum(np.searchsorted(stored, keys[missing]), len(stored) - 1)
            found = stored[at] == keys[missing]
            rows[missing[found]], missing = places[at[found]], missing[~found]
        reserve(len(missing))
        missing = missing[np.argsort(first[missing])]
        for start in range(0, len(missing), batch_size):
            batch = missing[start : start + batch_size]
            rows[batch] = self._store(keys[batch], compute(points[first[batch]]))
        return rows[inverse]

    def _store(self, keys: UInt64[np.ndarray, " m"], values: Values) -> Int[np.ndarray, " m"]:
        start, end = len(self), len(self) + len(keys)
        dtype = np.result_type(self._buffer, values) if start else values.dtype
        if end > len(self._buffer) or dtype != self._buffer.dtype:
            buffer = np.empty((2 * end, *values.shape[1:]), dtype)
            if start:
                buffer[:start] = self.values
            self._buffer = buffer
        self._buffer[start:end] = values
        runs, rows = list(self._runs), np.arange(start, end)
        while runs and len(runs[-1][0]) <= 2 * len(keys):
            keys, rows = map(np.concatenate, zip(runs.pop(), (keys, rows), strict=True))
        order = np.argsort(keys, kind="stable")
        # One assignment, so that an interrupt cannot leave the runs half merged.
        self._runs = [*runs, (keys[order], rows[order])]
        return np.arange(start, end)


def _hashed(points: Points) -> UInt64[np.ndarray, " m"]:
    # Adding zero turns -0.0 into 0.0. The mixing steps are those of splitmix64.
    words = np.ascontiguousarray(points + 0.0).view(np.uint64)
    words += np.arange(1, words.shape[1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    words ^= words >> np.uint64(31)
    return words.sum(axis=1)
