"""The paper's 20-variable function on [1, 2]^20: with all 17 million weights, then as a train."""

import time

import jax
import matplotlib.pyplot as plt
import numpy as np

import jloewner as jl

jax.config.update("jax_enable_x64", True)


def function(*x):
    s = (None, *x)
    above = 3 * s[1] ** 3 + 4 * s[8] + s[12] + s[13] * s[14] + s[15]
    below = s[1] ** 10 + s[2] ** 2 * s[3] + s[4] + s[5] + s[6] + s[7] * s[8] + s[9] * s[10] * s[11]
    # The paper prints s13^3 here; its degrees and counts hold for s16^3.
    return above / (below + s[13] + np.pi * s[16] ** 3 + s[17] + s[18] * s[19] - s[20])


axes = [np.linspace(1, 2, 2 * degree + 2) for degree in (10, 2, *[1] * 13, 3, *[1] * 4)]
fits = {
    "dense": lambda: jl.interpolate(function, [a[::2] for a in axes], [a[1::2] for a in axes]),
    "tensor train": lambda: jl.fit(function, bounds=[(1, 2)] * 20),
}
points = np.random.default_rng(0).uniform(1, 2, (20, 300))
figure, ax = plt.subplots(layout="constrained")
for label, run in fits.items():
    start = time.perf_counter()
    model, report = jax.block_until_ready(run())
    seconds = time.perf_counter() - start
    errors = np.abs(np.asarray(model(*points)) - function(*points))
    print(f"{label}: {model.size:,} numbers in {seconds:.1f} s, largest error {errors.max():.1e}")
    assert errors.max() < 1e-8
    ax.semilogy(points[0], errors + 1e-18, ".", label=f"{label}, {model.size:,} numbers")
ax.set(xlabel="x1", ylabel="absolute error at random points")
ax.legend()
figure.savefig("twenty_variables.png", dpi=90)
