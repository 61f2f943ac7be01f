"""Simulators that JAX cannot trace."""

import contextlib
import operator
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..._kernels.placement import doubled
from ..._kernels.threads import blas_threads
from ..._models.layout import Layout
from ..inputs.checks import flat_outputs, parameter_order
from ..inputs.table import as_dict, check_rows, read_points
from .archive import Archive
from .batches import Batches, check_simulator
from .lock import CopyableLock
from .memo import Points, RawValues, first_of_each, listed
from .pointwise import Pointwise
from .runs import Form, Runs, names_among
from .settings import CallerSettings
from .store import Store
from .writer import Writer

_ADDED = "the runs given to `add`"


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
        simulator: Callable[[Points], Any] | Pointwise,
        batch_size: int = 1024,
        *,
        store: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(simulator, Pointwise):
            check_simulator(simulator)
        if operator.index(batch_size) < 1:
            raise ValueError(f"`batch_size` must be at least 1, got {batch_size}.")
        self.simulator = simulator
        self.batch_size = batch_size
        self._batches = Batches()
        self._turn = CopyableLock()
        self._archive = Archive("The box")
        self._writer: Writer | None = None
        if store is not None:
            self._open(Store(store))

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
        return self._archive.points

    @property
    def values(self) -> Any:
        """The simulator's results at `points`: an array, or a dict of them."""
        return self._archive.values

    def add(self, points: Any, values: Any) -> None:
        """Take runs that were made earlier. Fits use them, and never count them against a budget.

        They replace failed runs at the same points. Where a run has succeeded, a failure is
        ignored and another value is refused.

        Args:
            points: an `(m, n)` array in the simulator's order, or a dict or frame of n columns.
                Their names are matched to those in a fit's `bounds`, whether that comes before or
                after. Without names on either side, columns go by position.
            values: one row per point, or a dict or frame of such. NaN marks a failed run.
        """
        runs = self._read_table(points, values)
        with self._turn:
            if self._writer:
                # Another box may have named the variables in the file.
                stored = self._writer.checked(runs.form, _ADDED)
                if stored.is_ordered:
                    self._archive.expect(stored.variables, _ADDED)
            news = self._archive.news_among(runs, _ADDED)
            if len(news.points):
                self._keep(news, subject=_ADDED)

    def forget_failed(self) -> int:
        """Drop each run with NaN in any output, from the store too, so that it can run again.

        Returns:
            How many were dropped.

        Example:
            >>> import jloewner as jl
            >>> box = jl.BlackBox.pointwise(lambda x: 2 * x)
            >>> box.add([1.0, 3.0], [2.0, float("nan")])
            >>> box.forget_failed(), box.points.tolist()
            (1, [[1.0]])
        """
        with self._turn:
            count = self._archive.forget_failed()
            if self._writer and count:
                self._writer.delete_failed()
            return count

    def _open(self, store: Store) -> None:
        form, log = store.read()
        self._archive = Archive(store.label, form, log)
        self._writer = Writer(store, form)

    def _read_table(self, points: Any, values: Any) -> Runs:
        columns = read_points(points)
        values, layout = flat_outputs(as_dict(values), 1, "`values`")
        check_rows(values.shape, columns)
        names = names_among(columns)
        if names:
            names = parameter_order(self._function, names)
            columns = {name: columns[name] for name in names}
        table = doubled(np.column_stack(list(columns.values())))
        is_finite = np.isfinite(table).all(axis=1)
        if not is_finite.all():
            raise ValueError(f"`points` is not finite in row {is_finite.argmin()}.")
        return Runs(table, np.array(values), layout, are_added=True, names=names)

    @property
    def _function(self) -> Callable[..., Any] | None:
        """The function that takes one argument per variable, if there is one."""
        return self.simulator.function if isinstance(self.simulator, Pointwise) else None

    @property
    def _layout(self) -> Layout | None:
        return self._archive.layout

    @contextlib.contextmanager
    def _fitting(self, variables: Form, argument: str) -> Iterator[None]:
        """Around a fit: check its variables before any run, and write what is left after it."""
        with self._turn:
            if self._writer:
                variables = self._writer.checked(variables, argument).variables
            self._check_parameter_order(variables)
            self._archive.expect(variables, argument)
        try:
            yield
            if self._writer:
                self._writer.describe(self._archive.form)
        except BaseException as error:
            self._attach_to(error)
            raise
        finally:
            if self._writer:
                self._writer.flush()

    def _check_parameter_order(self, variables: Form) -> None:
        if not (variables.names and variables.is_ordered):
            return
        parameters = parameter_order(self._function, variables.names)
        if parameters != variables.names:
            raise ValueError(
                f"{self._archive.holder} has runs of the variables in the order {variables.names}, "
                f"but the function takes {parameters}. Give its parameters that order."
            )

    def _attach_to(self, error: BaseException) -> None:
        """In case the caller kept no name for the box. Runs may yet arrive in an empty one."""
        error.black_box = self  # pyright: ignore[reportAttributeAccessIssue]
        have_failed = self._archive.have_failed
        if len(have_failed):
            error.add_note(
                f"The BlackBox keeps its {len(have_failed):,} samples, and `jl.fit` resumes from "
                "them. It is this exception's `black_box`: `sys.last_value.black_box` at a prompt."
            )
        if have_failed.any():
            error.add_note(
                f"Of these, {have_failed.sum():,} gave NaN. If the cause has passed, call "
                "`box.forget_failed()` to let them run again."
            )

    def _held(self, inputs: int) -> tuple[Points, Bool[np.ndarray, " m"]]:
        """The points, and which of them were added."""
        points, are_added = self._archive.points_and_origins()
        return points.reshape(-1, inputs), are_added

    def _sample(self, points: Points, settings: CallerSettings | None = None) -> RawValues:
        settings = settings or CallerSettings.now()
        points = doubled(points)
        keys = listed(points).keys
        with self._turn:
            if isinstance(self.simulator, Pointwise):
                self.simulator.wait_for(points)
            new = np.flatnonzero(self._archive.find(keys) < 0)
            new = new[first_of_each(keys[new])]
            for start in range(0, len(new), self.batch_size):
                self._simulate(points[new[start : start + self.batch_size]], settings)
                self._archive.end_batch()
            return self._archive.values_at(keys)

    def _simulate(self, points: Points, settings: CallerSettings) -> None:
        with blas_threads(single=False), settings.applied():
            if isinstance(self.simulator, Pointwise):
                self.simulator.run(points, settings, self._keep)
            else:
                self._batches.run(self.simulator, points, self._archive.form, self._keep)

    def _keep(self, runs: Runs, position: int = 0, subject: str = "the simulator's result") -> None:
        self._archive.keep(runs, subject, position)
        if self._writer:
            self._writer.append(runs, self._archive.form)

    def __repr__(self) -> str:
        return f"BlackBox({self.simulator!r}, holding {len(self._archive):,} samples)"
