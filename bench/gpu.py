"""Evaluation, batches of fits, poles and large fits: beside a peer, the host's CPU and the limits.

A peer that is not installed is left out. The sizes are 10 million points, 20,000 responses, a
million parameter values and a 200^4 array; on a CPU, a tenth or less, so the host's time is
scaled up. The limit is the time that the work's least traffic or arithmetic would take at the
device's measured rates.
"""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import AAA

import jloewner as jl

from .approximate import DEGREE, S, by_scipy, fitted_batch, responses
from .baseline import decoupled
from .dense import LEFT, RIGHT
from .functions import twenty
from .measure import Result, median_time, table, timed

# Peers that loop in Python are timed on this many items, and scaled.
PEER_ITEMS = 200


def has(package):
    return importlib.util.find_spec(package) is not None


def limits(dtype, is_small):
    """Bytes and operations per second: of a copy, and of a matrix product."""
    vector, side = jnp.ones(2**24 if is_small else 2**28, dtype), 1024 if is_small else 8192
    matrix, add = jnp.ones((side, side), dtype), jax.jit(lambda x: x + 1)
    product = median_time(lambda: jnp.matmul(matrix, matrix, precision="highest"), 3)
    return 2 * vector.nbytes / median_time(lambda: add(vector), 3), 2 * side**3 / product


def evaluation(nodes, has_gradient, dtype, is_small):
    """Each work gives a call, a peer's name and seconds, and the least bytes and operations."""
    model = jl.init(jax.random.key(0), [(0, 1)] * 2, nodes - 1).with_outside("nan")
    count, grid = 10**6 if is_small else 10**7, jnp.linspace(0, 1, 4 * nodes)
    points = list(jax.random.uniform(jax.random.key(1), (2, count), dtype))

    def at(points, f):
        return f(*points)

    work = jax.jit(jax.grad(lambda *each: at(*each).sum()) if has_gradient else at)

    def peer():
        import interpax

        spline = interpax.Interpolator2D(grid, grid, model.on_grid([grid, grid]), "cubic")
        return median_time(lambda: work(points, spline), 3)

    size, flops = (3 + has_gradient) * points[0].nbytes, (4 + 8 * has_gradient) * nodes**2 * count
    return lambda: work(points, model), ("interpax", peer), (size, flops)


def batch(dtype, is_small):
    values = np.tile(responses(S), (1 if is_small else 10, 1))
    given = jnp.asarray(values)

    def peer():
        seconds, _ = timed(lambda: by_scipy(values[:PEER_ITEMS]))
        return seconds * len(values) / PEER_ITEMS

    # The elimination and one QR, both complex.
    flops = len(values) * 16 * len(S) * (DEGREE + 1) ** 2
    return lambda: fitted_batch(given), ("scipy", peer), (given.nbytes, flops)


def poles(dtype, is_small):
    def f(s, p):
        return sum(1 / (s * s + 0.1 * k * s + k * k * p) for k in range(1, 5))

    s, p = 1j * np.linspace(0.5, 6, 60), jnp.linspace(1, 2, 10**4 if is_small else 10**6)
    model, _ = jl.fit(f, [s, np.linspace(1, 2, 15)], degrees=(8, 4))
    work = jax.jit(jax.vmap(jl.poles, (None, 0)))

    def peer():
        other = AAA(s, f(s, 1.5), max_terms=9, rtol=1e-12)
        # The poles are cached, so each round is a new eigenvalue problem only after a reset.
        rounds = timed(
            lambda: [setattr(other, "_poles", None) or other.poles() for _ in range(PEER_ITEMS)]
        )
        return rounds[0] * len(p) / PEER_ITEMS

    # Ten sweeps of Aberth's iteration.
    return lambda: work(model, p), ("scipy", peer), (17 * p.nbytes, len(p) * 10 * 20 * 8 * 17)


