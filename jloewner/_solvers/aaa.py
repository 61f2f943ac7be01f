"""AAA: nodes at the worst samples, and weights from a least-squares Loewner null vector.

For one variable, or for many fibres that share a denominator (set-valued AAA). A step costs the
samples times the square of the nodes. From Nakatsukasa, Sete and Trefethen (2018). With a
Kronecker basis, `least_squares_weights` is also a step of p-AAA (Carracedo Rodriguez, Balicki and
Gugercin 2023).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._data.samples.axis import Axis, Indices
from .._kernels import arrays, null_vector
from .._kernels.arrays import (
    AnyArray,
    constant,
    epsilon_of,
    namespace,
    or_one,
    put,
    with_derivatives_of,
)
from .._kernels.basis import barycentric_basis, hidden
from .._kernels.linalg import column_lengths, triangular_factor
from .._kernels.loewner import loewner_rows

# How much larger a residual is worth taking, to be rid of a pole between two nodes.
PRICE_OF_A_POLE = 300
# The mixtures of many outputs that full weights are fitted to.
FITTED_MIXTURES = 4
# Beyond this many nodes a step adds several, so that all steps cost a few times the last.
_STRIDE = 24
# Oscillating data converge late, so only a residual under this can be a plateau.
_STARTED = 1e-2
# Under this score the search waits less long for a further gain.
_WELL_STARTED = _STARTED / 10


class Fibres(NamedTuple):
    """Samples along one variable, with peaks of about 1. A weight of zero leaves one out."""

    axis: Axis
    values: Inexact[AnyArray, "m fibres"]
    weights: Float[AnyArray, "m #fibres"]

    @property
    def is_present(self) -> Bool[AnyArray, " m"]:
        return (self.weights > 0).any(axis=1)

    @property
    def most_nodes(self) -> Int[AnyArray, ""]:
        """The samples that are not nodes must be enough to set the weights."""
        count = self.values.shape[1]
        return (self.is_present.sum() * count + 1) // (count + 1)

    def keeping(self, is_kept: Bool[AnyArray, " m"]) -> "Fibres":
        return self._replace(weights=self.weights * is_kept[:, None])


class Steps(NamedTuple):
    """Step `j` has the first `j + 1` places as nodes, and row `j` of the weights.

    Attributes:
        residuals: the largest weighted ones; infinite for a step that was not solved.
        scores: those, times the price of a pole where there is one.
    """

    places: Int[AnyArray, " k"]
    weights: Inexact[AnyArray, "k k"]
    residuals: Float[AnyArray, " k"]
    scores: Float[AnyArray, " k"]


class _AAAState(NamedTuple):
    """The loop after `taken` steps. The last four fields are those of `Steps`."""

    taken: Int[AnyArray, ""]
    is_free: Bool[AnyArray, " m"]
    errors: Float[AnyArray, " m"]
    places: Int[AnyArray, " k"]
    weights: Inexact[AnyArray, "k k"]
    residuals: Float[AnyArray, " k"]
    scores: Float[AnyArray, " k"]


def aaa(fibres: Fibres, tol: Any, most: Any, size: int) -> Steps:
    """Add up to `most` of `size` nodes, until the score is at most `tol` or no longer falls."""
    xp = namespace(*fibres.axis, fibres.values)
    partner = fibres.axis.partner
    indices = xp.arange(fibres.axis.size)
    is_paired = (partner != indices).any()
    most = xp.minimum(most, fibres.most_nodes)

    def goes_on(state: _AAAState) -> AnyArray:
        best = state.scores.min()
        last_gain = (state.scores <= 2 * best).argmax()
        patience = xp.where(best < _WELL_STARTED, last_gain // 2, 3 * last_gain) + _STRIDE // 2
        has_stalled = (best < _STARTED) & (state.taken > last_gain + patience)
        return (state.taken == 0) | ((state.taken < most) & (best > tol) & ~has_stalled)

    def is_due(at: AnyArray, is_lone: AnyArray) -> AnyArray:
        """Whether this step solves for weights, or only adds its node."""
        stride = (1 + at // _STRIDE) * xp.where(is_paired & (at > _STRIDE), 2, 1)
        ends_stride = (at + 1) % stride == 0
        completes_pair = is_paired & ~is_lone & (at % stride == 0)
        return ends_stride | completes_pair | (at + 1 == most)

    def step(state: _AAAState) -> _AAAState:
        at = state.taken
        twin = partner[state.places[at - 1]]
        worst = xp.where(state.is_free, state.errors, -1).argmax()
        node = xp.where((at > 0) & state.is_free[twin], twin, worst)
        places = put(state.places, at, node)
        is_free = state.is_free & (indices != node)
        is_lone = is_free[partner[node]]

        def solved() -> tuple[AnyArray, ...]:
            found, errors, price = shared_weights(fibres, arrays.leading(places, at + 1), at + 1)
            row = put(xp.zeros_like(state.weights[0]), slice(len(found)), found)
            residual = errors.max()
            # An unpaired node is made real later, which only an exact fit survives.
            is_rough = is_lone & (residual > tol) & (at > 0)
            return errors, row, residual, xp.where(is_rough, xp.inf, residual * price)

        def skipped() -> tuple[AnyArray, ...]:
            errors = xp.where(abs(indices - node) > 2, state.errors, 0)
            never = xp.full((), xp.inf, errors.dtype)
            return errors, state.weights[0], never, never

        errors, row, residual, score = arrays.branch(is_due(at, is_lone), solved, skipped)
        return _AAAState(
            taken=at + 1,
            is_free=is_free,
            errors=errors,
            places=places,
            weights=put(state.weights, at, row),
            residuals=put(state.residuals, at, residual),
            scores=put(state.scores, at, score),
        )

    errors = _errors_of_mean(fibres)
    start = _AAAState(
        taken=xp.zeros((), indices.dtype),
        is_free=fibres.is_present,
        errors=errors,
        places=xp.zeros(size, indices.dtype),
        weights=xp.zeros((size, size), fibres.values.dtype),
        residuals=xp.full(size, xp.inf, errors.dtype),
        scores=xp.full(size, xp.inf, errors.dtype),
    )
    end = arrays.loop_while(goes_on, step, start)
    return Steps(end.places, end.weights, end.residuals, end.scores)


def _errors_of_mean(fibres: Fibres) -> Float[AnyArray, " m"]:
    """Each sample's weighted error while there is no node."""
    _, values, weights = fibres
    mean = (weights * values).sum(axis=0) / or_one(weights.sum(axis=0))
    return (abs(values - mean) * weights).max(axis=1)


