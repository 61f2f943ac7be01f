"""Running a function of plain numbers over a batch of points."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, Future, as_completed
from typing import Any

import numpy as np

from .._kernels.placement import CallerSettings
from .._models.display import abbreviated
from .._models.layout import Path, leaves_of, nested, subscripts
from .checks import name_of, numeric_array, real_if_possible, wants_one_vector
from .memo import Points

_LABEL = "The function's result"
Result = dict[Path, np.ndarray]


class Pointwise:
    """A simulator of batches, made of a function of one point.

    Attributes:
        finished: the latest batch's results by row. They outlive a failure in its middle.
    """

    def __init__(self, function: Callable[..., Any], executor: Executor | None) -> None:
        self.function, self.executor = function, executor
        self.finished: dict[int, Result] = {}
        self._shapes: dict[Path, tuple[int, ...]] | None = None

    def __call__(self, points: Points, on_finished: Callable | None = None) -> Any:
        """`on_finished` takes rows and their results, as soon as their shapes are known."""
        rows = list(zip(*(real_if_possible(x).tolist() for x in points.T * 1.0), strict=True))
        self.finished, unreported = {}, []

        def finish(at: int, outcome: Callable[[], Any]) -> None:
            self._finish(at, rows[at], outcome)
            unreported.append(at)
            if on_finished and self._shapes:
                on_finished(unreported, self.stacked(unreported))
                unreported.clear()

        if self.executor is None:
            for at, row in enumerate(rows):
                finish(at, functools.partial(self.function, *row))
        else:
            # A worker has settings of its own, and no use for the caller's devices.
            call = functools.partial(CallerSettings.now()._replace(mesh=None).call, self.function)
            _run_on(self.executor, call, rows, finish)
        return self.stacked(range(len(rows)))

    def _finish(self, at: int, row: Sequence[complex], outcome: Callable[[], Any]) -> None:
        try:
            self.finished[at] = self._checked(outcome())
        except Exception as error:
            name = name_of(self.function)
            if wants_one_vector(self.function, len(row), error):
                raise TypeError(
                    f"The function `{name}` takes one vector, but is called with one number per "
                    f"variable. Pass `jl.BlackBox.pointwise(lambda *x: {name}(np.array(x)))`."
                ) from error
            error.add_note(
                f"This was in `{name}({abbreviated(row)})`. To have a point left out, return NaN."
            )
            raise

    def _checked(self, output: Any) -> Result:
        """The output's arrays, copied: the function may reuse its buffer. Empty for a bare NaN."""
        if isinstance(output, float | complex) and output != output:
            return {}
        leaves = leaves_of(output, _LABEL)
        result = {path: np.array(numeric_array(x, _LABEL + subscripts(path))) for path, x in leaves}
        shapes = {path: array.shape for path, array in result.items()}
        self._shapes = self._shapes or shapes
        if shapes != self._shapes:
            was, now = _described(self._shapes), _described(shapes)
            raise ValueError(f"{_LABEL} changed from {was} to {now}.")
        return result

    def stacked(self, rows: Iterable[int]) -> Any:
        """These rows of `finished`, as a simulator of batches returns them."""
        results, columns = [self.finished[at] for at in rows], {}
        for path, shape in (self._shapes or {(): ()}).items():
            # In the lowest precision, so that a failure does not hide that of the others.
            failed = np.full(shape, np.nan, np.float32)
            column = [result.get(path, failed) for result in results]
            columns[path] = np.stack(column) if self._shapes else np.stack(column).astype(float)
        return columns[()] if () in columns else nested(columns)

    def __repr__(self) -> str:
        return f"pointwise {self.function!r}"


def _described(shapes: Mapping[Path, tuple[int, ...]]) -> str:
    return abbreviated(f"{subscripts(path)} shape {s}".strip() for path, s in shapes.items())


def _run_on(executor: Executor, call: Callable, rows: Sequence[Any], finish: Callable) -> None:
    futures: dict[Future[Any], int] = {}
    try:
        for at, row in enumerate(rows):
            futures[executor.submit(call, *row)] = at
        for future in as_completed(futures):
            finish(futures.pop(future), future.result)
    except BaseException:
        for future in [future for future in futures if not future.cancel()]:
            if future.done() and future.exception() is None:
                with contextlib.suppress(TypeError, ValueError):
                    finish(futures[future], future.result)
        raise
