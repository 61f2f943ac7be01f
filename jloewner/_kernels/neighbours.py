"""Predicting samples from their neighbours along a fibre: what local smoothness expects."""

import numpy as np
from jaxtyping import Float, Inexact, Int

from .null_vector import unit_column_null_vector

Fibres = Inexact[np.ndarray, "m fibres"]

# Neighbours that a prediction uses: degree 10, or a ratio of two quintics.
WIDTH = 11


def chordal(first: np.ndarray, second: np.ndarray, size: float = 1) -> np.ndarray:
    """The distance between values up to `size`. Near a shared pole, their reciprocals count."""
    gaps, heights = np.abs(first - second), np.abs(first)
    tallest = heights.max(initial=0)
    if tallest * (tallest + gaps.max(initial=0)) <= 1.1 * size**2:
        return gaps
    gaps = gaps / np.maximum(1, heights * np.abs(second) / size**2)
    return np.where(np.isfinite(gaps), gaps, 1e100)


def windows(length: int, places: np.ndarray, width: int) -> Int[np.ndarray, "places width"]:
    """For each place, the `width` others around it."""
    width = min(width, length - 1)
    around = np.clip(places - width // 2, 0, length - 1 - width)[:, None] + np.arange(width)
    return around + (around >= places[:, None])


def polynomial_at_zero(
    offsets: Inexact[np.ndarray, "batch width"], values: Inexact[np.ndarray, "batch width fibres"]
) -> Inexact[np.ndarray, "batch fibres"]:
    # With the batch last, NumPy's inner loops are long.
    own, offsets = np.eye(offsets.shape[1], dtype=bool), np.multiply(offsets.T, 1.0, order="C")
    gaps = offsets[:, None] - offsets[None]
    gaps[own] = offsets
    factors = np.divide(offsets[:, None], gaps, out=gaps)
    factors[own] = 1
    return (factors.prod(axis=0).T[:, None] @ values)[:, 0]


def rational_at_zero(
    offsets: Inexact[np.ndarray, "batch width"], values: Inexact[np.ndarray, "batch width"]
) -> Inexact[np.ndarray, " batch"]:
    gaps = offsets[:, 1::2, None] - offsets[:, None, ::2]
    loewner = (values[:, 1::2, None] - values[:, None, ::2]) / gaps
    loewner = np.nan_to_num(loewner * np.abs(gaps).min(axis=2, keepdims=True))
    terms = unit_column_null_vector(loewner) / offsets[:, ::2]
    return (terms * values[:, ::2]).sum(axis=1) / terms.sum(axis=1)


def cubic_misses(points: np.ndarray, fibres: Fibres) -> Float[np.ndarray, "m fibres"]:
    around = windows(len(points), np.arange(len(points)), 4)
    return np.abs(polynomial_at_zero(points[around] - points[:, None], fibres[around]) - fibres)


def surprise(points: np.ndarray, fibres: Fibres, enough: float) -> Float[np.ndarray, " m"]:
    """How far each inner sample is from its best prediction, on the worst fibre.

    A cubic serves beside a kink, a high degree on waves, and a fraction near a pole. The last is
    dear, and is not tried where the others miss by less than `enough`.
    """
    inner, result = np.arange(1, len(points) - 1), np.zeros(len(points))
    if len(inner) == 0:
        return result
    near, around = (windows(len(points), inner, width) for width in (4, WIDTH))
    actual, offsets = fibres[inner], points[around] - points[inner, None]
    cubic = polynomial_at_zero(points[near] - points[inner, None], fibres[near])
    high = polynomial_at_zero(offsets, fibres[around])
    least = np.minimum(chordal(cubic, actual), chordal(high, actual))
    row, fibre = np.nonzero(least > enough)
    if len(row) and len(points) > WIDTH:
        guess = rational_at_zero(offsets[row], fibres[around[row], fibre[:, None]])
        least[row, fibre] = np.minimum(least[row, fibre], chordal(guess, actual[row, fibre]))
    result[inner] = least.max(axis=1)
    return result