def shared_weights(
    fibres: Fibres, places: Int[AnyArray, " k"], count: Any
) -> tuple[Inexact[AnyArray, " k"], Float[AnyArray, " m"], Float[AnyArray, ""]]:
    """The weights that all fibres share at the first `count` places, the errors, and the price."""
    xp = namespace(fibres.values, places)
    points = fibres.axis.points
    is_used = xp.arange(len(places)) < count
    nodes = hidden(points[places], is_used)
    system = LoewnerSystem(
        basis=barycentric_basis(points, nodes) * is_used[:, None],
        values=fibres.values,
        weights=fibres.weights,
        node_values=fibres.values[places],
        signs=alternating_signs(places, is_used),
    )
    weights, errors, is_sound = least_squares_weights(system)
    # With a weight of about zero the model meets a sample at the node itself, and nowhere near.
    gaps = xp.where(xp.eye(len(places), dtype=bool), xp.inf, abs(nodes[:, None] - points[places]))
    nearest_gaps = xp.minimum(gaps.min(axis=0), abs(points).max())
    other_terms = abs(weights) @ (nearest_gaps / gaps)
    is_significant = abs(weights) >= epsilon_of(errors) ** 0.5 * other_terms
    is_sound &= (~is_used | is_significant).all()
    return weights, errors, xp.where(is_sound, 1, PRICE_OF_A_POLE).astype(errors.dtype)


def alternating_signs(places: Int[AnyArray, " k"], is_used: Bool[AnyArray, " k"]) -> AnyArray:
    """The signs that real weights must have, or a pole lies between two nodes. 0 if unused."""
    ranks = ((places[:, None] > places) & is_used).sum(axis=1)
    return ((1 - 2 * (ranks % 2)) * is_used).astype(np.int8)


def keeps_sign(
    weights: Inexact[AnyArray, "*batch k"],
    basis: Inexact[AnyArray, "k m"],
    signs: Int[AnyArray, " k"],
    is_present: Bool[AnyArray, " m"],
) -> Bool[AnyArray, "*batch"]:
    """Whether the denominator does, at the samples and at the nodes. A complex one always does."""
    xp = namespace(weights, basis)
    if weights.dtype.kind == "c":
        return xp.ones(weights.shape[:-1], bool)
    pole_free = signs @ basis
    products = xp.concatenate([weights @ basis * pole_free * is_present, weights * signs], -1)
    return products.min(axis=-1) * products.max(axis=-1) >= 0


def price_of(weights: AnyArray, basis: AnyArray, signs: AnyArray, is_present: AnyArray) -> AnyArray:
    """The factor on these weights' error."""
    is_sound = keeps_sign(weights, basis, signs, is_present)
    return namespace(is_sound).where(is_sound, 1, PRICE_OF_A_POLE).astype(weights.real.dtype)


