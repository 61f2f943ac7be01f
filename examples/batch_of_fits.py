"""A batch of fits inside a training loop: learn a cable's damping from how well the fits predict.

Resonators are measured through one cable, whose skin effect multiplies each response by
exp(-damping sqrt(s)). Only with that taken out are they rational of degree 2, so that a fit to
every other frequency predicts the rest.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jloewner as jl

jax.config.update("jax_enable_x64", True)

DAMPING, STEPS = 0.4, 200
s = 1j * np.linspace(0.2, 3, 41)
natural = np.linspace(1, 2, 16)[:, None]
measured = np.exp(-DAMPING * np.sqrt(s)) / (s**2 + 0.3 * s + natural**2)
optimiser = optax.adam(optax.cosine_decay_schedule(0.03, STEPS), b1=0.7)


def hold_out_error(response):
    model, report = jl.approximate(response[::2], [s[::2]], degrees=2)
    misses = model(s[1::2]) - response[1::2]
    return jnp.mean(misses.real**2 + misses.imag**2), report.converged


def loss(damping):
    errors, converged = jax.vmap(hold_out_error)(measured * jnp.exp(damping * np.sqrt(s)))
    return errors.mean(), converged


@jax.jit
def step(damping, state):
    gradient, converged = jax.grad(loss, has_aux=True)(damping)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(damping, updates), state, converged


damping = jnp.float64(0)
state = optimiser.init(damping)
for _ in range(STEPS):
    damping, state, converged = step(damping, state)
print(f"learned damping {damping:.5f}; true {DAMPING}")
assert abs(damping - DAMPING) < 1e-3 and converged.all()
