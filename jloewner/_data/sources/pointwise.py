"""Running a function of plain numbers over a batch of points."""

import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import Inexact

from ..._models.display import abbreviated
from ..._models.layout import joined, leaves_of, subscripts
from ..inputs.checks import name_of, numeric_array, real_if_possible, wants_one_vector
from .memo import Points
from .pool import Pool
from .runs import Runs
from .settings import CallerSettings

_LABEL = "The function's result"


class Pointwise:
    """A function of one point, and the executor that runs it."""

    def __init__(self, function: Callable[..., Any], executor: Executor | None) -> None:
        self.function = function
        self._pool = None if executor is None else Pool(executor)

    def run(
        self, points: Points, settings: CallerSettings, keep: Callable[[Runs, int], None]
    ) -> None:
        """`keep` gets each run as it finishes, and its row of `points`.

        With an executor it is called from other threads, and also after this has raised.
        """
        rows = _as_arguments(points)

        def finish(at: int, outcome: Callable[[], Any]) -> None:
            keep(self._finished(points[at], rows[at], outcome), at)

        if self._pool is None:
            for at, row in enumerate(rows):
                finish(at, functools.partial(self.function, *row))
            return
        # A worker has settings of its own, and no use for the caller's devices.
        call = functools.partial(settings._replace(mesh=None).call, self.function)
        self._pool.run(call, rows, finish)

    def wait_for(self, points: Points) -> None:
        """Let the runs at these points end that a fit left under way when it raised."""
        if self._pool and self._pool.is_busy:
            self._pool.wait_for(_as_arguments(points))

    def _finished(
        self, point: Inexact[np.ndarray, " n"], row: Sequence[complex], outcome: Callable[[], Any]
    ) -> Runs:
        try:
            return _one_run(point, outcome())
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

    def __repr__(self) -> str:
        return f"pointwise {self.function!r}"


def _as_arguments(points: Points) -> list[tuple[complex, ...]]:
    columns = (real_if_possible(column).tolist() for column in points.T)
    return list(zip(*columns, strict=True))


def _one_run(point: Inexact[np.ndarray, " n"], result: Any) -> Runs:
    """Each array is copied to the host, since the function may reuse its buffer.

    `flat_outputs` would join a dict's JAX arrays in JAX, in this thread's precision.
    """
    arrays = {
        path: np.array(numeric_array(leaf, _LABEL + subscripts(path)))[None]
        for path, leaf in leaves_of(result, _LABEL)
    }
    if not isinstance(result, Mapping):
        return Runs(point[None], arrays[()])
    values, layout = joined(arrays, 1, _LABEL)
    return Runs(point[None], values, layout)
