"""Simulators that JAX cannot trace."""

import copy
import functools
import operator
import os
import threading
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import Bool

from .._kernels.placement import CallerSettings, doubled
from .._kernels.threads import blas_threads
from .._models.layout import Layout, leaves_of, nested
from .checks import accepts, flat_outputs, name_of
from .memo import Memo, Points, Values
from .pointwise import Pointwise
from .store import Runs, Store
from .table import as_dict, check_rows, read_points

_LABEL = "The simulator's result"
# Apart from the boxes, since a lock cannot be copied or pickled.
_locks: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class BlackBox:
    """A simulator for `fit`, called in batches and never twice at one point.

    The box keeps every sample. A fit that was interrupted, or one with a tighter `tol`, pays only
    for new points when it is given the same box. After changing the simulator, make a new box.
    Threads that share a box take turns.

    Args:
        simulator: maps an `(m, n)` NumPy array of points to `(m, *output)` values, or to a
            dict or tuple of such. It marks a failed run with NaN.
        batch_size: the most points in one call, and so the most that an interrupt can lose.
        store: a file that keeps each finished run. A new box on the same path has them at once.

    Example:
        >>> import jloewner as jl
        >>> box = jl.BlackBox(lambda x: x[:, 0] / (2 + x[:, 1]))
        >>> model, report = jl.fit(box, bounds=[(0, 1), (0, 1)])
        >>> model.degrees, len(box.points) == report.samples
        ((1, 1), True)
    """

    def __init__(
        self,
        simulator: Callable[[Points], Any],
        batch_size: int = 1024,
        *,
        store: str | os.PathLike[str] | None = None,
    ) -> None:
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
        self._batches: dict[int, Runs] = {}
        self._layout: Layout | None = None
        self._lists_outputs: bool | None = None
        self._store = None if store is None else Store(store)
        for runs in self._store.read() if self._store else ():
            self._keep(runs)

    @classmethod
    def pointwise(
        cls,
        f: Callable[..., Any],
        executor: Executor | None = None,
        batch_size: int = 1024,
        *,
        store: str | os.PathLike[str] | None = None,
    ) -> "BlackBox":
        """A box for a plain function, written with `math`, NumPy, SciPy or anything else.

        Args:
            f: called as `f(x1, ..., xn)` with Python numbers, one point per call. It returns a
                number, an array, a tuple or a dict, and NaN for a failed run.
            executor: a `concurrent.futures` executor that runs the calls side by side. It is left
                open. A process pool needs an `f` that can be pickled, and must spawn its workers:
                JAX hangs in a forked one.
            batch_size: the most calls that are submitted at once.
            store: a file that keeps each run as soon as it finishes.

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
        return cls(Pointwise(f, executor), batch_size, store=store)

    @property
    def points(self) -> Points:
        """Every point simulated so far, one per row."""
        batches = [runs.points for runs in self._batches.copy().values()]
        return np.concatenate(batches or [np.empty((0, 0))])[: len(self._memo)]

    @property
    def values(self) -> Any:
        """The simulator's results at `points`: an array, or a dict of them."""
        values = self._memo.values.copy()
        return self._layout.split(values, False) if self._layout else values

    def add(self, points: Any, values: Any) -> None:
        """Take runs that were made earlier. Fits use them, and never count them against a budget.

        Args:
            points: an `(m, n)` array, or a dict or frame of n columns in the variables' order.
            values: one row per point, or a dict or frame of such. NaN marks a failed run.
        """
        columns, (values, layout) = read_points(points), self._flat(as_dict(values), "`values`")
        check_rows(values.shape, columns)
        if not np.isfinite(points := doubled(np.column_stack(list(columns.values())))).all():
            raise ValueError(
                f"`points` is not finite in row {np.isfinite(points).all(1).argmin()}."
            )
        with _locks.setdefault(self, threading.RLock()):
            self._check(runs := Runs(points, values, layout, True), "`points` and `values` have")
            # Nothing is kept unless all of it can be.
            kept = copy.copy(self._memo).put(points, values.__getitem__)
            if len(clashes := np.argwhere(~np.isclose(kept, values, atol=0, equal_nan=True))):
                raise ValueError(f"Row {clashes[0, 0]} of `points` has another value already.")
            if self._store:
                self._store.write(runs)
            self._keep(runs)

    def _held(self, inputs: int) -> tuple[Points, Bool[np.ndarray, " m"]]:
        """The points, which must have so many coordinates, and which of them were added."""
        if len(points := self.points) and points.shape[1] != inputs:
            raise ValueError(f"{self._holder} has runs of {points.shape[1]} inputs, not {inputs}.")
        flags = [np.full(len(x.points), x.are_added) for x in self._batches.copy().values()]
        return points.reshape(-1, inputs), np.concatenate([[], *flags])[: len(points)] > 0

    @property
    def _holder(self) -> str:
        return f"`store` {self._store.path}" if self._store else "The box"

    def _sample(self, points: Points, settings: CallerSettings | None = None) -> Values:
        simulate = functools.partial(self._simulate, settings or CallerSettings.now())
        with _locks.setdefault(self, threading.RLock()):
            return self._memo.get(points, simulate, self.batch_size)

    def _simulate(self, settings: CallerSettings, points: Points) -> Values:
        simulator, store, runs = self.simulator, self._store, None
        is_pointwise = isinstance(simulator, Pointwise)

        try:
            with blas_threads(single=False), settings.applied():
                # It may work in place. It may reuse its output buffer too: the memo copies.
                if isinstance(simulator, Pointwise) and store:
                    result = simulator(
                        points.copy(), lambda at, done: store.write(self._runs(points[at], done))
                    )
                else:
                    result = simulator(points.copy())
            runs = self._runs(points, result)
            if store:
                store.write(runs)
        except BaseException as error:
            if runs:
                self._keep(runs)
            elif isinstance(simulator, Pointwise) and any(simulator.finished.values()):
                rows = sorted(simulator.finished)
                self._keep(self._runs(points[rows], simulator.stacked(rows)))
            elif isinstance(error, TypeError | ValueError) and not (self._batches or is_pointwise):
                error.add_note(
                    f"`simulator` was given an array of {len(points)} points. For one point per "
                    f"call, write `jl.BlackBox.pointwise({name_of(simulator)})`."
                )
            raise
        return self._registered(runs)

    def _runs(self, points: Points, result: Any) -> Runs:
        arrays = {path: self._by_point(x, len(points)) for path, x in leaves_of(result, _LABEL)}
        result = nested(arrays) if isinstance(result, Mapping) else arrays[()]
        values, layout = self._flat(result, _LABEL)
        if values.shape[:1] != (len(points),):
            raise ValueError(
                f"The simulator returned shape {values.shape} for {len(points)} points; it must "
                "return one row per point."
            )
        return self._check(Runs(points, values, layout, False), "the simulator now has")

    def _flat(self, result: Any, label: str) -> tuple[Values, Layout | None]:
        arrays = dict(leaves_of(result, label))
        if self._layout and set(arrays) == {entry.path for entry in self._layout.entries}:
            result = nested({entry.path: arrays[entry.path] for entry in self._layout.entries})
        values, layout = flat_outputs(result, 1, label)
        return np.asarray(values), layout

    def _check(self, runs: Runs, subject: str) -> Runs:
        if self._batches and runs.form != (form := self._batches[0].form):
            raise ValueError(f"{self._holder} has runs of {form}, but {subject} {runs.form}.")
        return runs

    def _keep(self, runs: Runs) -> None:
        def new(rows: np.ndarray) -> Values:
            part = runs._replace(points=runs.points[rows], values=runs.values[rows])
            return self._registered(part)

        self._memo.put(runs.points, new)

    def _registered(self, runs: Runs) -> Values:
        if (layout := runs.layout) and self._layout:
            # An entry is real only if it always was.
            pairs = zip(layout.entries, self._layout.entries, strict=True)
            layout = Layout(tuple(new if old.is_real else old for new, old in pairs))
        self._layout = layout
        self._batches[len(self._memo)] = runs._replace(values=runs.values[:0].copy())
        return runs.values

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
