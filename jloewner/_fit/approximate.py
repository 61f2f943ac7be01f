"""`approximate`: the fit of a given size, which JAX can trace."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._data.inputs.checks import is_traced
from .._data.inputs.problem import Problem, make_problem
from .._data.samples.base import POOL, fitted_sizes
from .._data.samples.box import Box
from .._data.samples.tableau import Tableau
from .._data.sources.black_box import BlackBox
from .._data.sources.traced import TracedFunction
from .._kernels.arrays import AnyArray, cast, inexact_dtype
from .._kernels.cost import require_memory
from .._models.forms import model_leaves
from .._models.variables import as_leaf, stacked
from .._solvers.rational import MOST_OUTPUTS
from . import options
from .fixed_rows import RowArrays, fit_rows_at_size
from .fixed_size import FIBRES, ROWS_PER_WEIGHT, StaticArguments, fit_at_size
from .options import WEIGHTS, PerVariable
from .report import Report, Result

# About so many copies of its largest matrix are alive at once in a fit to rows.
_COPIES = 10


def approximate(
    values: ArrayLike | Callable[..., Any],
    grid: PerVariable | None = None,
    *,
    bounds: PerVariable | None = None,
    points: Any = None,
    degrees: Sequence[int] | int,
    rank: int | None = None,
    weights: str = "auto",
    conjugate: bool = False,
    relative_to: str | ArrayLike = "peak",
    names: Iterable[str] | None = None,
    seed: int = 0,
) -> Result:
    """A rational surrogate of at most a given size. It is pure: use it under jit, vmap and grad.

    Args:
        values: samples shaped like the grid and then the output, a dict of such, or a function of
            one scalar per variable, written in `jax.numpy`.
        grid: one 1-D array per variable, real or complex, in any order; a dict also names them.
        bounds: for a function, `(low, high)` per variable in place of a grid.
        points: scattered rows in place of a grid: an `(m, n)` array, or a dict or frame of columns.
            `values` then has an entry for each. A row with a NaN or an infinity is left out.
        degrees: upper limits: one number, or one per variable. Surplus nodes are unused.
        rank: an upper limit on the ranks of a tensor train. Without it the model is dense.
        weights: `"separable"`, which in one variable is AAA; or `"full"`, for poles that move
            with other variables. `"decoupled"` gives the same weights as `"full"`. The default is
            separable, but full for a dense model of rows.
        conjugate, relative_to, names, seed: as for `fit`.

    Returns:
        `(model, report)`. Nothing is warned of, so check `report.converged`. Derivatives reach
        the samples and whatever the function closes over; points and pivots count as constants.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> import jloewner as jl
        >>> x = jnp.linspace(0, 1, 40)
        >>> fitted = jax.vmap(lambda a: jl.approximate(1 / (a + x), [x], degrees=4))
        >>> models, reports = fitted(jnp.array([0.5, 1.0, 2.0]))
        >>> bool(reports.converged.all())
        True
    """
    problem = make_problem(values, grid, bounds, names, points)
    if isinstance(problem.source, BlackBox):
        raise TypeError("`values` is a BlackBox, which JAX cannot trace. Use `jl.fit`.")
    limits = options.checked_degrees(np.asarray(degrees), "degrees", problem.names) or ()
    node_counts = np.add(limits, 1)
    rank = 0 if rank is None else options.checked_count(rank, "`rank`", 1)
    kind = _kind_of_weights(weights, rank, len(problem.axes))
    if conjugate:
        options.check_conjugate(problem)
    if problem.has_rows:
        kind = _kind_for_rows(weights, kind, len(problem.axes))
        return _from_rows(problem, node_counts, kind, rank, bool(conjugate), relative_to, seed)
    options.check_resolution(problem, problem.precision)
    tableau = _tableau(problem, node_counts, conjugate)
    reference = options.checked_sizes(relative_to)
    if not rank:
        _require_dense_memory(tableau, kind)
    seed = options.checked_count(seed, "`seed`", 0)

    if isinstance(reference, str):
        sizes = None
        is_relative = reference == "value"
    else:
        shape = (1,) * len(problem.axes) if problem.has_bounds else tableau.lengths
        sizes = fitted_sizes(reference, shape, tableau.output_shape)
        is_relative = False
    static = StaticArguments(
        weights=kind, rank=rank, conjugate=bool(conjugate), is_relative=is_relative, seed=seed
    )
    model, error, rms, code = fit_at_size(tableau, sizes, static)
    samples = _samples_read(tableau, rank, problem.is_function)
    report = Report(
        error, rms, code, samples, algorithm="approximate", weights=kind, names=problem.names
    )
    return Result(model, report)


def _from_rows(
    problem: Problem,
    node_counts: np.ndarray,
    kind: str,
    rank: int,
    conjugate: bool,
    relative_to: Any,
    seed: int,
) -> Result:
    finite = [x if is_traced(x) else x[np.isfinite(x)] for x in problem.axes]
    if all(map(len, finite)):
        options.check_resolution(problem._replace(axes=finite), problem.precision)
    dtype = inexact_dtype(*{array.dtype for array in (problem.source, *problem.axes)})
    rows = RowArrays(
        points=as_leaf(stacked(problem.axes, dtype), dtype),
        values=as_leaf(problem.source, dtype),
        is_complex=tuple(map(np.iscomplexobj, problem.axes)),
        counts=tuple(node_counts.tolist()),
        names=problem.names,
        layout=problem.layout,
    )
    _require_memory_for_rows(rows, kind, rank, conjugate)
    reference = options.checked_sizes(relative_to)
    count, *output_shape = rows.values.shape
    is_word = isinstance(reference, str)
    sizes = None if is_word else fitted_sizes(reference, (count,), tuple(output_shape))
    static = StaticArguments(
        weights=kind,
        rank=rank,
        conjugate=conjugate,
        is_relative=is_word and reference == "value",
        seed=options.checked_count(seed, "`seed`", 0),
    )
    model, error, rms, code = fit_rows_at_size(rows, sizes, static)
    report = Report(
        error, rms, code, count, algorithm="approximate", weights=kind, names=problem.names
    )
    return Result(model, report)


def _kind_for_rows(weights: str, kind: str, variables: int) -> str:
    """`kind` is what a grid would get."""
    if kind == "tensor-train":
        return kind
    if weights == "separable" and variables > 1:
        raise ValueError(
            '`weights="separable"` needs fibres, which `points` lack: a dense model of rows has '
            "full weights. Leave `weights` out, or pass a `rank`."
        )
    return "full"


def _require_memory_for_rows(rows: RowArrays, kind: str, rank: int, conjugate: bool) -> None:
    variables, count = rows.points.shape
    outputs = rows.values.size // count
    if conjugate:
        count *= 2
    if kind == "tensor-train":
        unknowns = rank**2 * max(rows.counts)
        numbers = count * rank * (variables + outputs) + _COPIES * unknowns**2
        what = f"A train of rank {rank} from {count:,} rows"
        advice = "Lower `rank` or `degrees`, or pass fewer rows."
    else:
        if variables > options.MOST_AXES:
            raise ValueError(
                f"Without `rank` the model is dense: {options.MOST_AXES} variables at most, but "
                f"`points` has {variables}."
            )
        total = math.prod(rows.counts)
        numbers = _COPIES * total * (count + total) * min(outputs, MOST_OUTPUTS)
        what = f"Fitting {total:,} weights to {count:,} rows"
        advice = "Lower `degrees`, or pass a `rank`."
    require_memory(numbers * rows.values.dtype.itemsize, what, advice)


def _kind_of_weights(weights: str, rank: int, variables: int) -> str:
    """Check `weights` against `rank`, and name the weights that the model will have."""
    allowed = ("auto", "separable", "tensor-train") if rank else WEIGHTS[:-1]
    if weights not in allowed:
        given = "With" if rank else "Without"
        raise ValueError(f"{given} `rank`, `weights` must be one of {allowed}, got {weights!r}.")
    if weights in ("full", "decoupled"):
        return "full"
    return "tensor-train" if rank and variables > 1 else "separable"


def _require_dense_memory(tableau: Tableau, kind: str) -> None:
    total = math.prod(tableau.counts)
    size = total * (tableau.outputs + len(tableau.points)) * tableau.dtype.itemsize
    if kind == "full":
        size *= max(POOL, ROWS_PER_WEIGHT * total)
    require_memory(size, f"Fitting {total:,} weights", "Lower `degrees`, or pass a `rank`.")


def _samples_read(tableau: Tableau, rank: int, is_function: bool) -> int:
    whole_grid = math.prod(tableau.lengths)
    if not is_function:
        return whole_grid
    # Three sweeps take three tails for each rank.
    at_nodes = (3 * rank) ** 2 * sum(tableau.counts) if rank else math.prod(tableau.counts)
    on_fibres = FIBRES * sum(tableau.lengths)
    return int(min(whole_grid, at_nodes + POOL + on_fibres))


def _tableau(problem: Problem, node_counts: np.ndarray, conjugate: bool) -> Tableau:
    """Bounds become Chebyshev's points, with several for each node."""
    axes = list(problem.axes)
    precision = problem.precision
    if problem.has_bounds:
        for at, ends in enumerate(problem.axes):
            cells = max(8 * node_counts[at], 8 * FIBRES // len(axes))
            axes[at] = _points_between(ends, cells + 1, precision)
    arrays = axes if problem.is_function else [problem.source, *axes]
    points, _ = model_leaves(axes, (), inexact_dtype(*(array.dtype for array in arrays)))

    lengths = [len(axis) for axis in axes]
    if conjugate:
        lengths[0] *= 2
    counts = tuple(np.minimum(node_counts, lengths).tolist())

    if problem.is_function:
        function = TracedFunction(problem.source, [axis.dtype for axis in points], points)
        return Tableau(function, points, counts, problem.names, function.layout)
    values = as_leaf(problem.source, inexact_dtype(problem.source.dtype))
    return Tableau(values, points, counts, problem.names, problem.layout)


def _points_between(ends: AnyArray, count: int, precision: np.dtype) -> AnyArray:
    """Chebyshev's points. For traced ends, those of the unit interval are stretched."""
    interval = (0, 1) if is_traced(ends) else tuple((ends * 1.0).tolist())
    stations = np.linspace(0, 1, count)
    points = cast(Box([interval], precision).points(0, stations), precision)
    return ends[0] + (ends[1] - ends[0]) * points if is_traced(ends) else points
