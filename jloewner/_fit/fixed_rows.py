"""The compiled program of `approximate` for scattered rows: least squares at a fixed size."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._kernels.arrays import cast, chosen, constant, epsilon_of, or_one, spread, squares
from .._kernels.local import local_jit
from .._kernels.placement import at_full_precision
from .._models import trial
from .._models.base import Model
from .._models.box import margin_of_rows
from .._models.layout import Layout
from .._models.renode import conjugate_symmetric
from .._solvers.alternating import alternating_fit, train_variances
from .._solvers.dense_rows import DenseFit, polynomial_fit, ratio_fit
from .._solvers.polynomials import Polynomials, orthonormal_polynomials
from .estimate import PROBES
from .fixed_size import CHUNK, StaticArguments
from .report import ACCEPTABLE_ERROR, Status

# So many points stand for each variable's range, and so many rows for the table.
_STATIONS = 2048
# So many of the probes are corners, where a fit to rows is at its worst.
_CORNERS = 128
# A variable spans decades if most of its values are below this share of the largest.
_CROWDED = 0.25
# The size of the grid on which a denominator's sign is checked.
_POLE_CHECKS = 2**16
# A new point may be missed by this many times the worst row's error, and the fit's deviation.
_RESIDUALS = 1.5
_DEVIATIONS = 2
# With a smaller share of rows to spare, a fit would match any values.
_LEAST_FREEDOM = 0.1
# Rows that spread so little in some direction lie on a plane or a quadric across the box.
_FLAT = 1e-2
# The error of a model that the rows do not determine.
_UNKNOWN_ERROR = 1.0
# In roundings: values that vary no more are constant.
_CONSTANT = 16
# A larger model must lower the score by more than the best of several does by chance.
_CLEAR_GAIN = 0.9


class RowArrays(eqx.Module):
    """The rows, in one dtype. `is_complex` and `counts`, of nodes, have an entry per variable."""

    points: Inexact[Array, "n m"]
    values: Inexact[Array, "m *output"]
    is_complex: tuple[bool, ...] = eqx.field(static=True)
    counts: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    layout: Layout | None = eqx.field(static=True)


class _Estimate(NamedTuple):
    """A model of the scaled rows, its errors, and whether rows were left to check it."""

    model: Model
    error: Float[Array, ""]
    rms: Float[Array, ""]
    has_spare_rows: Bool[Array, ""]


class _Scored(NamedTuple):
    """A dense model, and its RMS error at rows that are left out."""

    estimate: _Estimate
    score: Float[Array, ""]


class _ScaledRows:
    """The rows as the solvers take them. One that is left out has zero weight, at a kept point.

    Attributes:
        weights: what an error in each value counts for. The outputs share their `row_weights`.
        sample: some of the kept points.
        corners: those of the kept points' box.
        distinct: how many different points are kept.
        levels: how many different values each variable has in the sample.
        stations: each variable's range: in order, if it `is_line`.
    """

    def __init__(self, rows: RowArrays, sizes: Array | None, static: StaticArguments) -> None:
        self.is_complex = rows.is_complex
        self.counts = rows.counts
        self.static = static
        points = constant(rows.points)
        values = rows.values.reshape(points.shape[1], -1)
        self.is_kept = jnp.isfinite(points).all(axis=0) & jnp.isfinite(values).all(axis=1)
        stand_in = jnp.where(self.is_kept.any(), points[:, self.is_kept.argmax()], 0)
        self.points = jnp.where(self.is_kept, points, stand_in[:, None])
        values = jnp.where(self.is_kept[:, None], values, 0)
        self.scale = or_one(abs(values).max(axis=0))
        self.values = values / self.scale
        self.weights = self._weights(sizes)

        self.corners = _corners(self.points)
        self.distinct = jnp.minimum(_distinct_rows(self.points), self.is_kept.sum())
        self.margin = margin_of_rows(self.distinct).astype(self.scale.dtype)
        places = jnp.linspace(0, self.is_kept.sum() - 1, _STATIONS).round().astype(int)
        self.sample = self.points[:, jnp.searchsorted(self.is_kept.cumsum(), places + 1)]
        self.stations, self.is_line = self._stations()
        self.probes = self._probes()
        if static.conjugate:
            self._add_mirror_images()
        self.levels = jax.vmap(_distinct_count)(self.sample)
        self.row_weights = jnp.exp(jnp.log(or_one(self.weights)).mean(axis=1)) * self.is_kept

    def _weights(self, given: Array | None) -> Float[Array, "m outputs"]:
        if given is not None:
            sizes = constant(given).astype(self.scale.dtype) / self.scale
        elif self.static.is_relative:
            sizes = abs(self.values)
            # A zero is measured against the smallest other value.
            sizes = jnp.maximum(sizes, or_one(sizes).min(axis=0))
        else:
            sizes = jnp.ones_like(self.values.real)
        return self.is_kept[:, None] / jnp.where(self.is_kept[:, None], sizes, 1)

    def _stations(self) -> tuple[Inexact[Array, "n stations"], Bool[Array, " n"]]:
        """Chebyshev's points for a real variable. A complex one's are its own, or between them.

        In the norm that these give, a product of many variables pays for growing in a corner.
        """
        low, high = self.corners.T[..., None]
        fractions = np.sin(np.linspace(0, np.pi / 2, _STATIONS)) ** 2
        chebyshev = low + (high - low) * fractions.astype(low.dtype)
        sides = (high - low)[:, 0]
        is_line = (sides.real == 0) | (sides.imag == 0)
        if not any(self.is_complex):
            return chebyshev, is_line
        # Few rows come many times each in the sample. On a line, their repeats fill the gaps.
        width = jnp.ceil(_STATIONS / or_one(self.is_kept.sum())).astype(int)
        ordered = jnp.sort(self.sample)
        steps = jnp.arange(_STATIONS)
        before = steps // width * width
        after = jnp.minimum(before + width, _STATIONS - 1)
        shares = (steps - before) / or_one(after - before)
        shares = jnp.where(is_line[:, None], shares.astype(low.real.dtype), 0)
        own = ordered[:, before] + (ordered[:, after] - ordered[:, before]) * shares
        return jnp.where(np.array(self.is_complex)[:, None], own, chebyshev), is_line

    def _probes(self) -> Inexact[Array, "n probes"]:
        """Points all over the box. Some are corners, from the all-high one to the all-low one.

        As many others lie at the margin's end, in one variable each.
        """
        fractions = np.random.default_rng(self.static.seed).random((len(self.counts), PROBES))
        fractions[:, :_CORNERS] = fractions[:, :_CORNERS] > np.linspace(0, 1, _CORNERS)
        beyond = np.arange(_CORNERS)
        outwards = np.zeros(fractions.shape, self.scale.dtype)
        outwards[beyond // 2 % len(fractions), _CORNERS + beyond] = (-1) ** beyond
        # Complex variables have no margin.
        outwards[np.array(self.is_complex)] = 0
        fractions = (fractions + outwards).clip(0, 1)
        places = np.rint(fractions * (_STATIONS - 1)).astype(np.int32)
        probes = jnp.take_along_axis(self.stations, places, axis=1)
        return probes + outwards * self.margin * jnp.diff(self.corners).real

    def _add_mirror_images(self) -> None:
        self.points = jnp.hstack([self.points, self.points.conj()])
        self.sample = jnp.hstack([self.sample, self.sample.conj()])
        self.values = jnp.vstack([self.values, self.values.conj()])
        self.weights = jnp.vstack([self.weights, self.weights])
        self.is_kept = jnp.tile(self.is_kept, 2)

    def bases(self, most_degree: Int[Array, ""] | int, *, with_poles: bool = False) -> Polynomials:
        """Each variable's polynomials. `with_poles` gives one that spans decades a denominator."""
        nearest_poles = self._nearest_poles() if with_poles else jnp.zeros(len(self.counts))
        counts = self._node_counts().clip(max=most_degree + 1)
        stations = self.stations
        if self.static.conjugate:
            stations = jnp.hstack([stations, stations.conj()])
        build = functools.partial(
            orthonormal_polynomials, size=max(self.counts), conjugate=self.static.conjugate
        )
        return jax.vmap(build)(stations, counts, nearest_poles.astype(self.scale.dtype))

    def _node_counts(self) -> Int[Array, " n"]:
        """A variable of few levels lowers its own degree."""
        return jnp.minimum(np.array(self.counts), self.levels)

    def _nearest_poles(self) -> Float[Array, " n"]:
        """The least magnitude of a variable that crowds to 0 from the right half-plane; else 0."""
        sizes = abs(self.sample)
        is_crowded = (sizes < _CROWDED * sizes.max(axis=1, keepdims=True)).mean(axis=1) > 0.5
        least = jnp.where(sizes > 0, sizes, jnp.inf).min(axis=1)
        return jnp.where(is_crowded & (self.corners[:, 0].real >= 0), least, 0)

    def unstacked(self, bases: Polynomials) -> list[Polynomials]:
        stacked = zip(*bases, self.counts, strict=True)
        return [Polynomials(*parts).first(count) for *parts, count in stacked]

    def columns(self, arrays: Sequence[Array] | Array) -> list[Array]:
        """One array per variable, real where the variable is."""
        pairs = zip(arrays, self.is_complex, strict=True)
        return [array if is_complex else array.real for array, is_complex in pairs]

    def estimate(self, model: Model, unknowns: Array, variances: Array) -> _Estimate:
        """From the residuals, as they would grow were their rows left out, and from `variances`."""
        everywhere = self.columns(jnp.hstack([self.probes, self.points]))
        at_probes, at_rows = jnp.split(constant(model)(*everywhere), [PROBES])
        values, weights, row_weights = constant((self.values, self.weights, self.row_weights))
        residuals = abs(at_rows - values)
        # Generalised cross-validation, in which repeated rows count once.
        equations = or_one(2 * self.distinct if self.static.conjugate else self.distinct)
        freedom = 1 - unknowns / equations
        noise = jnp.sqrt(squares(residuals * row_weights[:, None]).sum(axis=0) / equations)
        noise = noise + epsilon_of(noise) * abs(values * row_weights[:, None]).max()
        if self.static.is_relative:
            probe_weights = jnp.minimum(1 / abs(at_probes), weights.max(axis=0))
        else:
            logarithms = jnp.log(or_one(weights))
            probe_weights = jnp.exp(logarithms.sum(axis=0) / or_one(self.is_kept.sum()))
        deviation = (jnp.sqrt(variances)[:, None] * noise * probe_weights).max()
        error = _RESIDUALS * (residuals * weights).max() + _DEVIATIONS * deviation
        error = jnp.fmin(error / freedom.clip(_LEAST_FREEDOM), jnp.inf)
        mean_square = squares(residuals * weights).mean(axis=1).sum() / or_one(self.is_kept.sum())
        rms = jnp.fmin(jnp.sqrt(mean_square) / freedom.clip(_LEAST_FREEDOM), jnp.inf)
        return _Estimate(model, error, rms, (freedom > _LEAST_FREEDOM) & (self.distinct > 1))

    def fill_the_box(self) -> Bool[Array, ""]:
        """Whether each variable has levels enough for its degree, and varies on its own."""
        has_levels = (self.levels >= np.array(self.counts)) | (self.levels == 1)
        low, high = self.corners.T[..., None]
        linear = (self.sample - self.sample.mean(axis=1, keepdims=True)) / or_one(high - low)
        counts = self._node_counts()[:, None]
        terms = jnp.vstack([linear * (counts > 1), linear**2 * (counts > 2)])
        terms = terms - terms.mean(axis=1, keepdims=True)
        terms = terms / or_one(jnp.linalg.norm(terms, axis=1, keepdims=True))
        correlations = jnp.fill_diagonal(terms @ terms.conj().T, 1, inplace=False)
        spreads = jnp.diag(jnp.linalg.cholesky(correlations)).real
        return has_levels.all() & (spreads > _FLAT).all()