def twenty_variables(dtype, is_small):
    right, left = (
        [x[:1] if is_small and at >= 16 else x for at, x in enumerate(side)]
        for side in (RIGHT, LEFT)
    )
    size = 2 * np.dtype(dtype).itemsize * np.prod([len(x) for x in right])

    def peer():
        return timed(lambda: decoupled(twenty, right, left))[0]

    return lambda: jl.interpolate(twenty, right, left), ("numpy", peer), (size, 0)


def large_array(dtype, is_small):
    grid = [np.linspace(1, 2, 60 if is_small else 200)] * 4

    @jax.jit
    def sampled(a, b, c, d):
        return (a * b + c) / (a + b * b + c * d)

    values = sampled(*np.ix_(*grid))
    return lambda: jl.fit(values, grid), (None, None), (values.nbytes, 4 * values.size)


def train(dtype, is_small):
    tol = 1e-6 if dtype == np.float64 else 1e-4

    def peer():
        import teneva

        def f(indices):
            return np.log(2 + teneva.ind_to_poi(indices, 0.0, 1.0, [6] * 100, "cheb").sum(1) / 10)

        start = teneva.rand([6] * 100, 2, 0.1, 0.3, seed=0)
        return timed(lambda: teneva.cross(f, start, e=tol, nswp=6, dr_max=1))[0]

    def f(*x):
        return jnp.log(2 + sum(x) / 10)

    return lambda: jl.fit(f, bounds=[(0, 1)] * 100, tol=tol), ("teneva", peer), (0, 0)


WORKS = {
    "4 x 4 nodes": functools.partial(evaluation, 4, False),
    "4 x 4 nodes, gradient": functools.partial(evaluation, 4, True),
    "10 x 10 nodes": functools.partial(evaluation, 10, False),
    "10 x 10 nodes, gradient": functools.partial(evaluation, 10, True),
    "a batch of fits": batch,
    "poles": poles,
    "the paper's 20 variables": twenty_variables,
    "an array of 4 variables": large_array,
    "a train of 100 variables": train,
}


def time_on_host(work, dtype, size):
    """At the small size, scaled to `size` bytes: the full one takes a CPU many minutes."""
    with jax.default_device(jax.devices("cpu")[0]):
        call, _, (small_size, _) = work(dtype, True)
        return median_time(call, 1) * (size / small_size if size else 1)


def users_table(rows):
    """A line per work, with its precisions side by side."""
    header = [f"work, on {jax.devices()[0].device_kind}"]
    for precision in dict.fromkeys(row[1] for row in rows):
        header += [f"{precision}: first call (s)", "later calls (s)", "speed over the peer's"]
    lines = [[name, *(x for row in rows if row[0] == name for x in row[2:5])] for name in WORKS]
    return table(header, lines)


def run(shared):
    is_small, rows, notes, peers = jax.default_backend() == "cpu", [], [], {}
    for dtype in (np.float32, np.float64)[: 1 + jax.config.jax_enable_x64]:
        with jax.enable_x64(dtype == np.float64):
            rates = limits(dtype, is_small)
            notes.append(
                f"{dtype.__name__}: {rates[0] / 1e9:,.0f} GB/s, {rates[1] / 1e9:,.0f} Gflop/s"
            )
            for name, work in WORKS.items():
                call, (package, peer), needs = work(dtype, is_small)
                first, _ = timed(call)
                ours, least = median_time(call, 3), max(np.divide(needs, rates))
                # Only interpax follows the precision.
                key = name, package == "interpax" and dtype
                if package and has(package) and key not in peers:
                    peers[key] = peer()
                call = peer = None
                host = ours if is_small else time_on_host(work, dtype, needs[0])
                beside = f"{peers[key] / ours:.3g} ({package})" if key in peers else ""
                limit = f"{ours / least:.3g}" if least else ""
                times = [f"{first:.2g}", f"{ours:.3g}"]
                rows.append([name, dtype.__name__, *times, beside, f"{host / ours:.3g}", limit])
    header = [
        "work",
        "precision",
        "first call (s)",
        "later calls (s)",
        "speed over the peer's",
        "over the CPU's",
        "time over the limit",
    ]
    printed = f"{table(header, rows)}\n\nMeasured limits, {'; '.join(notes)}."
    return Result(printed, users_table(rows))
