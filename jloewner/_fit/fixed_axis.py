"""One variable's part of `approximate`: its nodes, its weights, and its error between the samples.

The fit that interpolates its nodes is cheap. Only if it misses the samples by more than rounding do
least-squares fits, and all of the nodes, compete with it. Each fit is made again without the
critical samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._data.samples.base import distance
from .._kernels.arrays import chosen, constant, if_any
from .._kernels.basis import cauchy_basis
from .._solvers import aaa
from .._solvers.greedy_nodes import greedy_nodes, spread_nodes
from .._solvers.rational import Ratio, barycentric_fit
from .estimate import SAMPLES_PER_NODE_TO_MERGE, critical_folds
from .goal import TIE

# The share of the digits beyond which another node or rank would only fit rounding.
DIGITS = 0.85
# A fit that matches this share of the digits leaves least squares nothing to gain.
CLEAN_DIGITS = 2 / 3
# The cells in which fits are compared, besides the samples and the ends.
_PROBED_CELLS = 256


class AxisFit(NamedTuple):
    """A fit along one variable.

    Attributes:
        places: the nodes' indices on the axis.
        used: how many of them are used.
        weights: their barycentric weights.
        held_out: the leave-one-out RMS error of a least-squares fit, which has free values at the
            nodes. It is infinite for an interpolant.
        residual, between: the largest error at the samples, and the estimate of that between them.
        price: a factor on their sum, if there is a pole.
    """

    places: Int[Array, " k"]
    used: Int[Array, ""]
    weights: Inexact[Array, " k"]
    held_out: Float[Array, ""]
    residual: Float[Array, ""]
    between: Float[Array, ""]
    price: Float[Array, ""]

    @property
    def is_smoothed(self) -> Bool[Array, ""]:
        return self.held_out < jnp.inf

    @property
    def score(self) -> Float[Array, ""]:
        return jnp.fmin((self.residual + self.between) * self.price, jnp.inf)

    def beats(self, other: "AxisFit") -> Bool[Array, ""]:
        """Noise sets the largest errors, which then nearly tie. The RMS error still tells."""
        is_tie = (self.score < TIE * other.score) & (other.score < TIE * self.score)
        is_told_apart = is_tie & (self.held_out != other.held_out)
        return jnp.where(is_told_apart, self.held_out < other.held_out, self.score < other.score)


def fit_axis(
    fibres: aaa.Fibres, is_complete: Bool[Array, " m"], size: int, epsilon: float
) -> AxisFit:
    """With at most `size` nodes, for samples of this relative rounding error.

    A point `is_complete` if no fibre lacks it, whether among these or not.
    """
    fixed = constant(fibres)
    peak = (abs(fixed.values) * fixed.weights).max()
    folds = critical_folds(fixed)
    is_common = folds.all(axis=0)
    if fibres.axis.size >= SAMPLES_PER_NODE_TO_MERGE * size:
        folds = is_common[None]
    # The interpolant could not be made without a sample that is a node.
    is_spared = ~(is_common & is_complete)
    places, scores = greedy_nodes(fixed, is_spared, size)
    most = fixed.most_nodes.clip(1, size)
    scores = jnp.where(jnp.arange(size) < most, scores.clip(epsilon**DIGITS * peak), jnp.inf)
    count = scores.argmin() + 1

    kept = jnp.pad(folds, [(1, 0), (0, 0)], constant_values=True)
    fitter = _AxisFitter(fibres, places, kept, clean=epsilon**CLEAN_DIGITS * peak)

    def challenged_if_rough(best: AxisFit, trial: tuple[Array, Array]) -> tuple[AxisFit, None]:
        is_due = fitter.is_rough(best)
        return if_any(is_due, lambda: fitter.challenged(best, *trial), lambda: best), None

    # Elimination stops gaining where noise begins. Least squares may see more beneath it.
    trials = jnp.stack([count, most]), jnp.stack([places, spread_nodes(fixed, is_spared, size)])
    return jax.lax.scan(challenged_if_rough, fitter.blank(), trials)[0]


class _AxisFitter:
    """Fits along one variable. An interpolant has the first few of these places as nodes.

    Args:
        kept: all samples, then those of each fold.
        clean: a residual that no other fit needs to beat.
    """

    def __init__(
        self,
        fibres: aaa.Fibres,
        places: Int[Array, " k"],
        kept: Bool[Array, "fits m"],
        clean: Float[Array, ""],
    ) -> None:
        self.fibres = fibres
        self.places = places
        self.kept = kept
        self.clean = clean
        axis = fibres.axis
        probes = axis.between(_PROBED_CELLS)
        nearest = abs(probes[:, None] - axis.points).argmin(axis=1)
        self.points = jnp.append(axis.points, probes)
        self.weights = jnp.concatenate([fibres.weights, fibres.weights[nearest]])

    def blank(self) -> AxisFit:
        """It has no nodes, and loses to any fit."""
        dtype = jnp.result_type(self.points, self.fibres.values)
        return AxisFit(
            places=self.places,
            used=jnp.zeros((), int),
            weights=jnp.zeros(len(self.places), dtype),
            held_out=jnp.full_like(self.clean, jnp.inf),
            residual=jnp.full_like(self.clean, jnp.inf),
            between=jnp.zeros_like(self.clean),
            price=jnp.ones_like(self.clean),
        )

    def is_rough(self, fit: AxisFit) -> Bool[Array, ""]:
        return fit.residual > self.clean

    def challenged(self, best: AxisFit, count: Int[Array, ""], places: Int[Array, " k"]) -> AxisFit:
        """The best of that fit and two with `count` nodes, of which least squares takes `places`.

        A clean fit is not challenged.
        """
        # In a batch, clean samples come along. Surplus nodes would spoil their derivatives.
        count = jnp.where(self.is_rough(best), count, best.used)
        best = self._better(best, self._interpolated(count))
        is_due = self.is_rough(best)

        def or_smoothed() -> AxisFit:
            return self._better(best, self._smoothed(places, count))

        return if_any(is_due, or_smoothed, lambda: best)

    def _better(self, old: AxisFit, new: AxisFit) -> AxisFit:
        return chosen((old.used == 0) | (self.is_rough(old) & new.beats(old)), new, old)

    def _interpolated(self, count: Int[Array, ""]) -> AxisFit:
        axis, values, weights = self.fibres
        basis, signs = self._basis_and_signs(self.places, count)
        system = aaa.LoewnerSystem(
            basis[:, : axis.size], values, weights, values[self.places], signs
        )
        fixed = constant(system)

        def solved(kept: Array) -> Array:
            return aaa.least_squares_weights(fixed._replace(weights=weights * kept[:, None]))[0]

        below = jax.vmap(solved)(self.kept)
        fit = self._rated(self.places, count, below, above=below[..., None] * fixed.node_values)
        return fit._replace(weights=aaa.differentiable_weights(system, below[0]))

    def _smoothed(self, places: Int[Array, " k"], count: Int[Array, ""]) -> AxisFit:
        axis, values, weights = self.fibres
        basis, signs = self._basis_and_signs(places, count)

        def solved(kept: Array) -> Ratio:
            return barycentric_fit(basis[:, : axis.size], signs, values, weights.max(axis=1) * kept)

        ratios = jax.vmap(solved)(self.kept)
        fit = self._rated(places, count, *constant((ratios.denominator, ratios.numerator)))
        below = ratios.denominator[0] / abs(fit.weights).max()
        held_out = constant(ratios.score[0]).clip(max=jnp.finfo(self.clean.dtype).max)
        return fit._replace(weights=below, held_out=held_out)

    def _basis_and_signs(self, places: Array, count: Array) -> tuple[Array, Array]:
        is_used = jnp.arange(len(places)) < count
        basis = cauchy_basis(self.points, self.points[places], is_used)
        return basis, aaa.alternating_signs(places, is_used)

    def _rated(
        self,
        places: Array,
        count: Array,
        below: Inexact[Array, "fits k"],
        above: Inexact[Array, "fits k fibres"],
    ) -> AxisFit:
        """From the coefficients of the fit, and then of the folds' fits."""
        samples = constant(self.fibres)
        length = samples.axis.size
        basis, signs = self._basis_and_signs(places, count)
        sums = jnp.concatenate([below[..., None], above], axis=-1).mT @ basis
        found = (sums[:, 1:] / sums[:, :1]).mT
        misses = distance(found[0, :length], samples.values) * samples.weights
        gaps = distance(found[1:], found[0]) * self.weights
        return AxisFit(
            places=places,
            used=count,
            weights=below[0],
            held_out=jnp.full_like(self.clean, jnp.inf),
            residual=jnp.where(samples.weights > 0, misses, 0).max(),
            between=jnp.where(self.weights > 0, gaps, 0).max(),
            price=aaa.price_of(below[0], basis[:, :length], signs, samples.is_present),
        )