@functools.partial(local_jit, static_argnums=(2,), chunk=CHUNK)
@at_full_precision()
def fit_rows_at_size(
    rows: RowArrays, sizes: Array | None, static: StaticArguments
) -> tuple[Model, Float[Array, ""], Float[Array, ""], Int[Array, ""]]:
    """The model, its largest and its RMS error, and its status code."""
    samples = _ScaledRows(rows, sizes, static)
    solve = _train if static.weights == "tensor-train" else _dense
    model, error, rms, has_spare_rows = solve(samples)
    is_determined = has_spare_rows & samples.fill_the_box()
    weights = constant(samples.weights)
    peak = or_one(abs(constant(samples.values) * weights).max())
    error = jnp.where(is_determined, error, jnp.maximum(error, _UNKNOWN_ERROR * peak))
    rms = jnp.where(has_spare_rows, rms, jnp.maximum(rms, _UNKNOWN_ERROR * peak))
    code = _status_code(samples, error, has_spare_rows)

    if static.conjugate:
        model = conjugate_symmetric(model)
    output_shape = rows.values.shape[1:]
    model = trial.finished(
        model, samples.scale, output_shape, names=rows.names, conjugate=static.conjugate
    )
    model = model._described(
        covered=samples.columns(samples.corners),
        accuracy=error if sizes is None else error / weights.max(),
        layout=rows.layout,
        margin=samples.margin,
        is_relative=static.is_relative,
    )
    return model.with_outside("nan"), error, rms, code


