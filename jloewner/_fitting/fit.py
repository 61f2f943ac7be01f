"""`fit`: from samples or a function to a validated model."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from .._kernels.threads import blas_threads
from .._kernels.warnings import FitWarning
from .._models.base import Model
from .._models.display import abbreviated
from .._models.forms import DenseModel
from .._models.meshes import automatic_mesh, outside_any_mesh
from .._models.sharded import shard
from .._samples.black_box import BlackBox
from .._samples.function import FunctionSamples
from .._samples.oracle import BudgetSpentError
from .options import Options, checked_count, checked_degrees
from .policy import offer_constant, try_candidates
from .problem import Problem, make_problem, make_validator
from .progress import Progress, progress_bar
from .refinement import fit_within
from .renode import conjugate_symmetric, raised_to
from .report import ACCEPTABLE_ERROR, Report, Result, Status
from .search import Search

PerVariable = Sequence[Any] | Mapping[str, Any]


def fit(
    values: ArrayLike | Callable[..., Any] | BlackBox,
    grid: PerVariable | None = None,
    *,
    bounds: PerVariable | None = None,
    tol: float | None = None,
    degrees: Sequence[int] | int | None = None,
    max_degrees: Sequence[int] | int | None = None,
    max_samples: int | None = None,
    algorithm: str = "auto",
    weights: str = "auto",
    conjugate: bool = False,
    names: Iterable[str] | None = None,
    seed: int = 0,
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Fit a rational surrogate, choosing its nodes, degrees and weights.

    Args:
        values: samples shaped like the grid and then the output, an xarray DataArray, a function
            of one scalar a variable written in `jax.numpy`, or a `BlackBox`.
        grid: one 1-D array a variable, real or complex, in any order; a dict also names them.
        bounds: for a function, `(low, high)` a variable in place of a grid.
        tol: return the smallest model found with at most this relative error. Without it, the
            most accurate one that the data support.
        degrees: the model's degrees. If the data support less, the surplus is left idle.
        max_degrees: upper limits on the degrees.
        max_samples: the most points at which to evaluate a function. By default 5 million, or
            1 million for a black box.
        algorithm: `"direct"` (degrees from ranks), `"adaptive"` (greedy nodes) or `"auto"`.
        weights: `"decoupled"`, `"full"`, `"separable"`, `"tensor-train"` or `"auto"`.
        conjugate: treat the data as a real system's response: complete them at the conjugates of
            the first variable, and keep that symmetry exactly.
        names: the variables' names, for keyword calls, messages and plots.
        seed: for the random fibres and validation points.
        progress: show a bar. By default only on long fits, in a terminal or a notebook.
        mesh: devices to split the fibres and the model over.

    Returns:
        `(model, report)`. A `FitWarning` is raised if the model misses `tol`, or without one has
        an error above 1e-2, and if samples were left out.

    Example:
        >>> import numpy as np
        >>> import jloewner as jl
        >>> x, y = np.linspace(0, 1, 12), np.linspace(1, 2, 9)
        >>> model, report = jl.fit(x[:, None] ** 2 / (x[:, None] + y), [x, y])
        >>> model.degrees, report.converged, round(float(model(0.5, 1.5)), 5)
        ((2, 1), True, 0.125)
    """
    problem = make_problem(values, grid, bounds, names)
    options = Options(
        names=problem.names,
        precision=problem.precision,
        tol=None if tol is None else float(tol),
        degrees=checked_degrees(degrees, "degrees", problem.names),
        max_degrees=checked_degrees(max_degrees, "max_degrees", problem.names),
        max_samples=None if max_samples is None else checked_count(max_samples, "`max_samples`", 2),
        algorithm=algorithm,
        weights=weights,
        conjugate=bool(conjugate),
        seed=checked_count(seed, "`seed`", 0),
        mesh=None if mesh is None else automatic_mesh(mesh),
    )
    with (
        _double_precision(),
        blas_threads(single=True),
        outside_any_mesh(),
        progress_bar(progress) as bar,
        _keeping_samples(values),
    ):
        search = _run_search(problem, options, bar)
        model, report = _conclude(search)
    if missing := search.samples.missing:
        message = f"{missing} NaN, infinite or on-pole samples were left out of the fit."
        warnings.warn(message, FitWarning, stacklevel=2)
    if problem.is_function and not problem.has_bounds and set(search.samples.shape) == {2}:
        message = "`grid` has 2 points a variable, so nothing checks the model between them."
        warnings.warn(f"{message} For ranges, pass `bounds=`.", FitWarning, stacklevel=2)
    if not report.converged:
        warnings.warn(_shortfall(search, report), FitWarning, stacklevel=2)
    return Result(model, report)


