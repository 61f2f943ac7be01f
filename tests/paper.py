"""The worked examples of Antoulas, Gosea and Poussot-Vassal (arXiv:2405.00495)."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np


def fractions(text):
    """An array from rows of fractions, parted by semicolons."""
    rows = [[float(Fraction(entry)) for entry in row.split()] for row in text.split(";")]
    return np.array(rows[0] if len(rows) == 1 else rows)


class Example(NamedTuple):
    function: object
    right: list
    left: list
    weights: np.ndarray

    @property
    def tableau(self):
        axes = [np.array([*r, *m], float) for r, m in zip(self.right, self.left, strict=True)]
        return self.function(*np.ix_(*axes))


ONE = Example(lambda s: (s**2 + 4) / (s + 1), [[1, 3, 5]], [[2, 4, 6, 8]], fractions("1/3 -4/3 1"))
TWO = Example(
    lambda s, t: s**2 * t / (s - t + 1),
    [[1, 3, 5], [-1, -3]],
    [[0, 2, 4], [-2, -4]],
    fractions("-1/3 5/9 10/9 -14/9 -7/9 1"),
)
THREE = Example(
    lambda s, t, p: (s + p * t) / (p**2 + s + t),
    [[2, 4], [1, 3], [5, 6, 7]],
    [[-2, -4], [-1, -3], [-5, -6, -7]],
    fractions("1/2 -39/28 13/14 -15/28 41/28 -27/28 -15/28 41/28 -27/28 4/7 -43/28 1"),
)
KOLMOGOROV = Example(
    lambda s, t, x: (s**2 + x * s + 1) / (t + x + s * t + 2),
    [[1, 2, 3], [4, 5], [6, 7]],
    [[3 / 2, 5 / 2, 7 / 2], [9 / 5, 11 / 5], [13 / 3, 5]],
    fractions("16 -17 -18 19 -40 42 46 -48 24 -25 -28 29") / 29,
)


def synthetic(s, p):
    return 1 / (1 + 25 * (s + p) ** 2) + 0.5 / (1 + 25 * (s - 0.5) ** 2) + 0.1 / (p + 25)


SYNTHETIC_GRID = [np.linspace(-1, 1, 21), np.linspace(0, 1, 21)]
