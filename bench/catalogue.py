"""The 50 test functions of Poussot-Vassal, Gosea, Vuillemin and Antoulas (arXiv:2506.04791).

Formulas, domains and grids are theirs, as their mLF package computes them. `peers` holds the
scores of mLF (default, then the best of six tolerances), pyMOR 2026.1.1 and Balicki's p-AAA on
the same samples and test points; None is no result in 40 s on one core, too large, or not run.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import arctan, cos, exp, imag, log, log2, minimum, pi, real, sign, sin, sqrt, tanh
from scipy.special import hankel1

PEERS = ("mLF", "mLF tuned", "pyMOR", "p-AAA")


class Case(NamedTuple):
    number: int
    kind: str
    points: int
    target: float
    degrees: tuple[int, ...] | None
    peers: tuple[float | None, ...]
    bounds: list[tuple[float, float]]
    function: Callable

    def grid(self):
        """Equispaced right points, and a left point half a step after each."""
        rights = [np.linspace(low, high, self.points) for low, high in self.bounds]
        return [np.sort(np.concatenate([r, r + (r[1] - r[0]) / 2])) for r in rights]

    def samples(self):
        grid = self.grid()
        return self.function(*np.ix_(*grid)), grid

    def score(self, model):
        """max |model - f| / max |f| on 2,000 random points."""
        low, high = np.array(self.bounds, dtype=float).T
        points = (low + (high - low) * np.random.default_rng(0).random((2000, len(low)))).T
        expected = self.function(*points)
        return float(np.abs(np.asarray(model(*points)) - expected).max() / np.abs(expected).max())


def zeta(z):
    """Riemann's zeta from 1,000 terms of the alternating series."""
    return sum((-1) ** (k - 1) * k**-z for k in range(1, 1001)) / (1 - 2 ** (1 - z))