def _train(samples: _ScaledRows) -> _Estimate:
    bases = samples.bases(max(samples.counts))
    static = samples.static
    weights = samples.row_weights
    fit = alternating_fit(
        bases, samples.points, samples.values, weights, rank=static.rank, seed=static.seed
    )
    unknowns, variances = train_variances(
        bases, samples.points, constant(weights), constant(fit), samples.probes
    )
    # From coefficients to the terms of the barycentric sum.
    to_terms = (bases.table * bases.weights[:, None]).mT
    first, *middle = to_terms[:-1, None] @ fit.train.cores
    cores = [first[:1], *middle, to_terms[-1] @ fit.train.last]
    above = [core[:, :count] for core, count in zip(cores, samples.counts, strict=True)]
    unstacked = samples.unstacked(bases)
    nodes = samples.columns([basis.nodes for basis in unstacked])
    below = [basis.weights[None, :, None] for basis in unstacked]
    return samples.estimate(trial.train(nodes, below, above), unknowns, variances)


def _dense(samples: _ScaledRows) -> _Estimate:
    """The best ratio of rising degrees, if it beats the best polynomial at rows and between."""
    side = int(_POLE_CHECKS ** (1 / len(samples.counts)))
    grid = [
        stations[spread(_STATIONS, max(side, count))]
        for stations, count in zip(samples.stations, samples.counts, strict=True)
    ]
    arrays = (samples.points, samples.values, samples.row_weights, samples.probes)

    def scored(bases: Sequence[Polynomials], fit: DenseFit) -> _Scored:
        nodes = samples.columns([basis.nodes for basis in bases])
        model = trial.dense(nodes, fit.weights, fit.values)
        estimate = samples.estimate(model, fit.unknowns, fit.variances)
        return _Scored(estimate, jnp.where(estimate.has_spare_rows, fit.score, jnp.inf))

    @jax.checkpoint
    def fits_up_to(degree: Int[Array, ""]) -> tuple[_Scored, _Scored]:
        bases = samples.unstacked(samples.bases(degree))
        polynomial = polynomial_fit(bases, *arrays)
        starts = samples.unstacked(samples.bases(degree, with_poles=True))
        ratio = ratio_fit(starts, *arrays, grid=grid, is_line=samples.is_line)
        return scored(bases, polynomial), scored(starts, ratio)

    # Surplus degrees make stray poles, so the limit on them doubles from 1.
    highest = max(samples.counts) - 1
    limits = np.minimum(2 ** np.arange((highest - 1).bit_length() + 1), highest)
    polynomial, ratio = map(_best, jax.lax.map(fits_up_to, limits))
    is_closer = ratio.score < _CLEAR_GAIN * polynomial.score
    # A pole beside the box raises the largest error, by no more than the score may have gained.
    is_safer = ratio.score * ratio.estimate.error < polynomial.score * polynomial.estimate.error
    return chosen(is_closer & is_safer, ratio.estimate, polynomial.estimate)


