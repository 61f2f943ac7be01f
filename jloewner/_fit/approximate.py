"""`approximate`: the fit of a given size, which JAX can trace."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._data.inputs.checks import is_traced
from .._data.inputs.problem import Problem, make_problem
from .._data.samples.axis import Axis, traced_axis
from .._data.samples.base import POOL, Values, distance, fitted_sizes
from .._data.samples.box import Box
from .._data.samples.tableau import Tableau
from .._data.sources.black_box import BlackBox
from .._data.sources.traced import TracedFunction, jit_per_function
from .._kernels.arrays import AnyArray, cast, constant, inexact_dtype, mixed, or_one
from .._kernels.basis import barycentric_basis, hidden
from .._kernels.contraction import outer_product, pointwise_kronecker
from .._kernels.cost import require_memory
from .._kernels.placement import at_full_precision
from .._models import trial
from .._models.base import Model
from .._models.forms import model_leaves
from .._models.renode import conjugate_symmetric
from .._models.variables import as_leaf
from .._solvers import aaa, cross
from .._solvers.separable import Factor
from . import options
from .estimate import critical_folds, held_out_error
from .options import WEIGHTS, PerVariable
from .report import ACCEPTABLE_ERROR, Report, Result, Status

# The fibres that are read along each variable, and the mixtures of them that AAA fits.
_FIBRES, _MIXTURES = 64, 16
# The share of the digits beyond which another node or rank would only fit rounding.
_DIGITS = 0.85
# A variable's places, how many of them are used, their weights, and the error between the samples.
Found = tuple[Array, Array, Array, Array]


class Settings(NamedTuple):
    weights: str
    rank: int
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
    source, axes, names = problem.source, problem.axes, problem.names
    if isinstance(source, BlackBox):
        raise TypeError("`values` is a BlackBox, which JAX cannot trace. Use `jl.fit`.")
    counts = np.add(options.checked_degrees(np.asarray(degrees), "degrees", names) or (), 1)
    rank = 0 if rank is None else options.checked_count(rank, "`rank`", 1)
    if weights not in (allowed := ("auto", "separable", "tensor-train") if rank else WEIGHTS[:-1]):
        given = "With" if rank else "Without"
        raise ValueError(f"{given} `rank`, `weights` must be one of {allowed}, got {weights!r}.")
    if conjugate:
        options.check_conjugate(problem)
    options.check_resolution(problem, problem.precision)
    tableau, sizes = _tableau(problem, counts, conjugate), options.checked_sizes(relative_to)
    kind = "tensor-train" if rank and len(axes) > 1 else "separable"
    kind, total = "full" if weights in ("full", "decoupled") else kind, math.prod(tableau.counts)
    if not rank:
        size = total * (tableau.outputs + len(axes)) * tableau.dtype.itemsize
        size *= max(POOL, 4 * total) if kind == "full" else 1
        require_memory(size, f"Fitting {total:,} weights", "Lower `degrees`, or pass a `rank`.")
    seed, word = options.checked_count(seed, "`seed`", 0), sizes if isinstance(sizes, str) else None
    shape = (1,) * len(axes) if problem.has_bounds else tableau.lengths
    sizes = None if word else fitted_sizes(sizes, shape, tableau.output_shape)
    settings = Settings(kind, rank, bool(conjugate), word == "value", seed)
    model, error, code = _approximate(tableau, sizes, settings)
    # Three sweeps take three tails for each rank.
    taken = (3 * rank) ** 2 * sum(tableau.counts) if rank else total
    taken += POOL + _FIBRES * sum(tableau.lengths) if problem.is_function else math.inf
    samples = int(min(math.prod(tableau.lengths), taken))
    return Result(model, Report(error, code, samples, "approximate", kind, names))


def _tableau(problem: Problem, counts: np.ndarray, conjugate: bool) -> Tableau:
    """Bounds become Chebyshev's points, with several for each node."""
    source, axes, precision = problem.source, list(problem.axes), problem.precision
    for at, ends in enumerate(axes if problem.has_bounds else ()):
        stations = np.linspace(0, 1, 1 + max(8 * counts[at], 8 * _FIBRES // len(axes)))
        box = Box([(0, 1) if is_traced(ends) else tuple((ends * 1.0).tolist())], precision)
        points = cast(box.points(0, stations), precision)
        axes[at] = ends[0] + (ends[1] - ends[0]) * points if is_traced(ends) else points
    dtypes = [array.dtype for array in (axes if problem.is_function else [source, *axes])]
    points, _ = model_leaves(axes, (), inexact_dtype(*dtypes))
    lengths = [len(axis) * (2 if conjugate and at == 0 else 1) for at, axis in enumerate(axes)]
    sizes = tuple(np.minimum(counts, lengths).tolist())
    if problem.is_function:
        source = TracedFunction(source, [axis.dtype for axis in points], points)
        return Tableau(source, points, sizes, problem.names, source.layout)
    source = as_leaf(source, inexact_dtype(source.dtype))
    return Tableau(source, points, sizes, problem.names, problem.layout)


class _Samples:
    """A tableau on sorted axes: scaled, with weights, and with zeros for what is not finite."""

    def __init__(self, tableau: Tableau, sizes: Array | None, settings: Settings) -> None:
        are_paired = [settings.conjugate and at == 0 for at in range(len(tableau.points))]
        made = map(traced_axis, constant(tableau.points), are_paired)
        self.axes, self.is_distinct = zip(*made, strict=True)
        self.tableau, self.sizes, self.is_relative = tableau, constant(sizes), settings.is_relative
        self.random, self.scale = np.random.default_rng(settings.seed), 1.0
        self.checked = self.places(POOL if callable(tableau.source) else POOL * _FIBRES)
        self.scale = constant(or_one(abs(self.at(self.checked)[0]).max(axis=0)))

    def places(self, count: int, along: int | None = None) -> Int[np.ndarray, "count n"]:
        """All of the grid, or if that is too large points at random, of which some are corners."""
        shape = [1 if at == along else axis.size for at, axis in enumerate(self.axes)]
        if math.prod(shape) <= count:
            return np.argwhere(np.ones(shape)).astype(np.int32)
        fractions = self.random.random((count, len(shape)))
        fractions[::4] = fractions[::4] > np.linspace(0, 1, len(fractions[::4]))[:, None]
        return (fractions * np.subtract(shape, 1)).round().astype(np.int32)

    def at(self, places: Int[AnyArray, "*batch n"]) -> tuple[Values, Values]:
        origins = [axis.origin[places[..., at]] for at, axis in enumerate(self.axes)]
        values = jnp.moveaxis(self.tableau.take(origins), 0, -1)
        is_finite = jnp.isfinite(values).all(axis=-1, keepdims=True)
        values = jnp.where(self.axes[0].mirrored[places[..., :1]], values.conj(), values)
        values = jnp.where(is_finite, values, 0) / self.scale
        sizes = abs(constant(values)) if self.is_relative else jnp.ones_like(values.real)
        if self.sizes is not None:
            sizes = self.sizes.at[tuple(origins)].get(mode="clip").astype(sizes.dtype) / self.scale
        return values, is_finite / or_one(sizes)

    def factors(self, is_single: bool) -> list[Found]:
        """Of many fibres, or of one. Variables of one shape share a program."""
        groups, found, count = {}, {}, len(self.axes)
        for at, (axis, size) in enumerate(zip(self.axes, self.tableau.counts, strict=True)):
            # Two variables each take all of their own fibres.
            groups.setdefault((size, axis.size, axis.points.dtype, at * (count < 3)), []).append(at)
        for (size, *_), members in groups.items():
            anchors = self.places(_FIBRES, members[0] if len(members) == 1 else None)
            anchors = anchors[None, len(anchors) // 3] if is_single else anchors
            each = [(at, self.axes[at], self.is_distinct[at]) for at in members]
            stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
            solve = functools.partial(self._factor, size, anchors)
            results = jax.lax.map(solve, stack, batch_size=min(len(members), _FIBRES))
            found |= dict(zip(members, zip(*results, strict=True), strict=True))
        return [found[at] for at in range(count)]

    def _factor(self, size: int, anchors: np.ndarray, variable: tuple[Array, Axis, Array]) -> Found:
        (at, axis, is_distinct), order = variable, jnp.arange(size)
        is_along, steps = jnp.arange(len(self.axes)) == at, jnp.arange(axis.size)[:, None, None]
        both = self.at(jnp.where(is_along, steps, anchors))
        values, weights = (each.reshape(axis.size, -1) for each in both)
        # Each fibre is mixed in at its own weight. A point at which any is missing is left out.
        columns, is_present = or_one(weights).min(axis=0), is_distinct & (weights > 0).all(axis=1)
        weights = ((weights / columns).max(axis=1) * is_present)[:, None]
        fixed = constant(fibres := aaa.Fibres(axis, mixed(values * columns, _MIXTURES), weights))
        tol = self.tableau.epsilon**_DIGITS * (abs(fixed.values) * weights).max()
        steps = aaa.aaa(fixed, tol, size, size)
        count, probes = jnp.maximum(steps.scores, tol).argmin() + 1, axis.between(4 * _FIBRES)
        # Unused nodes go to other samples, so that no two are the same.
        ranks = (size + ~is_present).at[steps.places].min(jnp.where(order < count, order, size))
        places, found = jnp.argsort(ranks)[:size], steps.weights[count - 1]

        def between(places: Array, weights: Array) -> Array:
            return Factor(axis.points[places], weights, places).predict(fixed.values, probes)

        def refit(kept: Array) -> Array:
            moved, room = aaa.moved_to_present(places, count, is_present & kept)
            return between(moved, aaa.shared_weights(fixed.keeping(kept), moved, room)[0])

        refits = jax.vmap(refit)(jnp.stack(critical_folds(fixed)))
        nearest = abs(probes[:, None] - axis.points).argmin(axis=1)
        error = held_out_error(between(places, found), [refits], weights[nearest])
        return places, count, aaa.shared_weights(fibres, places, count, found)[0], error

    def train(self, factors: Sequence[Factor], counts: Array, rank: int) -> Model:
        sizes, variables = self.tableau.counts, jnp.arange(len(factors))
        table = jnp.stack([jnp.pad(f.places, (0, max(sizes) - len(f.places))) for f in factors])
        tails = (self.random.random((3 * rank, len(sizes)), np.float32) * counts).astype(int)
        is_node, tol = jnp.arange(max(sizes)) < counts[:, None], self.tableau.epsilon**_DIGITS
        stack, last = cross.fixed_rank_cross(
            lambda index: self.at(table[variables, index])[0], is_node, tails, rank, tol
        )
        cores = [stack[0, :1], *stack[1:], last]
        return cross.value_train(factors, [c[:, :k] for c, k in zip(cores, sizes, strict=True)])

    def full_weights(self, places: Sequence[Array], counts: Sequence[Array], own: Array) -> Array:
        """One least-squares null vector of the n-D Loewner matrix, with node values `own`."""
        where, bases, signs = self.places(max(POOL, 4 * math.prod(own.shape[:-1]))), [], []
        for axis, nodes, count, index in zip(self.axes, places, counts, where.T, strict=True):
            is_used = jnp.arange(len(nodes)) < count
            basis = barycentric_basis(axis.points[index], hidden(axis.points[nodes], is_used))
            bases.append(basis * is_used[:, None])
            signs.append(aaa.alternating_signs(nodes, is_used))
        (values, weights), own = self.at(where), mixed(own.reshape(-1, own.shape[-1]), 4)
        system = pointwise_kronecker(bases), mixed(values, 4), weights.max(axis=1)[:, None], own
        solve = functools.partial(aaa.least_squares_weights, signs=outer_product(signs).ravel())
        return solve(*system, given=solve(*constant(system))[0])[0]


@jit_per_function(static_argnums=(2,))
@at_full_precision()
def _approximate(tableau: Tableau, sizes: Array | None, settings: Settings) -> tuple:
    samples, (kind, rank, conjugate, *_) = _Samples(tableau, sizes, settings), settings
    places, counts, weights, between = zip(*samples.factors(False), strict=True)
    nodes = [axis.points[own] for axis, own in zip(samples.axes, places, strict=True)]
    if kind == "tensor-train":
        model = samples.train(list(map(Factor, nodes, weights, places)), jnp.stack(counts), rank)
    else:
        values = samples.at(jnp.stack(jnp.meshgrid(*places, indexing="ij"), -1))[0]
        if kind == "full" and len(places) > 1:
            # Where poles move, one fibre has the function's degree, and many a higher one.
            _, counts, _, between = zip(*samples.factors(True), strict=True)
            weights = [samples.full_weights(places, counts, values)]
        model = trial.dense(nodes, outer_product(weights).reshape(tableau.counts), values)
    model, shape = conjugate_symmetric(model) if conjugate else model, tableau.output_shape
    model = trial.finished(model, samples.scale, shape, names=tableau.names, conjugate=conjugate)
    expected, weights = constant(samples.at(samples.checked))
    points = [axis.points[own] for axis, own in zip(samples.axes, samples.checked.T, strict=True)]
    actual = constant(model)(*points).reshape(expected.shape) / samples.scale
    error = jnp.where(weights > 0, distance(actual, expected) * weights, 0).max() + sum(between)
    # A function whose samples are all equal may have a peak between them.
    spread = (abs(expected - expected.mean(axis=0)) * weights).max().clip(max=1)
    is_flat = (spread <= 16 * tableau.epsilon) & (error <= 64 * tableau.epsilon)
    is_good = jnp.where(is_flat, not callable(tableau.source), error <= ACCEPTABLE_ERROR * spread)
    code = jnp.where(is_good, Status.SUCCESS.value, Status.INACCURATE.value)
    is_finite = jnp.isfinite(1 / weights if callable(tableau.source) else tableau.source).all()
    code, box = jnp.where(is_finite, code, Status.NOT_FINITE.value), constant(tableau.points)
    known = {"covered": box, "layout": tableau.layout, "is_relative": settings.is_relative}
    model = model._described(accuracy=error if sizes is None else error / weights.max(), **known)
    return model.with_outside("nan"), error, code
