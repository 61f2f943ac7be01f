"""`fit`: from samples or a function to a validated model."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from .._data.inputs.checks import is_traced
from .._data.inputs.problem import Problem, make_problem
from .._data.samples.axis import make_axis
from .._data.samples.base import POOL, Rows, Samples
from .._data.samples.box import Box
from .._data.samples.grid import ArrayGrid, FunctionGrid, Grid, TooManyMissingError
from .._data.sources.black_box import BlackBox
from .._data.sources.sampler import BudgetSpentError, CompiledFunction, Sampler
from .._kernels.arrays import cast, rms
from .._kernels.placement import CHUNK_NUMBERS, beside, enable_x64, has_float64, padded_size
from .._kernels.threads import blas_threads
from .._kernels.warnings import FitWarning
from .._models import trial
from .._models.meshes import automatic_mesh, outside_any_mesh
from .._systems.passivity import port_count
from . import cleaning, grids, shrinking
from . import options as checks
from .options import Options, PerVariable, checked_count, checked_degrees, checked_sizes
from .report import Progress, Result, progress_bar
from .result import conclude
from .scattered import (
    MOST_SCATTERED,
    early_budget,
    first_batch,
    grid_budget,
    held_runs,
    scattered,
    table_rows,
)
from .search import Candidate, Search
from .stable import check_physics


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
        max_samples=None if max_samples is None else checked_count(max_samples, "`max_samples`", 2),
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
        check_physics(search := _within_size(_cleaned(_first_search(problem, options, bar))))
        if isinstance(samples := search.samples, Grid) and search.best and len(samples.left_out):
            samples.gap_errors.append(cleaning.error_at_gaps(samples, search.best.model))
        result, messages = conclude(search, problem)
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _first_search(problem: Problem, options: Options, progress: Progress) -> Search:
    """Within bounds, a black box's added runs or a few new ones may be enough."""
    if not problem.is_function:
        return _main_search(problem, options, None, progress)
    sampler, early = _sampler(problem, options, progress), None
    held = held_runs(sampler, problem, options)
    if problem.has_bounds and (few := early_budget(options, sampler.free)):
        fewer = dataclasses.replace(options, max_samples=few)
        budget, sampler.budget = sampler.budget, few
        early = _searched(_first_samples(problem, fewer, sampler), fewer, progress)
        sampler.budget = budget
        if early.is_done:
            return early
    sampler.held = held
    search = _main_search(problem, options, sampler, progress)
    return early if early and sampler.free and early.error < search.error else search


def _main_search(
    problem: Problem, options: Options, sampler: Sampler | None, progress: Progress
) -> Search:
    """Samples that dwarf the others lie at a pole if the model has one there; else at a peak."""
    with contextlib.suppress(TooManyMissingError):
        search = _searched(_first_samples(problem, options, sampler), options, progress)
        if not search.best or search.samples.has_poles_of(search.best.model, search.error):
            return search
    options = dataclasses.replace(options, has_poles=False)
    return _searched(_first_samples(problem, options, sampler), options, progress)


def _searched(samples: Samples, options: Options, progress: Progress) -> Search:
    """Solve, estimate the error, and grow or stop, as suits the kind of samples."""
    _check_samples(samples, options)
    search = Search(samples, options, progress)
    try:
        if isinstance(samples, Grid):
            samples.fill = cleaning.fill_gaps
            (grids.within_bounds if samples.box else grids.on_grid)(search, samples)  # pyright: ignore[reportArgumentType]
    except BudgetSpentError:
        search.is_cut_short = True
    scattered(search)
    if search.error > 0.5:
        _constant(search)
    with contextlib.suppress(BudgetSpentError):
        shrinking.down_to_tol(search)
    return search


def _within_size(search: Search) -> Search:
    """Round the model down to `max_size`, and search again at lower degrees while that gains."""
    samples, options = search.samples, search.options
    most = (options.max_size or 0) - samples.offset.size * bool(samples.offset.any())
    if not options.max_size or not search.best or search.best.model.size <= most:
        return search
    small, before = Search(samples, options, search.progress), math.inf
    small.noise, small.is_too_large = search.noise, True
    while search.best:
        degrees, size = np.array(search.best.model.degrees), search.best.model.size
        if candidate := shrinking.down_to_size(search, most):
            error = small.submit(candidate)
            if size <= most or small.is_done or error > 2 * before:
                break
            before = min(before, error)
        if not degrees.any():
            break
        share = 3 / 4 if candidate else (most / size) ** (1 / np.count_nonzero(degrees))
        lower = np.maximum(((degrees + 1) * share - 1).astype(int), np.minimum(degrees, 1))
        lower = lower.clip(max=degrees.max() - 1)
        fewer = dataclasses.replace(options, max_degrees=tuple(lower.tolist()))
        search = _searched(search.samples, fewer, search.progress)
    if not small.best:
        _constant(small)
    return small


def _constant(search: Search) -> None:
    """The last resort, if no model is closer to the samples than their mean is."""
    points, values = search.samples.at_hand()
    mean, ones = np.nanmean(values, axis=0)[None, None], [np.ones((1, 1, 1))] * len(points)
    model = trial.train([np.real(x[:1]) + 0 * x[:1] for x in points], ones, [*ones[1:], mean])
    if len(shape := (1,) * len(points)) <= 4 and search.options.weights != "tensor-train":
        model = trial.dense(model.nodes, np.ones(shape), mean.reshape(*shape, -1))
    own, errors = search.samples.errors(mean[0], values, points), np.full(1, np.inf)
    if search.best:
        errors = search.samples.errors(trial.values_at(search.best.model, points), values, points)
    if not rms(errors) < rms(own):
        search.submit(Candidate(model, "constant", "separable", lambda _: own.max() / 2, True))


