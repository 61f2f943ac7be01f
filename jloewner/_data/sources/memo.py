"""Remembering values by point, for millions of points of hundreds of coordinates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact, Int, UInt64

Points = Inexact[np.ndarray, "m n"]
RawValues = Inexact[np.ndarray, "m ..."]

# Odd, so that multiplying by it loses no bit.
_MIXER = np.uint64(0xD6E8FEB86659FD93)


class Request(NamedTuple):
    """Points by their keys. Only those that turn out to be new need to be written out."""

    keys: UInt64[np.ndarray, " m"]
    points: Callable[[Int[np.ndarray, " count"]], Points]


def listed(points: Points) -> Request:
    keys = _words(points, np.arange(points.shape[1])).sum(axis=1)
    return Request(keys, points.__getitem__)


def among(points: Points, others: Points) -> Bool[np.ndarray, " m"]:
    return np.isin(listed(points).keys, listed(others).keys)


def places_among(points: Points, others: Points) -> Int[np.ndarray, " m"]:
    """Where each point stands among the `others`; their count for one that is not there."""
    keys = listed(others).keys
    order = np.argsort(keys)
    found = np.searchsorted(keys, listed(points).keys, sorter=order).clip(max=len(keys) - 1)
    return np.where(among(points, others), order[found], len(keys))


def first_of_each(keys: UInt64[np.ndarray, " m"]) -> Int[np.ndarray, " distinct"]:
    """Where each distinct key first stands, in ascending order."""
    return np.sort(_distinct(keys)[1])


def crossed(columns: Sequence[np.ndarray]) -> Request:
    """One array per variable, which broadcast. Those of one shape are hashed as one table."""
    shape = np.broadcast_shapes(*{x.shape for x in columns})
    groups = {}
    for at, column in enumerate(columns):
        groups.setdefault(column.shape, []).append(at)
    dtype = np.result_type(*{x.dtype for x in columns})
    keys = np.zeros(shape, np.uint64)
    tables = []
    for own, places in groups.items():
        table = np.array([columns[at] for at in places], dtype).reshape(len(places), -1).T
        keys += _words(table, np.array(places)).sum(axis=1).reshape(own)
        rows = np.broadcast_to(np.arange(len(table)).reshape(own), shape)
        tables.append((table, rows))

    def points(chosen: np.ndarray) -> Points:
        where = np.unravel_index(chosen, shape)
        found = np.empty((len(columns), len(chosen)), dtype)
        for places, (table, rows) in zip(groups.values(), tables, strict=True):
            found[places] = table.T.take(rows[where], axis=1)
        return found.T

    return Request(keys.ravel(), points)


class Memo:
    """Values in the order they came, keyed by a 64-bit hash of the point in sorted runs.

    Among ten million points, the chance of any two sharing a key is 3e-6.
    """

    def __init__(self) -> None:
        self._runs: list[tuple[UInt64[np.ndarray, " m"], Int[np.ndarray, " m"]]] = []
        self._buffer: RawValues = np.empty(0)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def values(self) -> RawValues:
        return self._buffer[: len(self)]

    def get(
        self, points: Points, compute: Callable[[Points], RawValues], batch_size: int
    ) -> RawValues:
        rows = self.rows(listed(points), compute, batch_size)
        return self.values[rows]

    def put(self, keys: UInt64[np.ndarray, " m"], values: RawValues) -> Int[np.ndarray, " m"]:
        """Like `rows`, for values that are at hand. Known keys keep theirs."""
        return self.rows(Request(keys, np.asarray), values.__getitem__, len(keys))

    def find(self, keys: UInt64[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
        """Where `values` has these keys, and -1 for those that it lacks."""
        rows = np.full(len(keys), -1)
        missing = np.arange(len(keys))
        for stored, places in self._runs:
            at = np.minimum(np.searchsorted(stored, keys[missing]), len(stored) - 1)
            found = stored[at] == keys[missing]
            rows[missing[found]] = places[at[found]]
            missing = missing[~found]
        return rows

    def rows(
        self,
        request: Request,
        compute: Callable[[Points], RawValues],
        batch_size: int,
        reserve: Callable[[int], None] = lambda count: None,
    ) -> Int[np.ndarray, " m"]:
        """Where `values` has these points. New ones are reserved, then kept batch by batch."""
        keys, first, inverse = _distinct(request.keys)
        rows = self.find(keys)
        missing = np.flatnonzero(rows < 0)
        reserve(len(missing))
        missing = missing[np.argsort(first[missing])]
        for start in range(0, len(missing), batch_size):
            batch = missing[start : start + batch_size]
            rows[batch] = self._store(keys[batch], compute(request.points(first[batch])))
        return rows[inverse]

    def _store(self, keys: UInt64[np.ndarray, " m"], values: RawValues) -> Int[np.ndarray, " m"]:
        start = len(self)
        end = start + len(values)
        self._append(values)
        rows = np.arange(start, end)
        runs = list(self._runs)
        while runs and len(runs[-1][0]) <= 2 * len(keys):
            older_keys, older_rows = runs.pop()
            keys = np.concatenate([older_keys, keys])
            rows = np.concatenate([older_rows, rows])
        order = np.argsort(keys, kind="stable")
        runs.append((keys[order], rows[order]))
        # One assignment, so that an interrupt cannot leave the runs half merged.
        self._runs, self._count = runs, end
        return np.arange(start, end)

    def _append(self, values: RawValues) -> None:
        """Write behind `self.values`, which does not grow yet."""
        start = len(self)
        end = start + len(values)
        if not start or values.shape[1:] != self._buffer.shape[1:]:
            # A simulator's shape shows at its first success. All before it have failed.
            self._buffer = np.full((start, *values.shape[1:]), np.nan, np.float32)
        dtype = np.result_type(self._buffer, values) if start else values.dtype
        if end > len(self._buffer) or dtype != self._buffer.dtype:
            buffer = np.empty((2 * end, *values.shape[1:]), dtype)
            buffer[:start] = self.values
            self._buffer = buffer
        self._buffer[start:end] = values


def _distinct(keys: UInt64[np.ndarray, " m"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`np.unique` with index and inverse. Its own index takes a far slower, stable sort."""
    distinct, inverse = np.unique(keys, return_inverse=True)
    first = np.full(len(distinct), len(keys))
    np.minimum.at(first, inverse, np.arange(len(keys)))
    return distinct, first, inverse


def _words(points: Points, variables: np.ndarray) -> UInt64[np.ndarray, "m n"]:
    """A word per coordinate of these variables. A point's key is the sum of its words."""
    words = _mixed(np.real(points), 2 * variables + 1)
    if np.iscomplexobj(points):
        # Beside a complex point in one array, a real one must keep its key.
        imaginary = np.imag(points)
        words += np.where(imaginary == 0, np.uint64(0), _mixed(imaginary, 2 * variables + 2))
    return words


def _mixed(numbers: np.ndarray, places: np.ndarray) -> UInt64[np.ndarray, "m n"]:
    # Adding zero turns -0.0 into 0.0.
    words = np.add(numbers, 0.0, dtype=float).view(np.uint64)
    words += places.astype(np.uint64) * _MIXER
    for _ in range(3):
        words *= _MIXER
        words ^= words >> np.uint64(32)
    return words
