"""Flutter speed from a surrogate's poles.

The paper's flutter data are not public. This is a stand-in of the same form, not that aircraft:
`(s^2 M(m) + s B(m) + K(m) - G(s, v)) x = u`, with an aerodynamic force that lags, sampled as a
300 x 10 x 10 complex tensor.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq, newton

import jloewner as jl
from jloewner import plot

jax.config.update("jax_enable_x64", True)

FREQUENCIES = np.array([14.0, 22.0, 31.0])
FUEL = np.array([[0.5, 0.1, 0.0], [0.1, 0.2, 0.05], [0.0, 0.05, 0.1]])
LIFT = np.array([[-0.2, -1.5, 0.1], [1.2, 0.8, 0.2], [0.1, -0.3, 0.3]])


def dynamic_stiffness(s, speed, mass):
    s, speed, mass = (np.asarray(x)[..., None, None] for x in (s, speed, mass))
    structure = s**2 * (np.eye(3) + mass * FUEL) + s * (1 + 0.2 * mass) * np.diag(
        0.04 * FREQUENCIES
    )
    structure = structure + (1 + 0.05 * mass) * np.diag(FREQUENCIES**2)
    air = speed**2 / 400 * np.exp(-0.8 * s / speed) * LIFT - s * speed / 300 * np.eye(3)
    return structure - air


omega = np.geomspace(10, 35, 150)
grid = {
    "s": 1j * np.concatenate([-omega[::-1], omega]),
    "speed": np.linspace(120, 240, 10),
    "mass": np.linspace(0, 1, 10),
}
values = np.linalg.inv(dynamic_stiffness(*np.ix_(*grid.values()))).sum(axis=(-2, -1))
model, report = jl.fit(values, grid, conjugate=True, tol=1e-6)
print(model, report, sep="\n")


def least_damped(speed, mass):
    """Among the poles in the sampled band that matter to the response."""
    poles, residues = (np.asarray(f(model, speed, mass)) for f in (jl.poles, jl.residues))
    poles = poles[(poles.imag > 10) & (poles.imag < 35) & (np.abs(residues) > 1e-4)]
    return poles[np.argmax(np.where(np.abs(poles.real) < 10, poles.real, -np.inf))]


def true_pole(speed, mass):
    """The full model's own, as a root of its determinant."""
    starts = -0.5 + 1j * np.linspace(12, 32, 11)
    roots = newton(lambda s: np.linalg.det(dynamic_stiffness(s, speed, mass)), starts, maxiter=200)
    return roots[np.argmax(roots.real)]


MASS = 0.37
surrogate, full = (
    brentq(lambda v, f=f: f(v, MASS).real, 120, 240) for f in (least_damped, true_pole)
)
print(f"flutter speed {surrogate:.4f} from the surrogate, {full:.4f} from the full model")
assert abs(surrogate / full - 1) < 1e-3

figure = plt.figure(figsize=(11, 4.5), layout="constrained")
panels = figure.subplot_mosaic("mp;ap")
plot.bode(model, omega, np.linspace(120, 240, 7), MASS, ax=[panels["m"], panels["a"]])
plot.pole_trajectories(model, np.linspace(120, 240, 60), MASS, ax=panels["p"])
panels["p"].set(xlim=(-5, 3), ylim=(10, 35))
figure.suptitle(f"Aeroelastic stand-in: flutter at speed {surrogate:.1f}")
figure.savefig("flutter.png", dpi=90)