class LoewnerSystem(NamedTuple):
    """The equations for barycentric weights, given the values at the nodes.

    Attributes:
        signs: weights that have no pole, and 0 for an unused node.
    """

    basis: Inexact[AnyArray, "k m"]
    values: Inexact[AnyArray, "m outputs"]
    weights: Float[AnyArray, "m #outputs"]
    node_values: Inexact[AnyArray, "k outputs"]
    signs: Int[AnyArray, " k"]

    def matrix(self) -> Inexact[AnyArray, "rows k"]:
        """A row for each sample and output comes first."""
        xp = namespace(self.basis, self.values)
        matrix = loewner_rows(self.values, self.node_values, self.basis)
        matrix *= xp.broadcast_to(self.weights, self.values.shape).reshape(-1, 1)
        if xp is np and len(matrix) >= len(self.basis):
            return matrix
        # A column of zeros would be the null vector, so each gets an equation of its own.
        return xp.concatenate([matrix, xp.diag(self.signs == 0).astype(matrix.dtype)])


class _RatedWeights(NamedTuple):
    """Candidate weights in columns, their errors, and whether each denominator keeps its sign."""

    weights: Inexact[AnyArray, "k candidates"]
    errors: Float[AnyArray, "m candidates"]
    is_sound: Bool[AnyArray, " candidates"]

    def column(self, at: Any) -> tuple[AnyArray, AnyArray, AnyArray]:
        return self.weights[:, at], self.errors[:, at], self.is_sound[at]


def least_squares_weights(
    system: LoewnerSystem,
) -> tuple[Inexact[AnyArray, " k"], Float[AnyArray, " m"], Bool[AnyArray, ""]]:
    """The weights, each sample's weighted error, and whether a real denominator keeps its sign.

    Many vectors fit the samples almost equally well, and the very best often has poles between
    them. Then one that is pulled towards the `signs` is taken, if it costs little residual.
    """
    basis, values, weights, _, signs = system
    xp = namespace(basis, values)
    matrix = system.matrix()
    factor = triangular_factor(matrix)
    lengths = or_one(column_lengths(factor))
    is_present = (weights > 0).any(axis=1)

    def rated(vectors: AnyArray) -> _RatedWeights:
        """From null vectors of the matrix with columns of length 1."""
        vectors = vectors / lengths[:, None] * (signs != 0)[:, None]
        residuals = abs(matrix @ vectors)[: values.size].reshape(*values.shape, -1).max(axis=1)
        errors = xp.where(is_present[:, None], residuals / abs(basis.T @ vectors), 0)
        errors = xp.where(xp.isnan(errors), xp.inf, errors)
        return _RatedWeights(vectors, errors, keeps_sign(vectors.T, basis, signs, is_present))

    factor = factor / lengths
    least = epsilon_of(lengths) / 4
    is_vanishing_pivot = (abs(factor) < least) & xp.eye(len(basis), dtype=bool)
    factor = xp.where(is_vanishing_pivot, least, factor)
    prior = (signs * lengths / lengths.max()).astype(factor.dtype)
    vector = null_vector.inverse_iteration(factor, prior)
    plain = rated(vector[:, None])

    def cheapest() -> tuple[AnyArray, ...]:
        residual = xp.linalg.norm(factor @ vector) / xp.linalg.norm(vector) + least
        pulled = rated(null_vector.regularised_null_vectors(factor, residual, prior))
        both = _RatedWeights(
            weights=xp.concatenate([plain.weights, pulled.weights], -1),
            errors=xp.concatenate([plain.errors, pulled.errors], -1),
            is_sound=xp.concatenate([plain.is_sound, pulled.is_sound], -1),
        )
        scores = (both.errors.max(axis=0) + least) * xp.where(both.is_sound, 1, PRICE_OF_A_POLE)
        return both.column(scores.argmin())

    is_plain = matrix.dtype.kind == "c" or plain.is_sound[0]
    found, errors, is_sound = arrays.branch(is_plain, lambda: plain.column(0), cheapest)
    return found / abs(found).max(), errors, is_sound


def differentiable_weights(system: LoewnerSystem, found: Inexact[AnyArray, " k"]) -> AnyArray:
    """The weights that were `found`, with the derivatives of the system's null vector."""
    matrix = system.matrix()
    lengths = or_one(column_lengths(constant(matrix)))
    vector = null_vector.following_null_space(
        (matrix / lengths)[..., None], (found * lengths)[:, None]
    )
    return with_derivatives_of(found, vector[:, 0] / lengths * (system.signs != 0))


def moved_to_present(places: Indices, count: Any, is_present: AnyArray) -> tuple[Indices, Any]:
    """The first `count` places in order, shifted onto present samples, and how many have room."""
    xp = namespace(places, is_present)
    ranks = is_present.cumsum() - 1
    present = is_present.sum()
    room = xp.minimum(count, present)
    order = xp.arange(len(places))
    # A place whose sample is missing takes the next one that is present.
    wanted = xp.where(is_present, ranks, ranks + 1)[places]

    wanted = xp.sort(xp.where(order < count, wanted, len(ranks)))
    # Each comes after the one before, and leaves room for those that follow.
    shifted = xp.minimum(xp.maximum.accumulate(wanted - order), present - room) + order
    return xp.searchsorted(ranks, xp.minimum(shifted, ranks[-1])), room