def _best(stack: _Scored) -> _Scored:
    """The first that no other beats clearly."""
    place = (_CLEAR_GAIN * stack.score <= stack.score.min()).argmax()
    return jax.tree.map(lambda leaf: leaf[place], stack)


def _status_code(
    samples: _ScaledRows, error: Float[Array, ""], has_spare_rows: Bool[Array, ""]
) -> Int[Array, ""]:
    """A row that is left out is no fault, unless too few remain."""
    values, weights = constant((samples.values, samples.weights))
    mean = values.sum(axis=0) / or_one(samples.is_kept.sum())
    variation = (abs(values - mean) * weights).max().clip(max=1)
    is_constant = variation <= _CONSTANT * epsilon_of(values)
    is_good = error <= ACCEPTABLE_ERROR * jnp.where(is_constant, 1, variation)
    code = jnp.where(is_good & has_spare_rows, Status.SUCCESS.value, Status.INACCURATE.value)
    return jnp.where(has_spare_rows | samples.is_kept.all(), code, Status.NOT_FINITE.value)


def _corners(points: Inexact[Array, "n m"]) -> Inexact[Array, "n 2"]:
    def ends(parts: Array) -> Array:
        return jnp.stack([parts.min(axis=1), parts.max(axis=1)], axis=1)

    if jnp.iscomplexobj(points):
        return jax.lax.complex(ends(points.real), ends(points.imag))
    return ends(points)


def _distinct_rows(points: Inexact[Array, "n m"]) -> Int[Array, ""]:
    """By a hash. Rows whose offsets from the first agree in float32 count as one."""
    offsets = cast(points - points[:, :1], np.dtype(np.float32))
    words = offsets.T.view(np.uint32)
    odd = np.random.default_rng(0).integers(2**32, size=words.shape[1], dtype=np.uint32) | 1
    # The shift carries the sign and the exponent down, where products do not drop them.
    return _distinct_count(((words ^ (words >> 16)) * odd).sum(axis=1, dtype=np.uint32))


def _distinct_count(entries: Array) -> Int[Array, ""]:
    ordered = jnp.sort(entries)
    return 1 + (ordered[1:] != ordered[:-1]).sum()
