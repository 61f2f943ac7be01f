"""Tune a vibration absorber by gradient descent through a surrogate of a NumPy simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jloewner as jl

jax.config.update("jax_enable_x64", True)

MASS_RATIO = 0.1


def simulate(points):
    """A unit mass on a unit spring, carrying an absorber: its response to a unit force."""
    s, stiffness, damping = points.T
    link = stiffness + damping * s
    matrices = np.array([[s**2 + 1 + link, -link], [-link, MASS_RATIO * s**2 + link]])
    return np.linalg.inv(np.moveaxis(matrices, -1, 0))[:, 0, 0]


bounds = {"s": (0.5j, 1.5j), "stiffness": (0.05, 0.12), "damping": (0.01, 0.08)}
model, report = jl.fit(jl.BlackBox(simulate), bounds=bounds)
frequencies = 1j * np.linspace(0.5, 1.5, 400)


def peak(logarithms):
    gains = jnp.abs(model(frequencies, *jnp.exp(logarithms)))
    return jax.nn.logsumexp(50 * gains) / 50


@jax.jit
def step(design, state):
    updates, state = optimiser.update(jax.grad(peak)(design), state)
    return optax.apply_updates(design, updates), state


optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 600))
design = jnp.log(jnp.array([0.06, 0.06]))
state = optimiser.init(design)
for _ in range(600):
    design, state = step(design, state)

# Den Hartog's classical tuning, which is within a fraction of a percent of the optimum.
tuning, ratio = 1 / (1 + MASS_RATIO), np.sqrt(3 * MASS_RATIO / (8 * (1 + MASS_RATIO)))
classical = np.array([MASS_RATIO * tuning**2, 2 * ratio * MASS_RATIO * tuning])
print(f"{report.samples} simulations; stiffness and damping {np.exp(design)}, theory {classical}")
np.testing.assert_allclose(np.exp(design), classical, rtol=0.03)
