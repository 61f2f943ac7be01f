"""The compiled program of `approximate`: one pass of fixed shape, from a tableau to a model."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._data.samples.axis import Axis, traced_axis
from .._data.samples.base import POOL, Values, distance
from .._data.samples.tableau import Tableau
from .._data.sources.traced import jit_per_function
from .._kernels.arrays import AnyArray, chosen, constant, if_any, mixed, or_one
from .._kernels.basis import cauchy_basis
from .._kernels.contraction import outer_product, pointwise_kronecker
from .._kernels.placement import at_full_precision
from .._models import trial
from .._models.base import Model
from .._models.renode import conjugate_symmetric
from .._solvers import aaa, cross
from .._solvers.rational import barycentric_fit
from .._solvers.separable import Factor, least_squares_values
from .estimate import rms_between
from .fixed_axis import CLEAN_DIGITS, DIGITS, AxisFit, fit_axis
from .report import ACCEPTABLE_ERROR, Status

# The fibres that are read along each variable.
FIBRES = 64
# The mixtures of those fibres that AAA fits.
_MIXTURES = 16
# The rows of the n-D Loewner matrix for each full weight, at least.
ROWS_PER_WEIGHT = 4
# The fits of a batch that a CPU takes at once. The arrays of many more would leave its cache.
CHUNK = 50


class StaticArguments(NamedTuple):
    """The arguments that select a compiled program. A `rank` of 0 means a dense model."""

    weights: str
    rank: int
    conjugate: bool
    is_relative: bool
    seed: int


class _TableauAxis(NamedTuple):
    """A point `is_complete` unless a sample there is known to be missing."""

    position: Any
    axis: Axis
    is_distinct: Bool[Array, " m"]
    is_complete: Bool[Array, " m"]


class _ScaledTableau:
    """A tableau on sorted axes: scaled, with weights, and with zeros for what is not finite."""

    def __init__(self, tableau: Tableau, sizes: Array | None, static: StaticArguments) -> None:
        self.axes: list[Axis] = []
        self.is_distinct: list[Bool[Array, " _m"]] = []
        for at, points in enumerate(tableau.points):
            axis, is_distinct = traced_axis(points, conjugate=static.conjugate and at == 0)
            self.axes.append(axis)
            self.is_distinct.append(is_distinct)
        self.tableau = tableau
        self.sizes = constant(sizes)
        self.is_relative = static.is_relative
        self.random = np.random.default_rng(static.seed)
        self.checked = self.places(POOL if callable(tableau.source) else POOL * FIBRES)
        # `at` divides by the scale, also while that is being measured.
        self.scale = 1.0
        unscaled, _ = self.at(self.checked)
        self.scale = constant(or_one(abs(unscaled).max(axis=0)))

    def places(self, count: int, along: int | None = None) -> Int[np.ndarray, "count n"]:
        """All of the grid, or if that is too large points at random, of which some are corners."""
        shape = [1 if at == along else axis.size for at, axis in enumerate(self.axes)]
        if math.prod(shape) <= count:
            return np.argwhere(np.ones(shape)).astype(np.int32)
        fractions = self.random.random((count, len(shape)))
        # Every fourth point is a corner, from the all-high one to the all-low one.
        thresholds = np.linspace(0, 1, len(fractions[::4]))
        fractions[::4] = fractions[::4] > thresholds[:, None]
        return (fractions * np.subtract(shape, 1)).round().astype(np.int32)

    def at(self, places: Int[AnyArray, "*batch n"]) -> tuple[Values, Values]:
        """The scaled values at these indices of the sorted axes, and their weights."""
        origins = [axis.origin[places[..., at]] for at, axis in enumerate(self.axes)]
        values = jnp.moveaxis(self.tableau.take(origins), 0, -1)
        is_finite = jnp.isfinite(values).all(axis=-1, keepdims=True)
        is_mirrored = self.axes[0].mirrored[places[..., :1]]
        values = jnp.where(is_mirrored, values.conj(), values)
        values = jnp.where(is_finite, values, 0) / self.scale
        sizes = abs(constant(values)) if self.is_relative else jnp.ones_like(values.real)
        if self.sizes is not None:
            given = self.sizes.at[tuple(origins)].get(mode="clip")
            sizes = given.astype(sizes.dtype) / self.scale
        return values, is_finite / or_one(sizes)

    def fit_axes(self, *, on_one_fibre: bool) -> list[AxisFit]:
        """AAA along each variable. Variables of one shape share a program."""
        fits = {}
        for members in self._groups():
            anchors = self.places(FIBRES, along=members[0] if len(members) == 1 else None)
            if on_one_fibre:
                anchors = anchors[None, len(anchors) // 3]
            variables = [self._variable(at) for at in members]
            solve = functools.partial(self._fit_axis, self.tableau.counts[members[0]], anchors)
            fits.update(zip(members, _mapped(solve, variables), strict=True))
        return [fits[at] for at in range(len(self.axes))]

    def _variable(self, at: int) -> _TableauAxis:
        axis = self.axes[at]
        source = self.tableau.source
        is_complete = jnp.ones(axis.size, bool)
        if not callable(source):
            slices = jnp.moveaxis(source, at, 0).reshape(source.shape[at], -1)
            is_complete = jnp.isfinite(slices).all(axis=1)[axis.origin]
        return _TableauAxis(at, axis, self.is_distinct[at], is_complete)

    def _groups(self) -> list[list[int]]:
        """The variables, grouped by their node count and their axis's length and dtype."""
        if len(self.axes) < 3:
            # Two variables each take all of their own fibres.
            return [[at] for at in range(len(self.axes))]
        groups = {}
        for at, (axis, size) in enumerate(zip(self.axes, self.tableau.counts, strict=True)):
            groups.setdefault((size, axis.size, axis.points.dtype), []).append(at)
        return list(groups.values())

    def _fibres(self, variable: _TableauAxis, anchors: np.ndarray) -> aaa.Fibres:
        """Mixtures of those through the anchors."""
        axis = variable.axis
        is_along = jnp.arange(len(self.axes)) == variable.position
        positions = jnp.arange(axis.size)[:, None, None]
        values, weights = self.at(jnp.where(is_along, positions, anchors))
        values = values.reshape(axis.size, -1)
        weights = weights.reshape(axis.size, -1)
        # Each fibre is mixed in at its own weight. A point at which any is missing is left out.
        fibre_weights = or_one(weights).min(axis=0)
        is_present = variable.is_distinct & (weights > 0).all(axis=1)
        point_weights = ((weights / fibre_weights).max(axis=1) * is_present)[:, None]
        mixtures = mixed(values * fibre_weights, _MIXTURES)
        return aaa.Fibres(axis, mixtures, point_weights)

    def _fit_axis(self, size: int, anchors: np.ndarray, variable: _TableauAxis) -> AxisFit:
        fibres = self._fibres(variable, anchors)
        return fit_axis(fibres, variable.is_complete, size, self.tableau.epsilon)

    def on_subgrid(self, places: Sequence[AnyArray]) -> tuple[Values, Values]:
        """`at`, on the grid of these indices of each axis."""
        return self.at(jnp.stack(jnp.meshgrid(*places, indexing="ij"), -1))

    @property
    def is_at_hand(self) -> bool:
        """Whether all of the grid is read. A function of several variables is only sampled."""
        return len(self.axes) == 1 or not callable(self.tableau.source)

    def node_values(self, fits: Sequence[AxisFit], factors: Sequence[Factor]) -> Values:
        """The samples at the nodes; or if a variable is smoothed, by least squares over all."""
        values, _ = self.on_subgrid([fit.places for fit in fits])
        if not self.is_at_hand:
            return values
        is_smoothed = jnp.stack([fit.is_smoothed for fit in fits]).any()

        def smoothed() -> Values:
            samples, weights = self.on_subgrid([np.arange(axis.size) for axis in self.axes])
            points = [axis.points for axis in self.axes]
            fitted = least_squares_values(factors, points, samples, weights, start=values)
            return jnp.where(is_smoothed, fitted, values)

        return if_any(is_smoothed, smoothed, lambda: values)

    def train(self, fits: Sequence[AxisFit], factors: Sequence[Factor], rank: int) -> Model:
        """A cross of the values at the used nodes."""
        counts = jnp.stack([fit.used for fit in fits])
        table = self.node_values(fits, factors) if self.is_at_hand else None
        sizes = self.tableau.counts
        variables = jnp.arange(len(factors))
        padded = [jnp.pad(each.places, (0, max(sizes) - len(each.places))) for each in factors]
        places = jnp.stack(padded)
        fractions = self.random.random((3 * rank, len(sizes)), np.float32)
        tails = (fractions * counts).astype(int)
        is_node = jnp.arange(max(sizes)) < counts[:, None]
        tol = self.tableau.epsilon**DIGITS

        def sample(index: Int[Array, "*batch n"]) -> Values:
            if table is None:
                return self.at(places[variables, index])[0]
            return table.at[tuple(jnp.moveaxis(index, -1, 0))].get(mode="clip")

        stack, last = cross.fixed_rank_cross(sample, is_node, tails, rank, tol)
        cores = [stack[0, :1], *stack[1:], last]
        unpadded = [core[:, :size] for core, size in zip(cores, sizes, strict=True)]
        return cross.value_train(factors, unpadded)

    def full_weights(
        self, places: Sequence[Array], counts: Sequence[Array]
    ) -> tuple[Inexact[Array, " total"], Inexact[Array, "total outputs"]]:
        """The weights and node values: from the n-D Loewner matrix, or else by least squares."""
        node_values, _ = self.on_subgrid(places)
        rows = self.places(max(POOL, ROWS_PER_WEIGHT * math.prod(node_values.shape[:-1])))
        bases = []
        signs = []
        for axis, nodes, count, index in zip(self.axes, places, counts, rows.T, strict=True):
            is_used = jnp.arange(len(nodes)) < count
            bases.append(cauchy_basis(axis.points, axis.points[nodes], is_used)[:, index])
            signs.append(aaa.alternating_signs(nodes, is_used))
        values, weights = self.at(rows)
        node_values = node_values.reshape(-1, node_values.shape[-1])
        system = aaa.LoewnerSystem(
            basis=pointwise_kronecker(bases),
            values=mixed(values, aaa.FITTED_MIXTURES),
            weights=weights.max(axis=1)[:, None],
            node_values=mixed(node_values, aaa.FITTED_MIXTURES),
            signs=outer_product(signs).ravel(),
        )
        fixed = constant(system)
        found, errors, is_sound = aaa.least_squares_weights(fixed)
        interpolant = aaa.differentiable_weights(system, found), node_values
        peak = (abs(fixed.values) * fixed.weights).max()
        is_noisy = errors.max() > self.tableau.epsilon**CLEAN_DIGITS * peak

        def better_of_both() -> tuple[Array, Array]:
            ratio = barycentric_fit(system.basis, system.signs, values, system.weights[:, 0])
            score = jnp.sqrt((errors**2).mean()) * jnp.where(is_sound, 1, aaa.PRICE_OF_A_POLE)
            below = ratio.denominator / abs(constant(ratio.denominator)).max()
            smoothed = below, ratio.numerator / or_one(ratio.denominator)[:, None]
            return chosen(is_noisy & (ratio.score < score), smoothed, interpolant)

        return if_any(is_noisy, better_of_both, lambda: interpolant)


