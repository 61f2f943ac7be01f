"""Answers from a model, against closed forms and against SciPy's Monte Carlo."""

import numpy as np

import jloewner as jl

_PARTS = np.array([0.5 * (1 + 0.1 * np.pi**4 / 5) ** 2, 49 / 8, 0.08 * np.pi**8 / 225])
# First-order and total indices.
ISHIGAMI = (
    np.array([[[1, 0, 0], [0, 1, 0], [0, 0, 0]], [[1, 0, 1], [0, 1, 0], [0, 0, 1]]])
    @ _PARTS
    / _PARTS.sum()
)


def ishigami(x, y, z):
    xp = x.__array_namespace__()
    return xp.sin(x) * (1 + 0.1 * z**4) + 7 * xp.sin(y) ** 2


def sine_integral(count):
    return np.sin(count / 2) * (2 * np.sin(0.5)) ** count


def shifted_rastrigin(count):
    shift = np.random.default_rng(count).uniform(-4, 4, count)

    def simulator(x):
        return ((x - shift) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - shift))).sum(axis=1)

    return jl.BlackBox(simulator), shift
