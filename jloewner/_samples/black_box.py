"""Simulators that JAX cannot trace."""

import inspect
import operator
from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike

from .._kernels.threads import blas_threads
from .checks import numeric_array
from .memo import Memo, Points, Values


class BlackBox:
    """A simulator for `fit`, called in batches and never twice at one point.

    The box keeps every sample. A fit that was interrupted, or one with a tighter `tol`, pays only
    for new points when it is given the same box. After changing the simulator, make a new box.

    Args:
        simulator: maps an `(m, n)` NumPy array of points to `(m, *output)` values. It marks a
            failed run with NaN.
        batch_size: the most points in one call, and so the most that an interrupt can lose.

    Example:
        >>> import jloewner as jl
        >>> box = jl.BlackBox(lambda x: x[:, 0] / (2 + x[:, 1]))
        >>> model, report = jl.fit(box, bounds=[(0, 1), (0, 1)])
        >>> model.degrees, len(box.points) == report.samples
        ((1, 1), True)
    """

    def __init__(self, simulator: Callable[[Points], ArrayLike], batch_size: int = 1024) -> None:
        if not callable(simulator):
            raise TypeError(f"`simulator` must be callable, got {type(simulator).__name__}.")
        _check_takes_one_array(simulator)
        if operator.index(batch_size) < 1:
            raise ValueError(f"`batch_size` must be at least 1, got {batch_size}.")
        self.simulator, self.batch_size = simulator, batch_size
        self._memo = Memo()
        self._batches: list[tuple[Points, Values]] = []

    @property
    def points(self) -> Points:
        """Every point simulated so far, one a row."""
        return np.concatenate([points for points, _ in self._batches] or [np.empty((0, 0))])

    @property
    def values(self) -> Values:
        """The simulator's results at `points`."""
        return np.concatenate([values for _, values in self._batches] or [np.empty(0)])

    def _sample(self, points: Points) -> Values:
        return self._memo.get(points, self._simulate, self.batch_size)

    def _simulate(self, points: Points) -> Values:
        # Copies both ways: a simulator may work in place, or reuse its output buffer.
        with blas_threads(single=False):
            result = self.simulator(points.copy())
        values = np.array(numeric_array(result, "The simulator's result"))
        output = self._batches[0][1].shape[1:] if self._batches else values.shape[1:]
        if values.shape != (len(points), *output):
            raise ValueError(
                f"The simulator returned shape {values.shape} for {len(points)} points; it must "
                f"return one row a point, shape {(len(points), *output)}."
            )
        self._batches.append((points, values))
        return values

    def __repr__(self) -> str:
        return f"BlackBox({self.simulator!r}, holding {len(self._memo):,} samples)"


def _check_takes_one_array(simulator: Callable[..., object]) -> None:
    try:
        signature = inspect.signature(simulator, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None)
    except TypeError:
        raise TypeError(
            f"`simulator` takes {signature}, but is called with one `(m, n)` array of points. "
            "For a function of one array a variable, pass `lambda points: f(*points.T)`."
        ) from None
