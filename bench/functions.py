"""Functions of many variables. Plain arithmetic, so NumPy and JAX can both run them."""

import math

import numpy as np

TWENTY_DEGREES = (10, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 3, 1, 1, 1, 1)


def twenty(*x):
    """The paper's 20-variable example, with its misprinted `s13^3 * pi` read as `s16^3 * pi`."""
    s = (None, *x)
    above = 3 * s[1] ** 3 + 4 * s[8] + s[12] + s[13] * s[14] + s[15]
    below = s[1] ** 10 + s[2] ** 2 * s[3] + s[4] + s[5] + s[6] + s[7] * s[8] + s[9] * s[10] * s[11]
    return above / (below + s[13] + math.pi * s[16] ** 3 + s[17] + s[18] * s[19] - s[20])


def interlaced_points(degrees, low=1.0, high=2.0):
    """Right and left points that alternate along a Chebyshev grid."""
    axes = [
        (low + high) / 2 - (high - low) / 2 * np.cos(np.linspace(0, np.pi, 2 * degree + 2))
        for degree in degrees
    ]
    return [axis[::2] for axis in axes], [axis[1::2] for axis in axes]
