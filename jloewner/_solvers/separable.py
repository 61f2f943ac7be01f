"""Separable weights: the outer product of one barycentric factor per variable.

For smooth, rough and noisy data in any number of variables; poor where poles move with a
parameter. The cost is linear in the samples. A factor comes from AAA, or is free of poles: a
polynomial, Floater and Hormann's blend (2007), or one that follows the cubic spline.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy.interpolate import make_interp_spline

from .._data.samples.axis import Axis
from .._kernels.arrays import AnyArray, matmul, namespace, or_one
from .._kernels.basis import barycentric_basis, cardinal_basis, hidden
from .._kernels.contraction import contract_axis, outer_product
from .._kernels.linalg import damped_qr, solve_upper
from .._kernels.placement import CHUNK_NUMBERS
from .._models import trial
from .._models.base import Model
from .aaa import Fibres


class Factor(NamedTuple):
    """Nodes and weights, and the map from the samples at `places` to the values at the nodes."""

    nodes: Inexact[AnyArray, " k"]
    weights: Inexact[AnyArray, " k"]
    places: Int[AnyArray, " count"]
    to_nodes: Callable[[AnyArray], AnyArray] = lambda samples: samples

    def cardinal(self, points: AnyArray) -> Inexact[AnyArray, "m k"]:
        nodes = hidden(self.nodes, self.weights != 0)
        return cardinal_basis(points, nodes, self.weights).T

    def predict(self, fibres: AnyArray, points: AnyArray) -> Inexact[AnyArray, "m fibres"]:
        """Fibres that are given on the whole axis, at other points."""
        values = self.to_nodes(fibres[self.places])
        xp = namespace(values)
        nodes = hidden(self.nodes, self.weights != 0)
        # The first row gives the denominator, the others the numerators.
        terms = xp.concatenate([xp.ones_like(values[:, :1]), values], 1).T * self.weights
        step = 1 + CHUNK_NUMBERS // len(self.nodes)
        chunks = [points[start : start + step] for start in range(0, len(points), step)]
        sums = xp.concatenate([matmul(terms, barycentric_basis(x, nodes)) for x in chunks], axis=1)
        return (sums[1:] / sums[:1]).T


def product_model(factors: Sequence[Factor], samples: Inexact[AnyArray, "*places _"]) -> Model:
    xp = namespace(samples)
    for at, factor in enumerate(factors):
        fibres = xp.moveaxis(samples, at, 0)
        at_nodes = factor.to_nodes(fibres.reshape(len(fibres), -1))
        samples = xp.moveaxis(at_nodes.reshape(-1, *fibres.shape[1:]), 0, at)
    weights = outer_product([factor.weights for factor in factors])
    return trial.dense([factor.nodes for factor in factors], weights, samples)


def smoothing(factor: Factor, fibres: Fibres) -> Factor:
    """The same weights, with node values by least squares over all the samples present."""
    places = np.flatnonzero(fibres.is_present)
    weights = fibres.weights[places].max(axis=1)
    design = np.nan_to_num(factor.cardinal(fibres.axis.points[places])) * weights[:, None]
    lengths = or_one(np.linalg.norm(design, axis=0))
    inverse = np.linalg.pinv(design / lengths) / lengths[:, None] * weights
    return factor._replace(places=places, to_nodes=inverse.__matmul__)


def least_squares_values(
    factors: Sequence[Factor],
    points: Sequence[Inexact[AnyArray, " _m"]],
    samples: Inexact[AnyArray, "*grid outputs"],
    weights: Float[AnyArray, "*grid outputs"],
    start: Inexact[AnyArray, "*nodes outputs"],
) -> Inexact[AnyArray, "*nodes outputs"]:
    """The node values that fit a whole grid best, axis by axis, as a correction to `start`.

    All samples of a slice share its largest weight. A missing one corrects nothing.
    """
    xp = namespace(samples)
    cardinals = [factor.cardinal(x) for factor, x in zip(factors, points, strict=True)]
    predicted = start
    for at, cardinal in enumerate(cardinals):
        predicted = contract_axis(predicted, cardinal.T, at)
    change = xp.where(weights > 0, samples - predicted, 0)
    for at, cardinal in enumerate(cardinals):
        own = xp.moveaxis(weights, at, 0).reshape(len(cardinal), -1).max(axis=1)[:, None]
        orthonormal, triangle = damped_qr(cardinal * own)
        change = contract_axis(change, solve_upper(triangle, (orthonormal.conj() * own).T).T, at)
    return start + change


def floater_hormann_weights(nodes: Inexact[np.ndarray, " k"], order: int) -> np.ndarray:
    """Blend the polynomials through each `order + 1` consecutive nodes.

    The nodes are in order along their line. Order 0 gives Berrut's alternating weights, and an
    order of `k - 1` or more the polynomial through all of them.
    """
    order = min(order, len(nodes) - 1)
    window_count = len(nodes) - order
    scaled = nodes / (np.abs(nodes - nodes[0]).max() or 1)
    # Each window is a column, so that the long axis is last.
    places = np.arange(order + 1)[:, None] + np.arange(window_count)
    windows = scaled[places]
    gaps = windows[None] - windows[:, None] + np.eye(order + 1)[..., None]
    window_signs = 1 - places[0] % 2 * 2
    by_window = window_signs / gaps.prod(axis=0)
    weights = np.zeros_like(nodes)
    np.add.at(weights, places[::-1], by_window[::-1])
    return weights / np.abs(weights).max()


def blend(axis: Axis, places: np.ndarray, order: int, pieces: int = 1) -> Factor:
    """Floater and Hormann's interpolant. With each cell cut in pieces, it follows the spline.

    On uneven points their blend spreads the errors of the crowded ones; a spline does not.
    """

    def on_band(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cuts = points[:-1, None] + np.diff(points)[:, None] * (np.arange(pieces) / pieces)
        nodes = np.append(cuts, points[-1])
        return nodes, floater_hormann_weights(nodes, order)

    factor, bands = _by_band(axis, places, on_band)

    def along_spline(samples: np.ndarray) -> np.ndarray:
        parts = []
        for nodes, given in zip(
            np.split(factor.nodes, bands), np.split(samples, bands), strict=True
        ):
            arc_length = np.append(0, np.abs(np.diff(nodes)).cumsum())
            spline = make_interp_spline(arc_length[::pieces], given, k=min(3, len(given) - 1))
            parts.append(spline(arc_length))
        return np.concatenate(parts)

    return factor if pieces == 1 else factor._replace(to_nodes=along_spline)


def chebyshev(axis: Axis, places: np.ndarray) -> Factor:
    """For a smooth image of Chebyshev's points: converges as their polynomial does (Salzer)."""

    def on_band(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return points, chebyshev_weights(len(points))

    factor, _ = _by_band(axis, places, on_band)
    return factor


def chebyshev_weights(count: int) -> np.ndarray:
    weights = (-1.0) ** np.arange(count)
    weights[[0, -1]] /= 2
    return weights


def _by_band(axis: Axis, places: np.ndarray, on_band: Callable[..., Any]) -> tuple[Factor, int]:
    """A band of frequencies and its mirror image get weights apart: nothing is known between."""
    places = np.union1d(places, axis.partner[places])
    points = axis.points[places]
    if not axis.mirrored.any() or (np.imag(points) == 0).any():
        nodes, weights = on_band(points)
        return Factor(nodes, weights, places), 1
    upper = np.imag(points) > 0
    nodes, weights = on_band(points[upper])
    # A quarter turn between the two denominators keeps their sum from vanishing.
    weights = weights / np.sign(weights[0]) * 1j**0.5

    def with_mirror(band: np.ndarray) -> np.ndarray:
        mirror = band[::-1].conj()
        return np.concatenate([mirror, band] if upper[-1] else [band, mirror])

    return Factor(with_mirror(nodes), with_mirror(weights), places), 2
