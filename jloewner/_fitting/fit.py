"""`fit`: from samples or a function to a validated model."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from .._judging.cautions import cautions
from .._judging.goal import Goal, checked_count, checked_degrees, checked_sizes
from .._judging.physics import objections
from .._kernels.compat import enable_x64
from .._kernels.devices import beside, has_float64
from .._kernels.threads import blas_threads
from .._kernels.warnings import FitWarning
from .._models.meshes import automatic_mesh, outside_any_mesh
from .._samples.black_box import BlackBox
from .._samples.problem import make_problem
from .conclusion import conclude
from .first_samples import make_samples
from .progress import progress_bar
from .report import Result
from .search import search

PerVariable = Sequence[Any] | Mapping[str, Any]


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
        degrees: the model's degrees. If the data support less, the surplus is left idle.
        max_degrees: upper limits on the degrees.
        max_samples: the most points at which to evaluate a function. By default 5 million, or
            1 million for a black box.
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
    problem = make_problem(values, grid, bounds, names, points)
    with beside(problem.source):
        precision = problem.precision
    goal = Goal(
        names=problem.names,
        precision=precision,
        tol=None if tol is None else float(tol),
        degrees=checked_degrees(degrees, "degrees", problem.names),
        max_degrees=checked_degrees(max_degrees, "max_degrees", problem.names),
        max_samples=None if max_samples is None else checked_count(max_samples, "`max_samples`", 2),
        algorithm=algorithm,
        weights=weights,
        conjugate=bool(conjugate or stable or passive),
        stable=bool(stable or passive),
        passive=bool(passive),
        relative_to=checked_sizes(relative_to),
        seed=checked_count(seed, "`seed`", 0),
        mesh=None if mesh is None else automatic_mesh(mesh),
    )
    with (
        beside(problem.source),
        _double_precision(),
        blas_threads(single=True),
        outside_any_mesh(),
        progress_bar(progress) as bar,
        _keeping_samples(values),
    ):
        samples = make_samples(problem, goal).measured_against(goal.relative_to)
        samples.watch(bar.on_samples)
        epsilon = max(samples.epsilon, float(np.finfo(goal.precision).eps))
        # Within a box the worst points are sought out, so little is left unseen.
        margin = 1.25 if samples.box else 2 if samples.cost else 1
        goal = dataclasses.replace(goal, epsilon=epsilon, margin=margin)
        outcome = search(samples, goal, bar.on_verdict)
        result = conclude(outcome, problem, bar.history)
        samples, _, goal = outcome.case
        causes = list(objections(samples, goal, outcome.before_passive))
    report = result.report
    error, at_edges = float(report.error), (outcome.edge_error, outcome.overhang)
    for message in cautions(*outcome.case, report.status, error, causes, *at_edges):
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


@contextlib.contextmanager
def _double_precision() -> Iterator[None]:
    # Candidates with a pole on a sample are expected: they give NaN, and lose.
    with enable_x64(has_float64()), np.errstate(all="ignore"):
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
