"""Speed beside an earlier commit, which git unpacks into a temporary folder.

Both sides are timed in the same run. Small models take a million points, and the others 100,000.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from .measure import target_row, targets_table

ROOT, COMMIT = Path(__file__).parents[1], "2ea9c0f"
# Run on each side, in turns.
SCRIPT = """
import json, statistics, time
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
import jloewner as jl

def seconds(call, repeats=7):
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])

def dense(*counts):
    weights = np.prod(np.meshgrid(*[(-1.0) ** np.arange(k) for k in counts], indexing="ij"), 0)
    return jl.DenseModel([np.linspace(0, 1, k) for k in counts], weights, random.random(counts))

def train(count):
    signs, ranks = np.array([1.0, -1, 1, -1])[None, :, None], [1, *[4] * (count - 1), 1]
    above = [signs * random.random((r, 4, s)) / 2 for r, s in zip(ranks, ranks[1:])]
    return jl.TensorTrainModel([np.linspace(0, 1, 4)] * count, [signs] * count, above)

random, found = np.random.default_rng(0), {}
models = {f"{k} x {k} nodes": dense(k, k) for k in (4, 7, 10, 14, 40)}
models |= {"5 x 5 x 5 nodes": dense(5, 5, 5), "a train of 25": train(25)}
slope = jax.jit(jax.grad(lambda x, model: model(*x).sum()))
for name, model in models.items():
    x = list(jnp.asarray(random.random((len(model.nodes), 10**6 if model.size < 500 else 10**5))))
    found[name] = seconds(lambda: model(*x))
    found[name + ", gradient"] = seconds(lambda: slope(x, model))
f = lambda *x: jnp.log(2 + sum(x) / 10)
found["fit"] = seconds(lambda: jl.fit(f, bounds=[(0, 1)] * 100, tol=1e-6), 2)
print(json.dumps(found))
"""


def times(folder):
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=folder, capture_output=True, check=True
    )
    return json.loads(run.stdout)


def run(shared):
    archive = subprocess.run(["git", "archive", COMMIT, "jloewner"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
        old, new, old_again, new_again = map(times, [folder, ROOT] * 2)
    rows = []
    for name in old:
        ratio = min(old[name], old_again[name]) / min(new[name], new_again[name])
        target = (3 if "gradient" in name else 5) if name.split()[0] in ("4", "7", "10") else 1
        if name == "fit":
            name, target = "`fit` of `log(2 + sum(x) / 10)` in 100 variables, second call", 8
        rows.append(target_row(name, f"{ratio:.1f} times as fast", target, ratio >= target))
    return targets_table(rows)
