"""Predicting samples from their neighbours along a fibre: what local smoothness expects."""

import numpy as np
from jaxtyping import Float, Inexact, Int

from .null_vector import unit_column_null_vector

Fibres = Inexact[np.ndarray, "m fibres"]

# Neighbours that a prediction uses: degree 10, or a ratio of two quintics.
WIDTH = 11


def chordal(first: np.ndarray, second: np.ndarray, size: float = 1) -> np.ndarray:
    """The distance between values up to `size`. Near a shared pole, their reciprocals count."""
    gaps, tallest = _magnitudes(first - second), _largest(first)
    if tallest * (tallest + gaps.max(initial=0)) <= 1.1 * size**2:
        return gaps
    gaps = gaps / np.maximum(1, np.abs(first) * np.abs(second) / size**2)
    return np.where(np.isfinite(gaps), gaps, 1e100)


def _magnitudes(scratch: np.ndarray) -> np.ndarray:
    return np.abs(scratch, out=scratch if scratch.dtype.kind == "f" else None)


def _largest(values: np.ndarray) -> float:
    """Of real values, with no array in between."""
    if values.dtype.kind == "c":
        return np.abs(values).max(initial=0)
    return np.maximum(values.max(initial=0), -values.min(initial=0))


def windows(length: int, places: np.ndarray, width: int) -> Int[np.ndarray, "places width"]:
    """For each place, the `width` others around it."""
    width = min(width, length - 1)
    first = np.minimum(np.maximum(places - width // 2, 0), length - 1 - width)
    around = first[:, None] + np.arange(width)
    return around + (around >= places[:, None])


def polynomial_at_zero(
    offsets: Inexact[np.ndarray, "batch width"], values: Inexact[np.ndarray, "batch width fibres"]
) -> Inexact[np.ndarray, "batch fibres"]:
    return (lagrange_factors(offsets)[:, None] @ values)[:, 0]


def lagrange_factors(
    offsets: Inexact[np.ndarray, "batch width"],
) -> Inexact[np.ndarray, "batch width"]:
    """Each value's factor in `polynomial_at_zero`."""
    return _lagrange_terms(offsets).prod(axis=0).T


def nested_factors(
    offsets: Inexact[np.ndarray, "batch width"],
) -> Inexact[np.ndarray, "width batch width"]:
    """`lagrange_factors` of the first offset, the first two, and so on. The rest is to be cut."""
    return _lagrange_terms(offsets).cumprod(axis=0).swapaxes(1, 2)


def _lagrange_terms(
    offsets: Inexact[np.ndarray, "batch width"],
) -> Inexact[np.ndarray, "width width batch"]:
    """With the batch last, NumPy's inner loops are long."""
    count, offsets = offsets.shape[1], np.multiply(offsets.T, 1.0, order="C")
    gaps = offsets[:, None] - offsets[None]
    own = gaps.reshape(count**2, -1)[:: count + 1]
    own[...] = 1
    np.divide(offsets[:, None], gaps, out=gaps)
    own[...] = 1
    return gaps


def rational_at_zero(
    offsets: Inexact[np.ndarray, "batch width"], values: Inexact[np.ndarray, "batch width"]
) -> Inexact[np.ndarray, " batch"]:
    gaps = offsets[:, 1::2, None] - offsets[:, None, ::2]
    loewner = (values[:, 1::2, None] - values[:, None, ::2]) / gaps
    loewner *= np.abs(gaps).min(axis=2, keepdims=True)
    loewner[~np.isfinite(loewner)] = 0
    terms = unit_column_null_vector(loewner) / offsets[:, ::2]
    return (terms * values[:, ::2]).sum(axis=1) / terms.sum(axis=1)


def cubic_misses(
    points: np.ndarray, fibres: Fibres, places: np.ndarray | None = None
) -> Float[np.ndarray, "_places fibres"]:
    """At some `places`; by default at all."""
    places = np.arange(len(points)) if places is None else places
    around = windows(len(points), places, 4)
    guesses = polynomial_at_zero(points[around] - points[places, None], fibres[around])
    return np.abs(guesses - fibres[places])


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
