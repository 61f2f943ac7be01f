"""Eight engineering test functions, and a Gaussian process's errors on them.

The formulas and boxes are those collected in UQTestFuns 0.7.0 (Wicaksono and Hecht, 2023). The
errors are of a squared-exponential kernel with a length per variable and a nugget by maximum
likelihood, on `sobol_rows`, by `score`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

COUNTS = (100, 300, 1000)


class Simulator(NamedTuple):
    name: str
    function: Callable
    bounds: list
    gaussian_process: tuple

    def __call__(self, points):
        return self.function(*points.T)

    def scaled(self, fractions):
        low, high = np.transpose(self.bounds)
        return low + (high - low) * fractions

    def sobol_rows(self, count):
        sobol = qmc.Sobol(len(self.bounds), seed=0).random_base2((count - 1).bit_length())
        return self.scaled(sobol[:count])

    def score(self, model):
        """The RMS error at 2,000 random points, over the function's standard deviation."""
        points = self.scaled(np.random.default_rng(0).random((2000, len(self.bounds))))
        truth = self(points)
        return float(np.sqrt(np.mean((np.asarray(model(*points.T)) - truth) ** 2)) / truth.std())


def borehole(well, reach, upper, upper_head, lower, lower_head, length, conductivity):
    logarithm = np.log(reach / well)
    losses = 1 + 2 * length * upper / (logarithm * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (logarithm * losses)


def circuit(base1, base2, feedback, collector1, collector2, gain):
    load, base = gain * (collector2 + 9), 12 * base2 / (base1 + base2)
    return ((base + 0.74) * load + (11.35 + 0.74 * load / collector1) * feedback) / (
        load + feedback
    )


def piston(mass, area, volume, spring, pressure, ambient, filling):
    force = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * ambient / filling
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work / swept**2))


def wing_weight(area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    duty = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * duty + area * paint


def ishigami(x, y, z):
    return np.sin(x) * (1 + 0.1 * z**4) + 7 * np.sin(y) ** 2


def franke(x, y):
    x, y = 9 * x, 9 * y
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) ** 2 / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def friedman(a, b, c, d, e, idle):
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def robot_arm(*joints):
    lengths, angles = np.array(joints[:4]), np.cumsum(joints[4:], axis=0)
    return np.abs((lengths * np.exp(1j * angles)).sum(axis=0))


# fmt: off
SIMULATORS = (
    Simulator("Borehole", borehole,
              [(0.04999633300743739, 0.15000366699256262), (99.72958696944627, 49888.09155578133),
               (63070, 115600), (990, 1100), (63.1, 116), (700, 820), (1120, 1680), (9985, 12045)],
              (3.51e-3, 9.45e-4, 3.37e-4)),
    Simulator("OTLCircuit", circuit,
              [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)],
              (4.58e-3, 1.36e-3, 1.13e-4)),
    Simulator("Piston", piston,
              [(30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 1.1e5), (290, 296),
               (340, 360)],
              (5.08e-2, 1.58e-2, 3.27e-3)),
    Simulator("WingWeight", wing_weight,
              [(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18),
               (2.5, 6), (1700, 2500), (0.025, 0.08)],
              (3.43e-2, 1.78e-3, 2.55e-4)),
    Simulator("Ishigami", ishigami, [(-np.pi, np.pi)] * 3, (0.276, 2.36e-2, 1.71e-4)),
    Simulator("Franke1", franke, [(0, 1)] * 2, (2.47e-2, 9.11e-4, 1.65e-6)),
    Simulator("Friedman6D", friedman, [(0, 1)] * 6, (1.35e-2, 1.16e-4, 1.4e-5)),
    Simulator("RobotArm", robot_arm, [(0, 1)] * 4 + [(0, 2 * np.pi)] * 4, (0.767, 0.438, 0.236)),
)
# fmt: on