def _mapped(
    function: Callable[[_TableauAxis], AxisFit], variables: Sequence[_TableauAxis]
) -> list[AxisFit]:
    """By one program. A batch of one would only take longer to trace."""
    if len(variables) == 1:
        return [function(variables[0])]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *variables)
    results = jax.lax.map(function, stack, batch_size=min(len(variables), FIBRES))
    return [AxisFit(*fields) for fields in zip(*results, strict=True)]


@jit_per_function(static_argnums=(2,), chunk=CHUNK)
@at_full_precision()
def fit_at_size(
    tableau: Tableau, sizes: Array | None, static: StaticArguments
) -> tuple[Model, Float[Array, ""], Float[Array, ""], Int[Array, ""]]:
    """The model, its largest and its RMS error, and its status code."""
    # The nodes are constants, so samples must not move with traced bounds.
    tableau = eqx.tree_at(lambda each: each.points, tableau, constant(tableau.points))
    samples = _ScaledTableau(tableau, sizes, static)
    model, axis_errors = _trial_model(samples, static)
    if static.conjugate:
        model = conjugate_symmetric(model)
    model = trial.finished(
        model, samples.scale, tableau.output_shape, names=tableau.names, conjugate=static.conjugate
    )

    expected, weights = constant(samples.at(samples.checked))
    points = [axis.points[own] for axis, own in zip(samples.axes, samples.checked.T, strict=True)]
    actual = constant(model)(*points).reshape(expected.shape) / samples.scale
    misses = jnp.where(weights > 0, distance(actual, expected) * weights, 0)
    error = misses.max() + sum(axis_errors)
    between = sum(map(rms_between, axis_errors, tableau.lengths))
    is_present = jnp.broadcast_to(weights > 0, misses.shape)
    rms = jnp.sqrt((misses**2).sum() / or_one(is_present.sum()) + between**2)
    code = _status_code(tableau, error, expected, weights)

    model = model._described(
        covered=tableau.points,
        accuracy=error if sizes is None else error / weights.max(),
        layout=tableau.layout,
        is_relative=static.is_relative,
    )
    return model.with_outside("nan"), error, rms, code


