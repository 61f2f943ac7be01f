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
from .._kernels.arrays import AnyArray, constant, epsilon_of, namespace, or_one, put, squares
from .._kernels.basis import barycentric_basis, hidden
from .._kernels.linalg import triangular_factor
from .._kernels.loewner import loewner_rows

# How much larger a residual is worth taking, to be rid of a pole between two nodes.
PRICE_OF_A_POLE = 300
# Beyond this many nodes a step adds several, so that all steps cost a few times the last.
_STRIDE = 24
# Oscillating data converge late, so only a residual under this can be a plateau.
_STARTED = 1e-2


class Fibres(NamedTuple):
    """Samples along one variable, with peaks of about 1. A weight of zero leaves one out."""

    axis: Axis
    values: Inexact[AnyArray, "m fibres"]
    weights: Float[AnyArray, "m #fibres"]

    @property
    def is_present(self) -> Bool[AnyArray, " m"]:
        return (self.weights > 0).any(axis=1)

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


def aaa(fibres: Fibres, tol: Any, most: Any, size: int) -> Steps:
    """Add up to `most` of `size` nodes, until the score is at most `tol` or no longer falls."""
    xp, (axis, values, weights) = namespace(*fibres.axis, fibres.values), fibres
    places, present = xp.arange(axis.size), fibres.is_present.sum()
    # The samples that are not nodes must be enough to set the weights.
    most = xp.minimum(most, (present * values.shape[1] + 1) // (values.shape[1] + 1))
    is_paired = (axis.partner != places).any()

    def goes_on(state: tuple[AnyArray, ...]) -> AnyArray:
        count, *_, scores = state
        best, gained = scores.min(), (scores <= 2 * scores.min()).argmax()
        patience = xp.where(best < _STARTED / 10, gained // 2, 3 * gained) + _STRIDE // 2
        has_stalled = (best < _STARTED) & (count > gained + patience)
        return (count == 0) | ((count < most) & (best > tol) & ~has_stalled)

    def step(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        at, is_free, errors, order, table, residuals, scores = state
        twin = axis.partner[order[at - 1]]
        node = xp.where((at > 0) & is_free[twin], twin, xp.where(is_free, errors, -1).argmax())
        order, is_free = put(order, at, node), is_free & (places != node)
        is_lone = is_free[axis.partner[node]]

        def solved() -> tuple[AnyArray, ...]:
            found, errors, price = shared_weights(fibres, arrays.leading(order, at + 1), at + 1)
            # An unpaired node is made real later, which only an exact fit survives.
            is_rough = is_lone & (errors.max() > tol) & (at > 0)
            row = put(xp.zeros_like(table[0]), slice(len(found)), found)
            return errors, row, errors.max(), xp.where(is_rough, xp.inf, errors.max() * price)

        def skipped() -> tuple[AnyArray, ...]:
            never = xp.full((), xp.inf, errors.dtype)
            return xp.where(abs(places - node) > 2, errors, 0), table[0], never, never

        stride = (1 + at // _STRIDE) * (1 + is_paired * (at > _STRIDE))
        is_due = ((at + 1) % stride == 0) | (at + 1 == most)
        is_due |= is_paired & ~is_lone & (at % stride == 0)
        errors, *found = arrays.branch(is_due, solved, skipped)
        rows = map(put, (table, residuals, scores), [at] * 3, found)
        return at + 1, is_free, errors, order, *rows

    mean = (weights * values).sum(axis=0) / or_one(weights.sum(axis=0))
    errors = (abs(values - mean) * weights).max(axis=1)
    order, table = xp.zeros(size, places.dtype), xp.zeros((size, size), values.dtype)
    unsolved = (xp.full(size, xp.inf, errors.dtype) for _ in range(2))
    start = xp.zeros((), places.dtype), fibres.is_present, errors, order, table, *unsolved
    return Steps(*arrays.loop_while(goes_on, step, start)[3:])


def shared_weights(
    fibres: Fibres, places: Int[AnyArray, " k"], count: Any, given: AnyArray | None = None
) -> tuple[Inexact[AnyArray, " k"], Float[AnyArray, " m"], Float[AnyArray, ""]]:
    """The weights that all fibres share at the first `count` places, the errors, and the price.

    Weights that are `given` are only made differentiable.
    """
    xp, points = namespace(fibres.values, places), fibres.axis.points
    is_used = xp.arange(len(places)) < count
    nodes, signs = hidden(points[places], is_used), alternating_signs(places, is_used)
    basis = barycentric_basis(points, nodes) * is_used[:, None]
    weights, errors, is_sound = least_squares_weights(
        basis, fibres.values, fibres.weights, fibres.values[places], signs, given
    )
    # With a weight of about zero the model meets a sample at the node itself, and nowhere near.
    gaps = xp.where(xp.eye(len(places), dtype=bool), xp.inf, abs(nodes[:, None] - points[places]))
    others = abs(weights) @ (xp.minimum(gaps.min(axis=0), abs(points).max()) / gaps)
    is_sound &= (~is_used | (abs(weights) >= epsilon_of(errors) ** 0.5 * others)).all()
    return weights, errors, xp.where(is_sound, 1, PRICE_OF_A_POLE).astype(errors.dtype)


def alternating_signs(places: Int[AnyArray, " k"], is_used: Bool[AnyArray, " k"]) -> AnyArray:
    """The signs that real weights must have, or a pole lies between two nodes. 0 if unused."""
    ranks = ((places[:, None] > places) & is_used).sum(axis=1)
    return ((1 - 2 * (ranks % 2)) * is_used).astype(np.int8)


def least_squares_weights(
    basis: Inexact[AnyArray, "k m"],
    values: Inexact[AnyArray, "m outputs"],
    weights: Float[AnyArray, "m #outputs"],
    node_values: Inexact[AnyArray, "k outputs"],
    signs: Int[AnyArray, " k"],
    given: Inexact[AnyArray, " k"] | None = None,
) -> tuple[Inexact[AnyArray, " k"], Float[AnyArray, " m"], Bool[AnyArray, ""]]:
    """The weights, each sample's weighted error, and whether a real denominator keeps its sign.

    As weights, `signs` have no pole. Many vectors fit the samples almost equally well, and the
    very best often has poles between them. Then one that is pulled towards the `signs` is taken,
    if it costs little residual.
    """
    xp, count = namespace(basis, values), len(basis)
    matrix = loewner_rows(values, node_values, basis)
    matrix *= xp.broadcast_to(weights, values.shape).reshape(-1, 1)
    whole = matrix
    if xp is not np or len(matrix) < count:
        # A column of zeros would be the null vector, so each gets an equation of its own.
        whole = xp.concatenate([matrix, xp.diag(signs == 0).astype(matrix.dtype)])
    factor = constant(whole) if given is not None else triangular_factor(constant(whole))
    lengths = or_one(xp.sqrt(squares(factor).sum(axis=0)))
    is_present, pole_free = (weights > 0).any(axis=1)[:, None], (basis.T @ signs)[:, None]

    def rated(vectors: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        vectors = vectors / lengths[:, None] * (signs != 0)[:, None]
        residuals = abs(matrix @ vectors).reshape(*values.shape, -1).max(axis=1)
        errors = xp.where(is_present, residuals / abs(below := basis.T @ vectors), 0)
        products = xp.concatenate([below * pole_free * is_present, vectors * signs[:, None]]).real
        is_sound = (products.min(axis=0) * products.max(axis=0) >= 0) | (matrix.dtype.kind == "c")
        return vectors, xp.where(xp.isnan(errors), xp.inf, errors), is_sound

    if given is not None:
        vector = null_vector.following_null_space(
            (whole / lengths)[..., None], (given * lengths)[:, None]
        )
        return tuple(each[..., 0] for each in rated(vector))  # pyright: ignore[reportReturnType]
    factor, least = factor / lengths, epsilon_of(lengths) / 4
    factor = xp.where((abs(factor) < least) & xp.eye(count, dtype=bool), least, factor)
    prior = (signs * lengths / lengths.max()).astype(factor.dtype)
    vector = null_vector.inverse_iteration(factor, prior)
    plain = rated(vector[:, None])

    def cheapest() -> tuple[AnyArray, ...]:
        residual = xp.linalg.norm(factor @ vector) / xp.linalg.norm(vector) + least
        pulled = rated(null_vector.regularised_null_vectors(factor, residual, prior))
        vectors, errors, is_sound = (xp.concatenate(p, -1) for p in zip(plain, pulled, strict=True))
        best = ((errors.max(axis=0) + least) * xp.where(is_sound, 1, PRICE_OF_A_POLE)).argmin()
        return vectors[:, best], errors[:, best], is_sound[best]

    def unchanged() -> tuple[AnyArray, ...]:
        return tuple(each[..., 0] for each in plain)

    is_plain = matrix.dtype.kind == "c" or plain[2][0]
    found, errors, is_sound = arrays.branch(is_plain, unchanged, cheapest)
    return found / abs(found).max(), errors, is_sound


def moved_to_present(places: Indices, count: Any, is_present: AnyArray) -> tuple[Indices, Any]:
    """The first `count` places in order, shifted onto present samples, and how many have room."""
    xp, ranks = namespace(places, is_present), is_present.cumsum() - 1
    order, room = xp.arange(len(places)), xp.minimum(count, is_present.sum())
    wanted = xp.sort(xp.where(order < count, (ranks[places] + ~is_present[places]), len(ranks)))
    shifted = xp.minimum(xp.maximum.accumulate(wanted - order), is_present.sum() - room) + order
    return xp.searchsorted(ranks, xp.minimum(shifted, ranks[-1])), room
