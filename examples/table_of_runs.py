"""Design a cantilever from a table of past runs: the lightest one that is stiff enough."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jloewner as jl

jax.config.update("jax_enable_x64", True)

BOX = {"width": (0.03, 0.10), "height": (0.12, 0.25), "wall": (0.003, 0.008), "taper": (0.4, 1.0)}
LOW, HIGH = np.transpose(list(BOX.values()))
MOST_DEFLECTION = 0.003


def simulate(width, height, wall, taper):
    """Mass in kg and tip deflection in m of a tapered steel box beam, 2 m long, under 2 kN."""
    place, weight = np.polynomial.legendre.leggauss(20)
    arm, depth = 1 - place, height * (1 + (taper - 1) * (place + 1) / 2)
    area = width * depth - (width - 2 * wall) * (depth - 2 * wall)
    inertia = (width * depth**3 - (width - 2 * wall) * (depth - 2 * wall) ** 3) / 12
    return np.array([7850 * weight @ area, 2000 * weight @ (arm**2 / (210e9 * inertia))])


def lightest(predict):
    """Minimise the mass over the unit box. `predict` gives mass and deflection at a design."""

    def outputs(shares):
        return predict(LOW + (HIGH - LOW) * shares)

    found = scipy.optimize.minimize(
        lambda shares: float(outputs(shares)[0]),
        np.full(len(BOX), 0.5),
        method="SLSQP",
        bounds=[(0.05, 0.95)] * len(BOX),
        constraints={"type": "ineq", "fun": lambda x: 1 - float(outputs(x)[1]) / MOST_DEFLECTION},
    )
    return LOW + (HIGH - LOW) * found.x


# Someone else chose these runs. The last 30 are kept back to check the model.
runs = np.random.default_rng(0).uniform(LOW, HIGH, (330, len(BOX)))
results = np.array([simulate(*run) for run in runs])
# `fit` warns that the model is unsure in the margin around the runs. The search stays inside.
with warnings.catch_warnings(action="ignore", category=jl.FitWarning):
    model, report = jl.fit(results[:300], points=runs[:300], names=BOX)
misses = (model(*runs[300:].T) - results[300:]) / results.max(axis=0)
missed = np.sqrt(np.mean(misses**2))
print(f"reported RMS error {report.rms:.1e}; at the runs kept back {missed:.1e}")

design = lightest(jax.jit(lambda design: model(*jnp.unstack(design))))
mass, deflection = simulate(*design)
print(dict(zip(BOX, design.round(4).tolist(), strict=True)), f"{mass:.2f} kg, {deflection:.5f} m")

# The same search on the simulator itself, which the table's owner could not afford.
best = simulate(*lightest(lambda design: simulate(*design)))
np.testing.assert_allclose([mass, deflection], best, rtol=0.02)
