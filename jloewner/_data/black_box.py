"""Simulators that JAX cannot trace."""

import operator
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._kernels.threads import blas_threads
from .._models.layout import Layout, leaves_of, nested
from .checks import accepts, flat_outputs, name_of
from .memo import Memo, Points, Values
from .pointwise import Pointwise

_LABEL = "The simulator's result"


class BlackBox:
    """A simulator for `fit`, called in batches and never twice at one point.

    The box keeps every sample. A fit that was interrupted, or one with a tighter `tol`, pays only
    for new points when it is given the same box. After changing the simulator, make a new box.

    Args:
        simulator: maps an `(m, n)` NumPy array of points to `(m, *output)` values, or to a
            dict or tuple of such. It marks a failed run with NaN.
        batch_size: the most points in one call, and so the most that an interrupt can lose.

    Example:
        >>> import jloewner as jl
        >>> box = jl.BlackBox(lambda x: x[:, 0] / (2 + x[:, 1]))
        >>> model, report = jl.fit(box, bounds=[(0, 1), (0, 1)])
        >>> model.degrees, len(box.points) == report.samples
        ((1, 1), True)
    """

    def __init__(self, simulator: Callable[[Points], Any], batch_size: int = 1024) -> None:
        if not callable(simulator):
            raise TypeError(f"`simulator` must be callable, got {type(simulator).__name__}.")
        if not accepts(simulator, 1):
            raise TypeError(
                "`simulator` is called with one `(m, n)` array of points, which it does not take. "
                "For a function of one number per variable, write "
                f"`jl.BlackBox.pointwise({name_of(simulator)})`."
            )
        if operator.index(batch_size) < 1:
            raise ValueError(f"`batch_size` must be at least 1, got {batch_size}.")
        self.simulator, self.batch_size = simulator, batch_size
        self._memo = Memo()
        # By first row, so that one whose values an interrupt cut off is written over.
        self._batches: dict[int, Points] = {}
        self._layout: Layout | None = None
        self._lists_outputs: bool | None = None

    @classmethod
    def pointwise(
        cls, f: Callable[..., Any], executor: Executor | None = None, batch_size: int = 1024
    ) -> "BlackBox":
        """A box for a plain function, written with `math`, NumPy, SciPy or anything else.

        Args:
            f: called as `f(x1, ..., xn)` with Python numbers, one point per call. It returns a
                number, an array, a tuple or a dict, and NaN for a failed run.
            executor: a `concurrent.futures` executor that runs the calls side by side. It is left
                open. A process pool needs an `f` that can be pickled.
            batch_size: the most calls that are submitted at once.

        Example:
            >>> import math
            >>> import jloewner as jl
            >>> box = jl.BlackBox.pointwise(lambda x, y: math.exp(-x) / (1 + y))
            >>> model, report = jl.fit(box, bounds=[(0, 1), (0, 1)], tol=1e-5)
            >>> round(float(model(0.0, 1.0)), 4)
            0.5
        """
        if not callable(f):
            raise TypeError(f"`f` must be callable, got {type(f).__name__}.")
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise TypeError(f"`executor` must be like `ThreadPoolExecutor(8)`, got {executor!r}.")
        return cls(Pointwise(f, executor), batch_size)

    @property
    def points(self) -> Points:
        """Every point simulated so far, one per row."""
        return np.concatenate([*self._batches.values()] or [np.empty((0, 0))])[: len(self._memo)]

    @property
    def values(self) -> Any:
        """The simulator's results at `points`: an array, or a dict of them."""
        values = self._memo.values.copy()
        return self._layout.split(values, False) if self._layout else values

    def _sample(self, points: Points) -> Values:
        return self._memo.get(points, self._simulate, self.batch_size)

    def _simulate(self, points: Points) -> Values:
        try:
            # A simulator may work in place. It may reuse its output buffer too: the memo copies.
            with blas_threads(single=False):
                result = self.simulator(points.copy())
        except BaseException as error:
            if isinstance(self.simulator, Pointwise):
                if any(self.simulator.finished.values()):
                    rows, done = sorted(self.simulator.finished), self.simulator.stacked()
                    self._memo.get(points[rows], lambda new: self._recorded(new, done), len(rows))
            elif isinstance(error, TypeError | ValueError) and not self._batches:
                error.add_note(
                    f"`simulator` was given an array of {len(points)} points. For one point per "
                    f"call, write `jl.BlackBox.pointwise({name_of(self.simulator)})`."
                )
            raise
        return self._recorded(points, result)

    def _recorded(self, points: Points, result: Any) -> Values:
        arrays = {path: self._by_point(x, len(points)) for path, x in leaves_of(result, _LABEL)}
        if self._layout and set(arrays) == {entry.path for entry in self._layout.entries}:
            arrays = {entry.path: arrays[entry.path] for entry in self._layout.entries}
        result = nested(arrays) if isinstance(result, Mapping) else arrays[()]
        values, layout = flat_outputs(result, 1, _LABEL)
        if self._batches and str(layout) != str(self._layout):
            was, now = (each or "an array" for each in (self._layout, layout))
            raise ValueError(f"{_LABEL} changed from {was} to {now}.")
        output = self._memo.values.shape[1:] if self._batches else values.shape[1:]
        if values.shape != (len(points), *output):
            raise ValueError(
                f"The simulator returned shape {values.shape} for {len(points)} points; it must "
                f"return one row per point, shape {(len(points), *output)}."
            )
        if layout and self._layout:
            # An entry is real only if it always was.
            pairs = zip(layout.entries, self._layout.entries, strict=True)
            layout = Layout(tuple(new if old.is_real else old for new, old in pairs))
        self._layout = layout
        self._batches[len(self._memo)] = points
        return np.asarray(values)

    def _by_point(self, result: Any, count: int) -> Any:
        """A tuple or list holds one entry per point, or one array per output."""
        if not isinstance(result, list | tuple):
            return result
        is_by_output = bool(result) and all(np.shape(item)[:1] == (count,) for item in result)
        if len(result) != count or not is_by_output:
            self._lists_outputs = is_by_output
        elif self._lists_outputs is None:
            # The first batch is square, so its shape does not tell.
            self._lists_outputs = isinstance(result, tuple)
        return np.stack(result, axis=1) if is_by_output and self._lists_outputs else result

    def __repr__(self) -> str:
        return f"BlackBox({self.simulator!r}, holding {len(self._memo):,} samples)"
