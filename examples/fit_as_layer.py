"""A fit as a layer, trained end to end: learn to calibrate a sensor by how its fits predict.

The sensor squashes its readings. Only with the right correction do six of them lie on a rational
function that also predicts the signal elsewhere, so the loss trains the correction through the fit.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jloewner as jl

jax.config.update("jax_enable_x64", True)

RIGHT, LEFT = np.array([-1.0, 0.0, 1.0]), np.array([-0.6, 0.3, 0.7])
QUERIES = np.linspace(-0.9, 0.9, 7)


class Reconstruction(eqx.Module):
    gain: jax.Array
    cubic: jax.Array

    def __call__(self, readings):
        model, _ = jl.interpolate(self.gain * readings + self.cubic * readings**3, [RIGHT], [LEFT])
        return model(QUERIES)


def signals(x):
    centres = np.linspace(-0.4, 0.4, 16)[:, None]
    return 1 / (1 + 4 * (x - centres) ** 2)


# The sensor inverts 2 r + 0.5 r^3.
table = np.linspace(0, 1, 100_001)
readings = np.interp(signals(np.append(RIGHT, LEFT)), 2 * table + 0.5 * table**3, table)
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 1500))


@jax.jit
def step(layer, state):
    def loss(layer):
        return jnp.mean((jax.vmap(layer)(readings) - signals(QUERIES)) ** 2)

    updates, state = optimiser.update(jax.grad(loss)(layer), state)
    return optax.apply_updates(layer, updates), state


layer = Reconstruction(jnp.float64(1), jnp.float64(0))
state = optimiser.init(layer)
for _ in range(1500):
    layer, state = step(layer, state)
print(f"learned gain {layer.gain:.4f} and cubic term {layer.cubic:.4f}; true 2 and 0.5")
np.testing.assert_allclose([layer.gain, layer.cubic], [2, 0.5], atol=1e-3)