def _shortfall(search: Search, report: Report) -> str:
    tol = search.options.tol
    limit = f"`tol`, {tol:.1e}" if tol else f"{ACCEPTABLE_ERROR:.0e}"
    message = f"The model's error, {report.error:.1e}, is above {limit}. {report.status.message}"
    variables = zip(report.names, search.samples.shape, search.profiles, strict=False)
    short = [f"{name} ({m} points)" for name, m, p in variables if m > 2 and not p.resolved]
    if short and not search.validator.off_grid:
        message += f" Too few samples to show the degree: {abbreviated(short)}."
    return message


@contextlib.contextmanager
def _double_precision() -> Iterator[None]:
    # Candidates with a pole on a sample are expected: they give NaN, and lose.
    with jax.enable_x64(jax.default_backend() != "tpu"), np.errstate(all="ignore"):
        yield


@contextlib.contextmanager
def _keeping_samples(source: Any) -> Iterator[None]:
    """Hand the box out with an interrupt or a crash, in case the caller kept no name for it."""
    try:
        yield
    except BaseException as error:
        if isinstance(source, BlackBox) and len(source.points):
            error.black_box = source  # pyright: ignore[reportAttributeAccessIssue]
            error.add_note(
                f"The BlackBox keeps its {len(source.points):,} samples, and `jl.fit` resumes from "
                "them. It is this exception's `black_box`: `sys.last_value.black_box` at a prompt."
            )
        raise


def _run_search(problem: Problem, options: Options, bar: Progress) -> Search:
    validator = make_validator(problem, options)
    samples = validator.samples
    search = Search(samples, validator, options)
    search.on_step = bar.on_step
    try:
        if isinstance(samples, FunctionSamples):
            samples.oracle.on_samples = bar.on_samples
        search.profiles = [search.profile(at) for at in range(len(samples.axes))]
        if problem.has_bounds and isinstance(samples, FunctionSamples):
            fit_within(search, samples, problem.bounds)
        else:
            try_candidates(search)
    except BudgetSpentError:
        search.hit_budget = True
    if search.error > 0.5:
        offer_constant(search)
    return search


def _conclude(search: Search) -> Result:
    samples, options, best = search.samples, search.options, search.best
    if best is None:
        raise ValueError("No model could be fitted: the samples hold no finite value.")
    candidate, error = best.candidate, best.errors.largest
    is_raised = options.degrees not in (None, candidate.degrees)
    if options.degrees and is_raised:
        candidate = raised_to(candidate, options.degrees, samples.axes)
        candidate = conjugate_symmetric(candidate) if options.conjugate else candidate
    # A function may have been sampled further since the candidate was judged.
    if is_raised or samples.count > best.samples:
        errors = search.validator.errors_everywhere(candidate.rounded(options.precision))
        error = max(error, errors.largest)
    model: Model = candidate.rounded(options.precision).to_model(
        samples.scale, samples.output_shape, names=options.names, conjugate=options.conjugate
    )
    if options.mesh is not None and isinstance(model, DenseModel):
        model = shard(model, options.mesh)
    report = Report(
        float(error),
        int(_status(search, error)),
        samples.count,
        best.algorithm,
        best.weights,
        options.names,
        tuple(search.history),
        float(search.noise / samples.peak.mean()),
        tuple(profile.singular_values for profile in search.profiles),
    )
    return Result(model, report)


def _status(search: Search, error: float) -> Status:
    if error <= (search.options.tol or ACCEPTABLE_ERROR):
        return Status.SUCCESS
    if search.hit_budget:
        return Status.BUDGET_SPENT
    if error < 20 * search.noise:
        return Status.NOISE_LIMITED
    return Status.TOLERANCE_NOT_MET if search.options.tol else Status.INACCURATE
