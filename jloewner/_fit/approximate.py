"""`approximate`: the fit of a given size, which JAX can trace."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from .._data.axis import Axis, traced_axis
from .._data.black_box import BlackBox
from .._data.box import Box
from .._data.checks import is_traced
from .._data.problem import make_problem
from .._data.samples import POOL, distance, fitted_sizes
from .._data.tableau import Tableau
from .._data.traced import TracedFunction, jit_per_function
from .._kernels.arrays import constant, inexact_dtype, mixed, or_one
from .._kernels.basis import barycentric_basis, hidden
from .._kernels.contraction import outer_product, pointwise_kronecker
from .._kernels.cost import require_memory
from .._kernels.placement import at_full_precision
from .._models import trial
from .._models.base import Model
from .._models.forms import model_leaves
from .._models.renode import conjugate_symmetric
from .._models.variables import as_leaf
from .._solvers.aaa import (
    Fibres,
    aaa,
    alternating_signs,
    least_squares_weights,
    moved_to_present,
    shared_weights,
)
from .._solvers.cross import fixed_rank_cross, value_train
from .._solvers.separable import Factor
from .estimate import critical_folds, held_out_error
from .options import (
    WEIGHTS,
    PerVariable,
    check_conjugate,
    check_resolution,
    checked_count,
    checked_degrees,
    checked_sizes,
)
from .report import ACCEPTABLE_ERROR, Report, Result, Status

# The fibres that are read along each variable, and the mixtures of them that AAA fits.
_FIBRES, _MIXTURES = 64, 16


class Settings(NamedTuple):
    weights: str
    rank: int | None
    conjugate: bool
    is_relative: bool
    seed: int


def approximate(
    values: ArrayLike | Callable[..., Any],
    grid: PerVariable | None = None,
    *,
    bounds: PerVariable | None = None,
    degrees: Sequence[int] | int,
    rank: int | None = None,
    weights: str = "separable",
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
        degrees: upper limits: one number, or one per variable. Surplus nodes are unused.
        rank: an upper limit on the ranks of a tensor train. Without it the model is dense.
        weights: `"separable"`, which in one variable is AAA; or `"full"`, for poles that move
            with other variables. `"decoupled"` gives the same weights as `"full"`.
        conjugate, relative_to, names, seed: as for `fit`.

    Returns:
        `(model, report)`. Nothing is warned of, so check `report.converged`. Derivatives reach
        the samples and whatever the function closes over; nodes and pivots count as constants.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> import jloewner as jl
        >>> x = jnp.linspace(0, 1, 40)
        >>> fitted = jax.vmap(lambda a: jl.approximate(1 / (a + x), [x], degrees=4))
        >>> models, reports = fitted(jnp.array([0.5, 1.0, 2.0]))
        >>> bool(reports.converged.all())
        True
    """
    problem = make_problem(values, grid, bounds, names, None)
    source, axes, names, sizes = (
        problem.source,
        problem.axes,
        problem.names,
        checked_sizes(relative_to),
    )
    if isinstance(source, BlackBox):
        raise TypeError("`values` is a BlackBox, which JAX cannot trace. Use `jl.fit`.")
    counts = [degree + 1 for degree in checked_degrees(np.asarray(degrees), "degrees", names) or ()]
    rank = None if rank is None else checked_count(rank, "`rank`", 1)
    allowed = ("auto", "separable", "tensor-train") if rank else WEIGHTS[:-1]
    if weights not in allowed:
        raise ValueError(
            f"With{'' if rank else 'out'} `rank`, `weights` must be one of {allowed}, got {weights!r}."
        )
    if conjugate:
        check_conjugate(problem)
    check_resolution(problem, problem.precision)
    if problem.has_bounds:
        axes = [
            _within(ends, max(8 * count, 512 // len(axes)), problem.precision)
            for ends, count in zip(axes, counts, strict=True)
        ]
    dtypes = [array.dtype for array in (axes if problem.is_function else [source, *axes])]
    points, _ = model_leaves(axes, (), inexact_dtype(*dtypes))
    if problem.is_function:
        source = TracedFunction(source, [axis.dtype for axis in points])
    else:
        source = as_leaf(source, inexact_dtype(source.dtype))
    lengths = [len(axis) * (2 if conjugate and at == 0 else 1) for at, axis in enumerate(axes)]
    layout = source.layout if isinstance(source, TracedFunction) else problem.layout
    tableau = Tableau(source, points, tuple(map(min, counts, lengths)), names, layout)
    kind = (
        "full"
        if weights in ("full", "decoupled")
        else "tensor-train"
        if rank and len(axes) > 1
        else "separable"
    )
    if not rank:
        total = math.prod(tableau.counts)
        numbers = (
            total * (tableau.outputs + len(axes)) * (max(POOL, 4 * total) if kind == "full" else 1)
        )
        require_memory(
            numbers * tableau.dtype.itemsize,
            f"Fitting {total:,} {kind} weights",
            "Lower `degrees`, or pass a `rank`.",
        )
    settings = Settings(
        kind,
        rank,
        bool(conjugate),
        isinstance(sizes, str) and sizes == "value",
        checked_count(seed, "`seed`", 0),
    )
    shape = (1,) * len(axes) if problem.has_bounds else tableau.lengths
    sizes = None if isinstance(sizes, str) else fitted_sizes(sizes, shape, tableau.output_shape)
    model, error, code = _approximate(tableau, sizes, settings)
    slabs = 3 * 3 * sum(tableau.counts) * rank**2 if rank else math.prod(tableau.counts)
    samples = min(
        math.prod(tableau.lengths),
        POOL + _FIBRES * sum(lengths) + slabs if problem.is_function else math.inf,
    )
    return Result(model, Report(error, code, int(samples), "approximate", kind, names))


def _within(ends: Any, cells: int, precision: np.dtype) -> Any:
    stations = np.linspace(0, 1, cells + 1)
    if is_traced(ends):
        return ends[0] + (ends[1] - ends[0]) * Box([(0, 1)], precision).points(0, stations).astype(
            precision
        )
    return Box([tuple((ends * 1.0).tolist())], precision).points(0, stations)


class _Samples:
    """A tableau on sorted axes: scaled, with weights, and with zeros for what is not finite."""

    def __init__(self, tableau: Tableau, sizes: Array | None, settings: Settings) -> None:
        made = [
            traced_axis(x, settings.conjugate and at == 0)
            for at, x in enumerate(constant(tableau.points))
        ]
        self.axes, self.is_distinct = zip(*made, strict=True)
        self.tableau, self.sizes, self.is_relative = tableau, sizes, settings.is_relative
        self.random, self.scale = (
            np.random.default_rng(settings.seed),
            np.ones(1, tableau.points[0].real.dtype),
        )
        self.checked = self.places(POOL if callable(tableau.source) else POOL**2 // 16)
        self.scale = constant(or_one(abs(self.at(self.checked)[0]).max(axis=0)))

    def places(self, count: int, along: int | None = None) -> Int[np.ndarray, "count n"]:
        """All of the grid, or if that is too large points at random, of which some are corners."""
        shape = [1 if at == along else axis.size for at, axis in enumerate(self.axes)]
        if math.prod(shape) <= count:
            return np.argwhere(np.ones(shape)).astype(np.int32)
        fractions = self.random.random((count, len(shape)))
        fractions[::4] = fractions[::4] > np.linspace(0, 1, len(fractions[::4]))[:, None]
        return (fractions * np.subtract(shape, 1)).round().astype(np.int32)

    def at(
        self, places: Int[Array, "*batch n"]
    ) -> tuple[Inexact[Array, "*batch outputs"], Float[Array, "*batch outputs"]]:
        origins = [axis.origin[places[..., at]] for at, axis in enumerate(self.axes)]
        values = jnp.moveaxis(self.tableau.take(origins), 0, -1)
        is_finite = jnp.isfinite(values).all(axis=-1, keepdims=True)
        values = jnp.where(self.axes[0].mirrored[places[..., :1]], values.conj(), values)
        values = jnp.where(is_finite, values, 0) / self.scale
        sizes = abs(constant(values)) if self.is_relative else jnp.ones_like(values.real)
        if self.sizes is not None:
            sizes = (
                constant(self.sizes).at[tuple(origins)].get(mode="clip").astype(sizes.dtype)
                / self.scale
            )
        return values, is_finite / or_one(sizes)

    def fibres(
        self, at: Any, axis: Axis, is_distinct: Bool[Array, " m"], anchors: np.ndarray
    ) -> Fibres:
        """Each at its own weight. A point at which any is not finite is left out."""
        is_along = jnp.arange(anchors.shape[1]) == at
        values, weights = (
            each.reshape(axis.size, -1)
            for each in self.at(jnp.where(is_along, jnp.arange(axis.size)[:, None, None], anchors))
        )
        columns = or_one(weights).min(axis=0)
        is_present = is_distinct & (weights > 0).all(axis=1)
        weights = (weights / columns).max(axis=1) * is_present
        return Fibres(axis, mixed(values * columns, _MIXTURES), weights[:, None])


def _factor(fibres: Fibres, size: int, epsilon: float) -> tuple[Array, Array, Array, Array]:
    """AAA's places, how many of them are used, its weights, and its error between the samples."""
    fixed: Fibres = jax.lax.stop_gradient(fibres)
    steps = aaa(fixed, tol := epsilon**0.85 * (abs(fixed.values) * fixed.weights).max(), size, size)
    count, order = jnp.maximum(steps.scores, tol).argmin() + 1, jnp.arange(size)
    # Unused nodes go to other samples, so that no two are the same.
    ranks = (
        jnp.where(fixed.is_present, size, size + 1)
        .at[steps.places]
        .min(jnp.where(order < count, order, size))
    )
    places, probes = jnp.argsort(ranks)[:size], fixed.axis.between(POOL // 16)
    weights = shared_weights(fibres, places, count, steps.weights[count - 1])[0]

    def between(places: Array, weights: Array) -> Array:
        return (
            Factor(fixed.axis.points[places], weights, places).cardinal(probes)
            @ fixed.values[places]
        )

    def refit(kept: Array) -> Array:
        moved, room = moved_to_present(places, count, (fold := fixed.keeping(kept)).is_present)
        return between(moved, shared_weights(fold, moved, room)[0])

    own, refits = (
        between(places, constant(weights)),
        jax.vmap(refit)(jnp.stack(critical_folds(fixed))),
    )
    nearest = abs(probes[:, None] - fixed.axis.points).argmin(axis=1)
    return places, count, weights, held_out_error(own, refits, fixed.weights[nearest])


def _factors(samples: _Samples, is_single: bool) -> list[tuple[Array, Array, Array, Array]]:
    """Variables of one shape share a program."""
    tableau, groups, found = samples.tableau, {}, {}
    for at, (axis, size) in enumerate(zip(samples.axes, tableau.counts, strict=True)):
        # In few variables a group's anchors would not be all the fibres of each member.
        groups.setdefault(
            (size, axis.size, axis.points.dtype, at * (len(samples.axes) < 3)), []
        ).append(at)
    for (size, *_), members in groups.items():
        anchors = samples.places(_FIBRES, members[0] if len(members) == 1 else None)
        anchors = anchors[None, len(anchors) // 3] if is_single else anchors
        each = [(at, samples.axes[at], samples.is_distinct[at]) for at in members]
        results = jax.lax.map(
            lambda own: _factor(samples.fibres(*own, anchors), size, tableau.epsilon),  # noqa: B023
            jax.tree.map(lambda *leaves: jnp.stack(leaves), *each),
            batch_size=min(len(members), _FIBRES),
        )
        found |= dict(zip(members, zip(*results, strict=True), strict=True))
    return [found[at] for at in range(len(found))]


@jit_per_function(static_argnums=(2,))
@at_full_precision()
def _approximate(
    tableau: Tableau, sizes: Array | None, settings: Settings
) -> tuple[Model, Array, Array]:
    samples = _Samples(tableau, sizes, settings)
    places, counts, weights, between = zip(*_factors(samples, False), strict=True)
    nodes = [axis.points[own] for axis, own in zip(samples.axes, places, strict=True)]
    if settings.rank and settings.weights == "tensor-train":
        longest = max(tableau.counts)
        table, used = (
            jnp.stack([jnp.pad(own, (0, longest - len(own))) for own in places]),
            jnp.stack(counts),
        )
        fractions = samples.random.random((3 * settings.rank, len(places)), np.float32)
        cores = fixed_rank_cross(
            lambda index: samples.at(table[jnp.arange(len(places)), index])[0],
            jnp.arange(longest) < used[:, None],
            (fractions * used).astype(used.dtype),
            settings.rank,
            tableau.epsilon**0.85,
        )
        model = value_train(
            list(map(Factor, nodes, weights, places)),
            [core[:, : len(own)] for core, own in zip(cores, places, strict=True)],
        )
    else:
        values = samples.at(jnp.stack(jnp.meshgrid(*places, indexing="ij"), -1))[0]
        if settings.weights == "full" and len(places) > 1:
            # Where poles move, one fibre has the function's degree, and many together a higher one.
            _, counts, _, between = zip(*_factors(samples, True), strict=True)
            weights = [_full_weights(samples, places, counts, values)]
        model = trial.dense(nodes, outer_product(weights).reshape(tableau.counts), values)
    model = conjugate_symmetric(model) if settings.conjugate else model
    model = trial.finished(
        model,
        samples.scale,
        tableau.output_shape,
        names=tableau.names,
        conjugate=settings.conjugate,
    )
    expected, weights = jax.lax.stop_gradient(samples.at(samples.checked))
    points = [axis.points[own] for axis, own in zip(samples.axes, samples.checked.T, strict=True)]
    actual = jax.lax.stop_gradient(model)(*points).reshape(expected.shape) / samples.scale
    error = jnp.where(weights > 0, distance(actual, expected) * weights, 0).max() + sum(between)
    code = jnp.where(error <= ACCEPTABLE_ERROR, Status.SUCCESS.value, Status.INACCURATE.value)
    is_finite = (weights > 0).all() & (
        callable(tableau.source) or jnp.isfinite(tableau.source).all()
    )
    model = model._described(
        covered=constant(tableau.points), accuracy=error, layout=tableau.layout
    )
    return model, error, jnp.where(is_finite, code, Status.NOT_FINITE.value).astype(np.int32)


def _full_weights(
    samples: _Samples, places: Sequence[Array], counts: Sequence[Array], node_values: Array
) -> Array:
    """One least-squares null vector of the n-D Loewner matrix at some of the samples."""
    where = samples.places(max(POOL, 4 * math.prod(map(len, places))))
    bases, signs = [], []
    for axis, own, count, column in zip(samples.axes, places, counts, where.T, strict=True):
        is_used = jnp.arange(len(own)) < count
        basis = barycentric_basis(axis.points[column], hidden(axis.points[own], is_used))
        bases.append(basis * is_used[:, None])
        signs.append(alternating_signs(own, is_used))
    values, weights = samples.at(where)
    weights = weights if values.shape[1] <= 4 else weights.max(axis=1, keepdims=True)
    system = (
        pointwise_kronecker(bases),
        mixed(values, 4),
        weights,
        mixed(node_values.reshape(-1, values.shape[1]), 4),
    )
    signs = outer_product(signs).ravel()
    found = least_squares_weights(*jax.lax.stop_gradient(system), signs)[0]
    return least_squares_weights(*system, signs, found)[0]
