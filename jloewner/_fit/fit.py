"""`fit`: from samples or a function to a validated model."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from .._data.inputs.checks import is_traced
from .._data.inputs.problem import Problem, make_problem
from .._data.sources.black_box import BlackBox
from .._data.sources.sampler import default_budget
from .._kernels.placement import beside, enable_x64, has_float64
from .._kernels.threads import blas_threads
from .._kernels.warnings import FitWarning
from .._models.meshes import automatic_mesh, outside_any_mesh
from . import options as checks
from .options import Options, PerVariable, checked_count, checked_degrees, checked_sizes
from .report import Result, progress_bar
from .restarts import best_search
from .result import conclude


def fit(
    values: ArrayLike | Callable[..., Any] | BlackBox,
    grid: PerVariable | None = None,
    *,
    points: Any = None,
    bounds: PerVariable | None = None,
    tol: float | None = None,
    degrees: Sequence[int] | int | None = None,
    max_degrees: Sequence[int] | int | None = None,
    max_samples: int | None = None,
    max_size: int | None = None,
    algorithm: str = "auto",
    weights: str = "auto",
    conjugate: bool = False,
    stable: bool = False,
    passive: bool = False,
    relative_to: str | ArrayLike = "peak",
    names: Iterable[str] | None = None,
    seed: int = 0,
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Fit a rational surrogate, choosing its nodes, degrees and weights.

    Args:
        values: samples shaped like the grid and then the output, a dict of such, xarray data, a
            function of one scalar per variable written in `jax.numpy`, or a `BlackBox`.
        grid: one 1-D array per variable, real or complex, in any order; a dict also names them.
        points: for scattered samples, an `(m, n)` array, or a dict or frame of n columns.
        bounds: for a function, `(low, high)` per variable in place of a grid.
        tol: return the smallest model found with at most this relative error. Without it, the
            most accurate one that the data support.
        degrees: the model's degrees. If the data support less, the surplus nodes are unused.
        max_degrees: upper limits on the degrees.
        max_samples: the most points at which to evaluate a function. By default 5 million, or
            1 million for a black box.
        max_size: the most numbers that the model may store, as `model.size` counts them.
        algorithm: `"direct"` (degrees from ranks), `"adaptive"` (greedy nodes) or `"auto"`.
        weights: `"decoupled"`, `"full"`, `"separable"`, `"tensor-train"` or `"auto"`.
        conjugate: treat the data as a real system's response: complete them at the conjugates of
            the first variable, and keep that symmetry exactly.
        stable: also keep it proper, and its poles in the left half-plane, over the whole box.
        passive: also keep S-parameters' singular values at or below 1, at every frequency.
        relative_to: the size that errors are measured against, and so the samples' weight: each
            output's `"peak"`, each sample's `"value"`, or an array that broadcasts against them.
        names: the variables' names, for keyword calls, messages and plots.
        seed: for the random fibres and validation points.
        progress: show a bar. By default only on long fits, in a terminal or a notebook.
        mesh: devices to split the fibres and the model over.

    Returns:
        `(model, report)`. A `FitWarning` is raised if the model misses `tol`, or without one is off
        by over 1% of the samples' largest distance from their mean; and if samples were left out.

    Example:
        >>> import numpy as np
        >>> import jloewner as jl
        >>> x, y = np.linspace(0, 1, 12), np.linspace(1, 2, 9)
        >>> model, report = jl.fit(x[:, None] ** 2 / (x[:, None] + y), [x, y])
        >>> model.degrees, report.converged, round(float(model(0.5, 1.5)), 5)
        ((2, 1), True, 0.125)
    """
    problem = make_problem(values, grid, bounds, names, points)
    if any(map(is_traced, (problem.source, *problem.axes))):
        raise TypeError("`jl.fit` cannot be traced. Use `jl.approximate` or `jl.interpolate`.")
    with beside(problem.source):
        precision = problem.precision
    options = Options(
        names=problem.names,
        precision=precision,
        tol=None if tol is None else float(tol),
        degrees=checked_degrees(degrees, "degrees", problem.names),
        max_degrees=checked_degrees(max_degrees, "max_degrees", problem.names),
        max_samples=_checked_budget(max_samples, problem),
        max_size=None if max_size is None else checked_count(max_size, "`max_size`", 1),
        algorithm=algorithm,
        weights=weights,
        conjugate=bool(conjugate or stable or passive),
        stable=bool(stable or passive),
        passive=bool(passive),
        relative_to=checked_sizes(relative_to),
        seed=checked_count(seed, "`seed`", 0),
        mesh=None if mesh is None else automatic_mesh(mesh),
        has_poles=not problem.has_bounds,
    )
    if options.stable:
        checks.check_stable(options, problem.axes)
    if options.conjugate:
        checks.check_conjugate(problem)
    checks.check_resolution(problem, precision)
    with (
        beside(problem.source),
        enable_x64(has_float64()),
        # Candidates with a pole on a sample are expected: they give NaN, and lose.
        np.errstate(all="ignore"),
        blas_threads(single=True),
        outside_any_mesh(),
        progress_bar(progress) as bar,
        _keeping_runs(problem),
    ):
        search = best_search(problem, options, bar)
        result, messages = conclude(search, problem)
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _checked_budget(max_samples: Any, problem: Problem) -> int | None:
    """None for the default, whether it was stated or not."""
    if max_samples is None:
        return None
    budget = checked_count(max_samples, "`max_samples`", 2)
    return None if budget == default_budget(problem.source) else budget


def _keeping_runs(problem: Problem) -> contextlib.AbstractContextManager[None]:
    if not isinstance(problem.source, BlackBox):
        return contextlib.nullcontext()
    argument = "`bounds`" if problem.has_bounds else "`grid`"
    return problem.source._fitting(problem.variables, argument)
