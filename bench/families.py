"""Families of random functions on the unit cube, for the census.

A family takes a random generator and a number of variables. It returns `f(xp, u)`, where `xp` is
NumPy or `jax.numpy` and `u` holds one coordinate array per variable.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Family(NamedTuple):
    """`kind` is analytic, edge (a branch point on an edge), rough, or response (complex)."""

    name: str
    kind: str
    most_variables: int
    draw: Callable


FAMILIES = []


def family(kind, most_variables):
    def register(draw):
        FAMILIES.append(Family(draw.__name__.replace("_", " "), kind, most_variables, draw))

    return register


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def ridge(rng, n, signed=True):
    """A linear function of the variables whose range has length 1; unsigned, it is [0, 1]."""
    slopes = rng.uniform(0.3, 1, n) * (rng.choice([-1, 1], n) if signed else 1)
    slopes = (slopes / np.abs(slopes).sum()).tolist()
    low = sum(min(slope, 0) for slope in slopes)
    return lambda u: sum(slope * x for slope, x in zip(slopes, u, strict=True)) - low


def squared_radius(rng, n):
    centre, stretch = rng.uniform(0.2, 0.8, n).tolist(), rng.uniform(0.6, 1.4, n).tolist()
    return lambda u: sum(s * (x - c) ** 2 for x, c, s in zip(u, centre, stretch, strict=True))


def trend(rng, n):
    line, bend = ridge(rng, n), rng.uniform(-1, 1)
    return lambda xp, u: xp.exp(bend * line(u))


@family("analytic", 8)
def wave(rng, n):
    line, rate, phase = ridge(rng, n), log_uniform(rng, 3, 40), rng.uniform(0, 6.3)
    return lambda xp, u: xp.sin(rate * line(u) + phase)


@family("analytic", 3)
def chirp(rng, n):
    line, rate = ridge(rng, n), log_uniform(rng, 4, 40 / n)
    return lambda xp, u: xp.cos(rate * line(u) ** 2)


@family("analytic", 4)
def ripple_on_a_trend(rng, n):
    base, line = trend(rng, n), ridge(rng, n)
    height, rate = log_uniform(rng, 1e-3, 5e-2), log_uniform(rng, 10, 40)
    return lambda xp, u: base(xp, u) + height * xp.sin(rate * line(u))


@family("analytic", 6)
def narrow_peak(rng, n):
    radius, sharpness = squared_radius(rng, n), log_uniform(rng, 10, 400 / n)
    return lambda xp, u: xp.exp(-sharpness * radius(u))


@family("analytic", 3)
def peak_on_a_trend(rng, n):
    base, radius, sharpness = trend(rng, n), squared_radius(rng, n), log_uniform(rng, 20, 500 / n)
    return lambda xp, u: base(xp, u) + xp.exp(-sharpness * radius(u))


@family("analytic", 12)
def runge(rng, n):
    radius, sharpness = squared_radius(rng, n), log_uniform(rng, 2, 100)
    return lambda xp, u: 1 / (1 + sharpness * radius(u))


@family("analytic", 3)
def front(rng, n):
    line, place, slope = ridge(rng, n), rng.uniform(0.3, 0.7), log_uniform(rng, 3, 100 / n**2)
    return lambda xp, u: xp.tanh(slope * (line(u) - place))


@family("analytic", 4)
def boundary_layer(rng, n):
    base, rate = trend(rng, n), log_uniform(rng, 5, 200)
    return lambda xp, u: base(xp, u) * (1 - xp.exp(-rate * u[0] * (1 + u[-1] / 2)))


@family("rough", 2)
def kink(rng, n):
    base, line, place = trend(rng, n), ridge(rng, n), rng.uniform(0.3, 0.7)
    power = float(rng.choice([1, 1.5, 3]))
    return lambda xp, u: base(xp, u) + xp.abs(line(u) - place) ** power


@family("rough", 3)
def saturation(rng, n):
    base, place = trend(rng, n), rng.uniform(0.3, 0.7)
    return lambda xp, u: base(xp, u) * xp.minimum(u[0], place)


@family("edge", 3)
def branch_at_an_edge(rng, n):
    base, power, is_far = trend(rng, n), rng.uniform(0.45, 1.6), rng.random() < 0.3
    return lambda xp, u: base(xp, u) * xp.abs(1 - u[0] if is_far else u[0]) ** power


@family("edge", 2)
def branch_at_a_corner(rng, n):
    line, power = ridge(rng, n, signed=False), rng.uniform(0.5, 1.6)
    return lambda xp, u: xp.abs(line(u)) ** power


@family("analytic", 3)
def branch_near_an_edge(rng, n):
    base, gap, is_log = trend(rng, n), log_uniform(rng, 1e-3, 0.3), rng.random() < 0.5
    return lambda xp, u: base(xp, u) * (xp.log if is_log else xp.sqrt)(u[0] + gap * (1 + u[-1]))


@family("analytic", 3)
def rounded_cone(rng, n):
    radius, gap = squared_radius(rng, n), log_uniform(rng, 0.01, 0.3)
    return lambda xp, u: xp.sqrt(gap + radius(u))


@family("response", 3)
def moving_resonance(rng, n):
    modes = [
        (rng.uniform(0.15, 0.7), log_uniform(rng, 0.02, 0.2), rng.uniform(-0.3, 0.3, n - 1))
        for _ in range(rng.integers(1, 4))
    ]

    def response(xp, u):
        total, s = 0, 1j * u[0]
        for frequency, damping, shifts in modes:
            for shift, x in zip(shifts.tolist(), u[1:], strict=True):
                frequency = frequency * (1 + shift * x)
            total = total + frequency**2 / (s * s + 2 * damping * frequency * s + frequency**2)
        return total

    return response


@family("response", 3)
def delay(rng, n):
    lag, corner, shift = log_uniform(rng, 2, 25), rng.uniform(0.1, 1), rng.uniform(0, 0.3)

    def response(xp, u):
        s, spread = 1j * u[0], sum(u[1:]) * shift
        return xp.exp(-s * lag * (1 + spread)) / (s + corner + spread)

    return response


@family("analytic", 12)
def low_rank_sum(rng, n):
    terms = [
        (rng.uniform(-2, 2, n).tolist(), rng.uniform(-0.5, 0.5, n).tolist())
        for _ in range(rng.integers(1, 4))
    ]

    def function(xp, u):
        total = 0
        for rates, phases in terms:
            product = 1
            for rate, phase, x in zip(rates, phases, u, strict=True):
                product = product * (1 + xp.sin(rate * x + phase) / 2)
            total = total + product
        return total

    return function


@family("analytic", 5)
def high_rank_sum(rng, n):
    terms = [(ridge(rng, n), rng.uniform(1, 8), rng.uniform(0, 6.3)) for _ in range(12)]
    return lambda xp, u: sum(xp.cos(rate * f(u) + phase) / rate for f, rate, phase in terms)


@family("analytic", 12)
def additive(rng, n):
    terms = rng.uniform(0.5, 4, (n, 2)).tolist()
    return lambda xp, u: sum(xp.arctan(a * x) / b for (a, b), x in zip(terms, u, strict=True))


@family("analytic", 12)
def corner_peak(rng, n):
    line, slope, power = ridge(rng, n, signed=False), log_uniform(rng, 0.5, 5), rng.uniform(0.5, 3)
    return lambda xp, u: (1 + slope * line(u)) ** -power


@family("analytic", 8)
def rational(rng, n):
    a, b, c, d = (ridge(rng, n) for _ in range(4))
    gap = log_uniform(rng, 0.02, 1)
    return lambda xp, u: (a(u) * b(u) - 0.2) / (gap + c(u) * d(u))


@family("analytic", 6)
def polynomial(rng, n):
    a, b, power = ridge(rng, n), ridge(rng, n), int(rng.integers(1, 5))
    return lambda xp, u: (2 * a(u) - 1) ** power + b(u)


@family("analytic", 4)
def reaction_rate(rng, n):
    base, energy = trend(rng, n), rng.uniform(2, 20)
    return lambda xp, u: base(xp, u) * xp.exp(energy - energy / (0.5 + u[0] / 2))


@family("analytic", 3)
def damped_oscillation(rng, n):
    line, decay, rate = ridge(rng, n), rng.uniform(1, 6), log_uniform(rng, 5, 30)
    return lambda xp, u: xp.exp(-decay * u[0]) * xp.cos(rate * u[0] * (1 + line(u) / 4))


# For the routes that the families above do not reach. The census's own figures leave them out.
MORE_FAMILIES = []


def more_family(most_variables):
    def register(draw):
        name = draw.__name__.replace("_", " ")
        MORE_FAMILIES.append(Family(name, "analytic", most_variables, draw))

    return register


@more_family(30)
def chain_of_pairs(rng, n):
    """Neighbours interact, but not in the order that they are given in."""
    order = rng.permutation(n).tolist()
    rates = rng.uniform(0.5, 2, n - 1).tolist()
    links = list(zip(order[:-1], order[1:], rates, strict=True))
    return lambda xp, u: sum(u[a] * xp.sin(rate * u[b]) for a, b, rate in links)


@more_family(30)
def ratio_of_sums(rng, n):
    above = ridge(rng, n)
    below = squared_radius(rng, n)
    return lambda xp, u: (0.3 + above(u)) / (1 + below(u))


@more_family(30)
def exponential_ridge(rng, n):
    return trend(rng, n)