def _trial_model(samples: _ScaledTableau, static: StaticArguments) -> tuple[Model, list[Array]]:
    """The model of the scaled samples, and each variable's error between them."""
    fits = samples.fit_axes(on_one_fibre=False)
    places = [fit.places for fit in fits]
    nodes = [axis.points[own] for axis, own in zip(samples.axes, places, strict=True)]
    factors = [Factor(own, fit.weights, fit.places) for own, fit in zip(nodes, fits, strict=True)]
    counts = samples.tableau.counts
    if static.weights == "tensor-train":
        model = samples.train(fits, factors, static.rank)
    elif static.weights == "full" and len(places) > 1:
        # Where poles move, one fibre has the function's degree, and many a higher one.
        fits = samples.fit_axes(on_one_fibre=True)
        weights, values = samples.full_weights(places, [fit.used for fit in fits])
        model = trial.dense(nodes, weights.reshape(counts), values.reshape(*counts, -1))
    else:
        weights = outer_product([fit.weights for fit in fits])
        model = trial.dense(nodes, weights, samples.node_values(fits, factors))
    return model, [fit.between for fit in fits]


def _status_code(
    tableau: Tableau, error: Float[Array, ""], expected: Values, weights: Values
) -> Int[Array, ""]:
    """From the error, and the scaled samples that it was measured at, with their weights."""
    is_function = callable(tableau.source)
    spread = (abs(expected - expected.mean(axis=0)) * weights).max().clip(max=1)
    is_flat = (spread <= 16 * tableau.epsilon) & (error <= 64 * tableau.epsilon)
    # A function whose samples are all equal may have a peak between them.
    is_good = jnp.where(is_flat, not is_function, error <= ACCEPTABLE_ERROR * spread)
    code = jnp.where(is_good, Status.SUCCESS.value, Status.INACCURATE.value)
    # A function's samples that were not finite have the weight zero.
    is_finite = jnp.isfinite(1 / weights if is_function else tableau.source).all()
    return jnp.where(is_finite, code, Status.NOT_FINITE.value)