def _cleaned(search: Search) -> Search:
    """A second search, if there are outliers, or outputs that are only noise."""
    if isinstance(grid := search.samples, Rows) and len(
        suspects := cleaning.outlying_rows(search, grid)
    ):
        other = _searched(grid.without(suspects), search.options, search.progress)
        return other if cleaning.are_outliers(other, grid, suspects) else search
    # A node of little weight can meet an outlier, so a small grid is checked whatever its error.
    if not isinstance(grid, Grid) or (search.error**2 < search.epsilon and grid.count > 16 * POOL):
        return search
    is_white, means = np.zeros(1, bool), 0
    if grid.outputs > 1 and search.error > 0.1:
        with contextlib.suppress(BudgetSpentError):
            is_white, means = cleaning.white_outputs(grid)
    if is_white.any() and not is_white.all():
        grid = grid.on(grid.axes)
        grid.muted = np.where(is_white, means, np.nan)
    elif isinstance(grid, ArrayGrid) and len(
        outliers := cleaning.isolated_outliers(grid, search.error)
    ):
        grid = grid.without(outliers)
    else:
        return search
    return _searched(grid, search.options, search.progress)


def _sampler(problem: Problem, options: Options, progress: Progress) -> Sampler:
    if not isinstance(source := problem.source, BlackBox):
        dtypes = [cast(axis[:0], options.precision).dtype for axis in problem.axes]
        source = CompiledFunction(source, dtypes, problem.has_x64)
    budget = (problem.has_bounds and grid_budget(options)) or options.max_samples
    sampler = Sampler(source, budget, problem.settings)
    sampler.on_samples = progress.on_samples
    return sampler


def _first_samples(problem: Problem, options: Options, sampler: Sampler | None) -> Samples:
    source, axes, conjugate = problem.source, problem.axes, options.conjugate
    if problem.has_rows:
        if option := options.for_grids or ("max_samples" if options.max_samples else None):
            raise ValueError(f"`{option}` applies to a grid or to `bounds`, not to `points`.")
        return table_rows(source, axes, (len(axes[0]),), options)
    if not sampler:
        try:
            grid = ArrayGrid(source, axes, options)
        except TooManyMissingError:
            if options.for_grids or math.prod(map(len, axes)) > CHUNK_NUMBERS:
                raise
            columns = [column.ravel() for column in np.meshgrid(*axes, indexing="ij")]
            values = np.reshape(source, (-1, *source.shape[len(axes) :]))
            rows = table_rows(values, columns, source.shape[: len(axes)], options)
            rows.notices += (
                f"The grid has {len(rows.left_out):,} holes in {len(values):,} points, too many to "
                "fill, so the rest were fitted as scattered samples.",
            )
            return rows
        grid.check_repeats(options.names)
        return grid
    box = Box(problem.bounds, options.precision) if problem.has_bounds else None
    if box and grid_budget(options) == 0:
        return first_batch(sampler, box, options)
    if box:
        # The first grid leaves the budget room for sixteen fibres of each variable.
        cells = int(np.clip(padded_size(sampler.budget // (32 * len(axes)) + 1), 2, 16))
        counts = (max(cells, padded_size(options.least_points(at))) for at in range(len(axes)))
        axes = [box.points(at, np.linspace(0, 1, count + 1)) for at, count in enumerate(counts)]
    axes = [make_axis(points, conjugate and at == 0) for at, points in enumerate(axes)]
    try:
        return FunctionGrid(sampler, axes, box, options)
    except TooManyMissingError:
        if not box or options.for_grids or (options.max_samples or math.inf) > MOST_SCATTERED:
            raise
        return first_batch(sampler, box, options)


def _check_samples(samples: Samples, options: Options) -> None:
    if not samples.sampler and (options.max_samples or math.inf) < samples.count:
        raise ValueError(
            f"`max_samples` is {options.max_samples:,}, but `values` holds {samples.count:,} "
            "samples, and all are used. It limits the calls to a function; pass fewer values."
        )
    for at, degree in enumerate(options.degrees or ()):
        if isinstance(samples, Grid):
            length, least = samples.shape[at], options.least_points(at)
        else:
            length, least = len(np.unique(samples.at_hand()[0][at])), degree + 1
        if length < least:
            raise ValueError(
                f"Too few points: variable {options.names[at]} has {length}, but degree {degree} "
                f"in `degrees` needs at least {least}."
            )
    if (options.max_size or math.inf) < (least := 3 * len(options.names) + 2 * samples.outputs):
        raise ValueError(f"`max_size` is {options.max_size:,}, but a constant may take {least:,}.")
    if options.passive:
        port_count(samples.output_shape, "`values`")
    limits = np.finfo(options.precision)
    for size in samples.scale * samples.peak + np.abs(samples.offset):
        if limits.bits < 64 and not limits.tiny / limits.eps < size < limits.max * limits.eps**0.5:
            raise ValueError(
                f"The values are of size {size:.0e}, beyond what a float32 model can hold. "
                f"{checks.more_precision()}, or rescale them."
            )


def _keeping_runs(problem: Problem) -> contextlib.AbstractContextManager[None]:
    if not isinstance(problem.source, BlackBox):
        return contextlib.nullcontext()
    argument = "`bounds`" if problem.has_bounds else "`grid`"
    return problem.source._fitting(problem.variables, argument)
