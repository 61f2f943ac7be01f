"""Functions of many variables. Plain arithmetic, so NumPy and JAX can both run them."""

import itertools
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


def chain(*x):
    """A rational function of any number of variables, with 3^n weights."""
    above = 1 + sum(a * b for a, b in itertools.pairwise(x))
    return above / (1 + sum(value**2 / index for index, value in enumerate(x, 1)))


def corner_pole(*x):
    """`chain` with its denominator moved to vanish 1e-3 from the corner (1, ..., 1) of [1, 2]^n."""
    above = 1 + sum(a * b for a, b in itertools.pairwise(x))
    # The denominator's slope at the corner turns the distance into a value.
    slope = 2 * math.sqrt(sum(1 / index**2 for index in range(1, len(x) + 1)))
    return above / (1e-3 * slope + sum((value**2 - 1) / index for index, value in enumerate(x, 1)))


OTL_BOUNDS = [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]


def otl_circuit(base1, base2, feedback, collector1, collector2, gain):
    """The midpoint voltage of an output-transformerless push-pull circuit (as in UQTestFuns)."""
    base_voltage, load = 12 * base2 / (base1 + base2), gain * (collector2 + 9)
    above = (base_voltage + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / collector1
    return above / (load + feedback)
