"""Running a simulator that takes many points in one call."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._models.layout import leaves_of, nested
from ..inputs.checks import accepts, flat_outputs, name_of
from .memo import Points
from .runs import Form, Runs

_LABEL = "The simulator's result"


def check_simulator(simulator: Any) -> None:
    if not callable(simulator):
        raise TypeError(f"`simulator` must be callable, got {type(simulator).__name__}.")
    if not accepts(simulator, 1):
        raise TypeError(
            "`simulator` is called with one `(m, n)` array of points, which it does not take. "
            "For a function of one number per variable, write "
            f"`jl.BlackBox.pointwise({name_of(simulator)})`."
        )


class Batches:
    """A tuple or list holds one entry per point, or one array per output.

    Where there are as many points as outputs, only the other batches tell which.
    """

    def __init__(self) -> None:
        self._lists_outputs: bool | None = None

    def run(
        self,
        simulator: Callable[[Points], Any],
        points: Points,
        form: Form,
        keep: Callable[[Runs], None],
    ) -> None:
        """`form` is what earlier runs have shown."""
        if self._would_be_ambiguous(len(points), form):
            keep(self._simulated(simulator, points[:1], form))
            points = points[1:]
        keep(self._simulated(simulator, points, form))

    def _would_be_ambiguous(self, count: int, form: Form) -> bool:
        is_square = any(shape and shape[0] == count for shape in form.shapes.values())
        return self._lists_outputs is None and is_square and count > 1

    def _simulated(self, simulator: Callable[[Points], Any], points: Points, form: Form) -> Runs:
        try:
            # It may work in place.
            return self._as_runs(points, simulator(points.copy()))
        except (TypeError, ValueError) as error:
            if form.shape is None:
                error.add_note(
                    f"`simulator` was given an array of {len(points)} points. For one point per "
                    f"call, write `jl.BlackBox.pointwise({name_of(simulator)})`."
                )
            raise

    def _as_runs(self, points: Points, result: Any) -> Runs:
        count = len(points)
        arrays = {path: self._by_point(leaf, count) for path, leaf in leaves_of(result, _LABEL)}
        result = nested(arrays) if isinstance(result, Mapping) else arrays[()]
        values, layout = flat_outputs(result, 1, _LABEL)
        if values.shape[:1] != (count,):
            raise ValueError(
                f"The simulator returned shape {values.shape} for {count} points; it must return "
                "one row per point."
            )
        # A copy, since it may reuse its buffer.
        return Runs(points, np.array(values), layout)

    def _by_point(self, result: Any, count: int) -> Any:
        is_listed = isinstance(result, list | tuple)
        items = result if is_listed else [result]
        if items and all(map(_is_bare_nan, items)):
            return np.full(count, np.nan, np.float32)
        if not is_listed or not result:
            return result
        is_by_output = all(np.shape(item)[:1] == (count,) for item in result)
        if len(result) != count or not is_by_output:
            self._lists_outputs = is_by_output
        elif self._lists_outputs is None:
            # No batch has told yet.
            self._lists_outputs = isinstance(result, tuple)
        if is_by_output and self._lists_outputs:
            return np.stack(result, axis=1)
        return _with_failures_shaped(result)


def _is_bare_nan(item: Any) -> bool:
    is_number = isinstance(item, float | complex) or getattr(item, "shape", None) == ()
    return is_number and bool(item != item)


def _with_failures_shaped(results: Sequence[Any]) -> list[Any]:
    """Among vectors, one NaN may stand for a failed run."""
    shape = next(np.shape(item) for item in results if not _is_bare_nan(item))
    # In the lowest precision, so that a failure does not hide that of the others.
    failure = np.full(shape, np.nan, np.float32)
    return [failure if _is_bare_nan(item) else item for item in results]
