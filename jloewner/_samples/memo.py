"""Remembering values by point, for millions of points of hundreds of coordinates."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Inexact, UInt64

Points = Inexact[np.ndarray, "m n"]
Values = Inexact[np.ndarray, "m ..."]


class Memo:
    """Values keyed by a 64-bit hash of the point, in sorted runs that merge as they grow.

    Among ten million points, the chance of any two sharing a key is 3e-6.
    """

    def __init__(self) -> None:
        self._runs: list[tuple[UInt64[np.ndarray, " m"], Values]] = []

    def __len__(self) -> int:
        return sum(len(keys) for keys, _ in self._runs)

    def get(
        self,
        points: Points,
        compute: Callable[[Points], Values],
        batch_size: int,
        reserve: Callable[[int], None] = lambda count: None,
    ) -> Values:
        """The values at `points`. New ones are reserved, then computed and kept batch by batch."""
        keys, first, inverse = np.unique(_hashed(points), return_index=True, return_inverse=True)
        parts, missing = [], np.arange(len(keys))
        for stored, values in self._runs:
            at = np.minimum(np.searchsorted(stored, keys[missing]), len(stored) - 1)
            found = stored[at] == keys[missing]
            parts.append((missing[found], values[at[found]]))
            missing = missing[~found]
        reserve(len(missing))
        missing = missing[np.argsort(first[missing])]
        for start in range(0, len(missing), batch_size):
            batch = missing[start : start + batch_size]
            parts.append((batch, compute(points[first[batch]])))
            self._store(keys[batch], parts[-1][1])
        places, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        return values[np.argsort(places)[inverse]]

    def _store(self, keys: UInt64[np.ndarray, " m"], values: Values) -> None:
        runs = list(self._runs)
        while runs and len(runs[-1][0]) <= 2 * len(keys):
            keys, values = map(np.concatenate, zip(runs.pop(), (keys, values), strict=True))
        order = np.argsort(keys, kind="stable")
        # One assignment, so that an interrupt cannot leave the runs half merged.
        self._runs = [*runs, (keys[order], values[order])]


def _hashed(points: Points) -> UInt64[np.ndarray, " m"]:
    # Adding zero turns -0.0 into 0.0. The mixing steps are those of splitmix64.
    words = np.ascontiguousarray(points + 0.0).view(np.uint64)
    words += np.arange(1, words.shape[1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    words ^= words >> np.uint64(31)
    return words.sum(axis=1)
