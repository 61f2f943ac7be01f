"""A user's JAX function, run in batches: as the user calls it, or the same with more digits."""

import collections
import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._kernels.arrays import AnyArray, cast, has_x64
from .._kernels.compat import enable_x64
from .._kernels.placement import CHUNK_NUMBERS
from .._models.layout import Layout
from .crossings import Bundle
from .memo import Points, Values
from .traced import TracedFunction, on_fibres, on_rows

# Float32 may lose half of its digits. A function that changes by more with x64 is another one.
_ROUNDING = 1e-3
# Fibres of at least this many points share one program.
_LEAST_LENGTH = 8
# Batches of fibres that the device holds at once.
_MOST_LAUNCHED = 4


class CompiledFunction:
    """In float32, a twin in float64 takes over if the first points show it to be the same function.

    Args:
        dtypes: those of the variables, in the precision of the user's call.
        x64: the user's setting.
    """

    def __init__(self, function: Callable[..., Any], dtypes: Sequence[np.dtype], x64: bool) -> None:
        doubles = [cast(np.zeros(0, dtype), np.dtype(float)).dtype for dtype in dtypes]
        self._is_short, self._twin = has_x64() and doubles != list(dtypes), None
        try:
            with enable_x64(x64 and has_x64()):
                self._traced = TracedFunction(function, dtypes)
        except TypeError:
            if not self._is_short:
                raise
            # It may be written for float64, and only the grid be float32.
            self._traced, self._is_short = TracedFunction(function, doubles), False
        if self._is_short and self._traced.has_plain_arithmetic:
            # A float32 carry or kernel does not mix with float64 arguments.
            with contextlib.suppress(TypeError):
                self._twin = TracedFunction(function, doubles)
        # Three sizes are compiled, and requests are cut and padded to them. Many outputs are dear.
        outputs = max(1, math.prod(self._traced.output_shape))
        self._small = int(np.clip(2 ** (16 - outputs.bit_length()), 8, 256))
        self.batch_size = min(64 * self._small, max(self._small, CHUNK_NUMBERS // len(dtypes)))

    @property
    def in_working_precision(self) -> TracedFunction | None:
        return None if self._is_short else self._traced

    @property
    def is_pure(self) -> bool:
        return self._traced.program.is_pure

    @property
    def _layout(self) -> Layout | None:
        return self._traced.layout

    def _sample(self, points: Points) -> Values:
        values = self._run(self._traced, points)
        if twin := self._twin:
            self._twin, precise = None, self._run(twin, points)
            if precise.shape == values.shape and _agree(precise, values):
                self._traced, self._is_short, values = twin, False, precise
        return values

    def _sample_fibres(self, bundles: Iterable[Bundle]) -> Iterator[tuple[Bundle, Values]]:
        """Each with its values. The device works on the next few while the host keeps one."""
        launched = collections.deque()
        for bundle in bundles:
            launched.append((bundle, self._launched(bundle)))
            if len(launched) == _MOST_LAUNCHED:
                yield self._awaited(*launched.popleft())
        yield from itertools.starmap(self._awaited, launched)

    def _launched(self, fibres: Bundle) -> AnyArray:
        """At most one batch. A large one is written out on the device."""
        (anchors, at, places), width = fibres, self.batch_size // _LEAST_LENGTH
        if 2 * fibres.size <= self.batch_size or not _LEAST_LENGTH <= len(places) <= width:
            return self._sample(fibres.points())
        table, count = np.empty((len(anchors) + 1, width), anchors.dtype), anchors.shape[1]
        table[:-1, :count], table[:-1, count:] = anchors, anchors[:, -1:]
        table[-1, : len(places)], table[-1, len(places) :] = places, 0
        return on_fibres(self._traced, table, at, len(places), self.batch_size)

    def _awaited(self, fibres: Bundle, values: AnyArray) -> tuple[Bundle, Values]:
        shape = fibres.size, *self._traced.output_shape
        return fibres, np.asarray(values)[: fibres.size].reshape(shape)

    def _run(self, function: TracedFunction, points: Points) -> Values:
        sizes = self.batch_size, min(self.batch_size, 8 * self._small)
        size = next((each for each in sizes if 2 * len(points) > each), self._small)
        batches = [points[start : start + size].T for start in range(0, len(points), size)]
        if (count := batches[-1].shape[1]) < size:
            padded = np.empty((points.shape[1], size), points.dtype)
            padded[:, :count], padded[:, count:] = batches[-1], points[-1:].T
            batches[-1] = padded
        # All are launched before the first is awaited.
        results = [np.asarray(result) for result in [on_rows(function, b) for b in batches]]
        return np.concatenate(results)[: len(points)].reshape(len(points), *function.output_shape)


def _agree(precise: Values, rounded: Values) -> bool:
    """Overflow in float32 is rounding too."""
    is_finite = np.isfinite(precise) & np.isfinite(rounded)
    gaps, sizes = (np.where(is_finite, np.abs(x), 0) for x in (precise - rounded, precise))
    return bool((gaps.max(axis=0) <= _ROUNDING * sizes.max(axis=0)).all())
