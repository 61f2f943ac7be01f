"""A surrogate as the right-hand side in Diffrax, and a parameter recovered by gradient descent."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jloewner as jl

jax.config.update("jax_enable_x64", True)


def rate(substrate, inhibition):
    """Enzyme kinetics with substrate inhibition; imagine it known only as a table."""
    return -substrate / (0.3 + substrate + inhibition * substrate**2)


grid = [np.linspace(0, 2, 15), np.linspace(0.1, 2, 10)]
model, _ = jl.fit(rate(*np.ix_(*grid)), grid)


def trajectory(field, inhibition):
    term = diffrax.ODETerm(lambda time, substrate, inhibition: field(substrate, inhibition))
    times = diffrax.SaveAt(ts=jnp.linspace(0, 3, 10))
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 3, 0.05, 2.0, inhibition, saveat=times).ys


measured = trajectory(rate, 0.7)
optimiser = optax.sgd(1.0)


@jax.jit
def step(inhibition, state):
    slope = jax.grad(lambda value: jnp.mean((trajectory(model, value) - measured) ** 2))(inhibition)
    updates, state = optimiser.update(slope, state)
    return optax.apply_updates(inhibition, updates), state


inhibition = jnp.float64(1.5)
state = optimiser.init(inhibition)
for _ in range(150):
    inhibition, state = step(inhibition, state)
print(f"recovered inhibition {inhibition:.6f}, true 0.7")
assert abs(inhibition - 0.7) < 1e-5
