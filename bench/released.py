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


def least_times(commit, script):
    """The figures that a script prints as JSON, at that commit, if git has it, and now."""
    archive = subprocess.run(["git", "archive", commit, "jloewner"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return None

    def times(folder):
        command = [sys.executable, "-c", script]
        return json.loads(subprocess.check_output(command, cwd=folder))

    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
        runs = [times(each) for each in [folder, ROOT] * 2]
    return [{name: min(runs[at][name], runs[at + 2][name]) for name in runs[at]} for at in (0, 1)]


def run(shared):
    if not (both := least_times(COMMIT, SCRIPT)):
        return None
    old, new = both
    rows = []
    for name in old:
        ratio = old[name] / new[name]
        target = (3 if "gradient" in name else 5) if name.split()[0] in ("4", "7", "10") else 1
        if name == "fit":
            name, target = "`fit` of `log(2 + sum(x) / 10)` in 100 variables, second call", 8
        rows.append(target_row(name, f"{ratio:.1f} times as fast", target, ratio >= target))
    return targets_table(rows)