# fmt: off
CASES = [
    Case(1, "nonsmooth", 20, 0.1, None, (1.0, 0.0095, 0.041, 0.054),
         [(-1, 1), (-1, -1e-10)], lambda x, y: (x + abs(x))/2 + y/10),
    Case(2, "smooth", 20, 1e-11, None, (1.7e-06, 2.9e-08, 4.3e-10, 8.7e-14),
         [(-1, 1)] * 2, lambda x, y: exp(sin(x) + y**2)),
    Case(3, "polynomial", 20, 1e-10, (1, 1), (3.5e-16, 3.5e-16, 5.5e-16, 8.7e-16),
         [(-1, 1)] * 2, lambda x, y: x*y),
    Case(4, "smooth", 20, 1e-11, None, (1.3e-06, 1.7e-07, None, None),
         [(-1, 1)] * 3, lambda x, y, z: (sin(pi*x/2)**2 + sin(pi*y/2)**2 + sin(pi*z/2)**2)/3),
    Case(5, "smooth", 20, 0.001, None, (None, 64.0, None, None),
         [(-1, 1)] * 4,
         lambda x, y, z, w: exp((sin(pi*(x**2 + y**2)) + sin(pi*(z**2 + w**2)))/2)),
    Case(6, "smooth", 20, 1e-11, None, (0.0033, 0.00018, 7.9e-11, 7.6e-11),
         [(-1, 1)] * 2, lambda x, y: exp(x*y)/((x**2 - 1.44)*(y**2 - 1.44))),
    Case(7, "smooth", 20, 1e-09, None, (98.0, 0.0035, 2.7e-10, 6e-08),
         [(-1, 1)] * 2, lambda x, y: log2(2.25 - x**2 - y**2)),
    Case(8, "smooth", 37, 1e-10, None, (18.0, 0.64, 4.6e-12, 8.5e-11),
         [(-1, 1)] * 2, lambda x, y: tanh(4*(x - y))),
    Case(9, "smooth", 20, 1e-11, None, (3.1e-08, 3e-11, 1.3e-11, 1.3e-11),
         [(-1, 1)] * 2, lambda x, y: exp(-(x**2 + y**2)/1000)),
    Case(10, "nonsmooth", 41, 0.001, None, (8.4, 8.4, 0.00042, None),
         [(-1, 1)] * 2, lambda x, y: abs(x - y)**3),
    Case(11, "rational", 20, 1e-10, (1, 3), (1.1e-14, 1.1e-14, 2.9e-11, 2.4e-12),
         [(1e-10, 1)] * 2, lambda x, y: (x + y**3)/(x*y**2 + 2)),
    Case(12, "rational", 20, 1e-10, (2, 2), (1.2e-15, 1.2e-15, 2.4e-15, 1.7e-11),
         [(-1, 1)] * 2, lambda x, y: (x**2 + y**2 + x - y - 1)/((x - 1.1)*(y - 1.1))),
    Case(13, "rational", 20, 1e-10, (4, 4), (4.9e-15, 4.9e-15, 2.8e-15, 7.9e-13),
         [(-1, 1)] * 2, lambda x, y: (x**4 + y**4 + x**2*y**2 + x*y)/((x - 1.1)*(y - 1.1))),
    Case(14, "rational", 10, 1e-10, (2, 2, 1, 1), (7.7e-16, 7.7e-16, None, None),
         [(-1, 1)] * 4, lambda x, y, z, w: (x**2 + y**2 + x - y + 1)/((z - 1.5)*(w - 1.5))),
    Case(15, "rational", 20, 1e-10, (3, 3), (1.1e-14, 1.1e-14, 1.1e-14, 2.7e-11),
         [(-1, 1)] * 2, lambda x, y: (x**2 + y**2 + x - y - 1)/(x**3 + y**3 + 4)),
    Case(16, "rational", 20, 1e-10, (3, 3), (3e-15, 3e-15, 2e-13, 1.2e-13),
         [(-1, 1)] * 2, lambda x, y: (x**3 + y**3)/(x**2 + y**2 + 3)),
    Case(17, "rational", 20, 1e-10, (4, 4), (3.4e-15, 3.4e-15, 3.2e-15, 1.2e-15),
         [(-1, 1)] * 2,
         lambda x, y: (x**4 + y**4 + x**2*y**2 + x*y)/(x**2*y**2 - 2*x**2 - 2*y**2 + 4)),
    Case(18, "rational", 20, 1e-10, (3, 3), (1e-15, 1e-15, 2e-14, 1.7e-12),
         [(-1, 1)] * 2, lambda x, y: (x**3 + y**3)/(x**2*y**2 - 2*x**2 - 2*y**2 + 4)),
    Case(19, "rational", 20, 1e-10, (4, 4), (1.2e-14, 1.2e-14, 5.3e-15, 3.3e-13),
         [(-1, 1)] * 2, lambda x, y: (x**4 + y**4 + x**2*y**2 + x*y)/(x**3 + y**3 + 4)),
    Case(20, "smooth", 20, 1e-06, None, (0.096, 7.4e-05, None, None),
         [(80, 100), (5, 10), (90, 93)],
         lambda x, y, z:
             2*sqrt(2)*z*y*sqrt(z**2*(z**2 + y**2))
             /(pi*sqrt(z**2 + sqrt(z**2*(z**2 + y**2)))*((x**2 - z**2)**2 + z**2*y**2))),
    Case(21, "smooth", 10, 0.0001, None, (0.0042, 7.9e-06, None, None),
         [(-0.95, 0.95)] * 4,
         lambda x, y, z, w:
             (arctan(x) + arctan(y) + arctan(z) + arctan(w))/(x**2*y**2 - x**2 - y**2 + 1)),
    Case(22, "smooth", 10, 1e-11, None, (130.0, 0.041, None, None),
         [(-1, 1)] * 4, lambda x, y, z, w: exp(x*y*z*w)/(x**2 + y**2 - z*w + 3)),
    Case(23, "smooth", 11, 1e-08, None, (5.4e-06, 4.2e-06, None, None),
         [(1e-06, 4 * pi)] * 4, lambda x, y, z, w: 10*sin(x)*sin(y)*sin(z)*sin(w)/(x*y*z*w)),
    Case(24, "smooth", 21, 1e-11, None, (1.8e-07, 1.8e-07, 1.1e-09, 1.8e-10),
         [(1e-06, 4 * pi)] * 2, lambda x, y: 10*sin(x)*sin(y)/(x*y)),
    Case(25, "polynomial", 20, 1e-10, (2, 2), (1.1e-15, 1.1e-15, 1.7e-12, 1.7e-14),
         [(-1, 1)] * 2, lambda x, y: x**2 + y**2 + x*y - y + 1),
    Case(26, "smooth", 30, 1e-06, None, (9.9, 0.19, None, None),
         [(-10, 10)] * 3, lambda x, y, z: (x + y + z)/(6 + cos(x) + cos(y) + cos(z))),
    Case(27, "smooth", 13, 1e-05, None, (None, 0.091, None, None),
         [(-4, 4)] * 5,
         lambda a, b, c, d, e:
             (a + b + c + d + e)/(10 + cos(a) + cos(b) + cos(c) + cos(d) + cos(e))),
    Case(28, "smooth", 31, 1e-07, None, (6.5, 6.5, 1.4e-08, 1.8e-07),
         [(1e-10, 10)] * 2,
         lambda x, y: (x/(x + 1))**4*(1 + exp(-y**2))*(1 + y*cos(y)*exp(-x*y/(x + 1)))),
    Case(29, "nonsmooth", 20, 0.5, None, (12.0, 0.65, 39.0, 260.0),
         [(-1, 1)] * 2, lambda x, y: minimum(10*abs(x), 1)*sign(x) + x*y**3/10),
    Case(30, "smooth", 4, 0.001, None, (76.0, 0.00032, None, None),
         [(0.05, 0.15), (100, 50000), (63070, 115600), (990, 1110),
          (63.1, 116), (700, 820), (1120, 1680), (9855, 12045)],
         lambda a, b, c, d, e, f, g, h:
             2*pi*c*(d - f)/(log(b/a)*(1 + 2*g*c/(log(b/a)*a**2*h) + c/e))),
    Case(31, "polynomial", 8, 1e-10, (2, 3, 1, 1, 2, 1), (3.1e-15, 3.1e-15, None, None),
         [(-2, 2)] * 6, lambda a, b, c, d, e, f: a**2*b**3 + c*d - e**2 + f),
    Case(32, "smooth", 20, 1e-11, None, (6.3e-11, 7e-14, 5.3e-10, 2.8e-11),
         [(-2, 2)] * 2, lambda x, y: arctan(x) + y**3),
    Case(33, "smooth", 30, 1e-08, None, (0.0013, 0.0013, 2.1e-09, 7.1e-10),
         [(-10, 10)] * 2, lambda x, y: (x + y)/(cos(x)**2 + cos(y) + 3)),
    Case(34, "smooth", 200, 1e-07, None, (0.003, 0.003, None, None),
         [(0.45, 0.55), (1, 50)], lambda x, y: real(zeta(x + 1j*y))),
    Case(35, "smooth", 200, 0.001, None, (19.0, 4.1e-05, None, None),
         [(0.45, 0.55), (1, 50)], lambda x, y: imag(zeta(x + 1j*y))),
    Case(36, "rational", 10, 1e-10, (1, 1, 2), (8.9e-15, 8.9e-15, 6.7e-14, 3.7e-12),
         [(0.1, 1)] * 3, lambda x, y, z: y/(3 + x*y/3 - z**2)),
    Case(37, "smooth", 10, 1e-11, None, (1.3e-06, 1.9e-09, None, None),
         [(0.001, 1)] * 4, lambda x, y, z, w: x*w**3 + sin(2*y)*z),
    Case(38, "rational", 30, 1e-10, (9, 7, 2), (0.0068, 0.0033, None, None),
         [(-1.1, 1.1)] * 3,
         lambda x, y, z: (x**9*y**7 + x**3 + 5*z**2)/(5*x**4 + 4*x**2 + z*y**3 + 1)),
    Case(39, "rational", 20, 1e-10, (4, 2, 1), (2.2e-11, 2.2e-11, 1.2e-11, 6.8e-13),
         [(0.1, 10)] * 3, lambda x, y, z: (z + x**4)/(x**3 + y**2 + 1)),
    Case(40, "rational", 20, 1e-10, (2, 1, 2, 3), (4.5e-15, 4.5e-15, None, None),
         [(1, 4)] * 4, lambda x, y, z, w: x*z/(x**2 + y + z**2 + 1) + w**3),
    Case(41, "rational", 5, 1e-10, (3, 1, 2, 1, 3), (2.2e-13, 2.2e-13, None, None),
         [(0.1, 1)] * 5, lambda a, b, c, d, e: (a*c*e**3 + c**2)/(a**3 + b*c + d)),
    Case(42, "rational", 5, 1e-10, (4, 1, 1, 3, 2, 2), (1.1e-13, 1.1e-13, None, None),
         [(0.1, 1)] * 6,
         lambda a, b, c, d, e, f: (a + c - sqrt(2)*f**2)/(a**4 + b*c + d**3 + e**2 + f)),
    Case(43, "rational", 5, 1e-10, (4, 3, 1, 2, 1, 3, 1), (6.6e-12, 6.6e-12, None, None),
         [(1, 10)] * 7,
         lambda a, b, c, d, e, f, g: (b**3*c + 1)/(a**4 + b**2*c + d**2 + e + f**3 + g)),
    Case(44, "rational", 5, 1e-10, (4, 2, 1, 2, 1, 1, 1, 1), (4.9e-09, 4.9e-09, None, None),
         [(0.1, 20)] * 8,
         lambda a, b, c, d, e, f, g, h: 1/(a**4 + b**2*c + d**2 + e + f + g + h)),
    Case(45, "rational", 3, 1e-10, (2, 2, 1, 2, 1, 1, 1, 1, 1), (3.3e-15, 3.3e-15, None, None),
         [(1, 5)] * 9,
         lambda a, b, c, d, e, f, g, h, i: 1/(a**2 + b**2*c + d**2 + e + f + g + h + i)),
    Case(46, "rational", 3, 1e-10, (2, 1, 1, 1, 1, 1, 1, 1, 2, 1), (5.3e-15, 5.3e-15, None, None),
         [(1, 5)] * 10,
         lambda a, b, c, d, e, f, g, h, i, j: 1/(a + a**2*b*c + d + e + f + g*h + i**2 + j)),
    Case(47, "polynomial", 6, 1e-10, (1, 1, 1, 1, 1), (6.9e-16, 6.9e-16, None, None),
         [(-2, 2)] * 5,
         lambda a, b, c, d, e:
             (1 + 2*a)*(b - 2)*(-c)*(3 + d)*(2 - 3*e)
             + (a - 1)*(2*b)*(1 + 3*c)*(-d)*(1 - e) + 3*b*c*d*e),
    Case(48, "polynomial", 6, 1e-10, (1, 1, 1), (3.5e-16, 3.5e-16, 1.4e-15, 5.3e-16),
         [(-0.5, 1)] * 3, lambda x, y, z: x*y + x*z + y*z),
    Case(49, "smooth", 40, 1e-11, None, (15000.0, 0.7, 1.3e-11, 1.2e-10),
         [(1, 10), (0.1, 1)], lambda x, y: real(hankel1(0, x + 1j*y))),
    Case(50, "smooth", 40, 1e-10, None, (550.0, 0.11, 9.7e-12, 1.7e-10),
         [(1, 10), (0.1, 1)], lambda x, y: imag(hankel1(0, x + 1j*y))),
]
# fmt: on
