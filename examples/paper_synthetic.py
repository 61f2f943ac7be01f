"""The paper's 2-D synthetic model, by its direct and its adaptive algorithm."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jloewner as jl
from jloewner import plot

jax.config.update("jax_enable_x64", True)

grid = [np.linspace(-1, 1, 21), np.linspace(0, 1, 21)]
s, p = np.ix_(*grid)
values = 1 / (1 + 25 * (s + p) ** 2) + 0.5 / (1 + 25 * (s - 0.5) ** 2) + 0.1 / (p + 25)

options = {"weights": "decoupled", "names": ["s", "p"]}
direct = jl.fit(values, grid, algorithm="direct", **options)
adaptive = jl.fit(values, grid, algorithm="adaptive", tol=1e-6, **options)
for model, report in (direct, adaptive):
    print(f"{report.algorithm}: degrees {model.degrees}, error {report.error:.1e}")
    assert model.degrees == (4, 3)
print(f"realization of size {jl.realize(direct.model).size}; {jl.cost(direct.model.degrees)}")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
plot.singular_values(direct.report, ax=axes[0]).set_title("direct: degrees from ranks")
plot.convergence(adaptive.report, ax=axes[1]).set_title("adaptive")
plot.slice(direct.model, values, grid, "s", at={"p": 0.5}, ax=axes[2])
figure.savefig("synthetic.png", dpi=90)
