"""Simulations with many outputs: a field, and a trajectory."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import jloewner as jl

from .measure import in_fresh_process, median_times, peak_gigabytes, target_row, targets_table

TOL = 1e-3
FIELD_BOUNDS = [(0.5, 2), (0.5, 2), (1, 10), (0.3, 0.7), (0.3, 0.7)]
SOURCE_WIDTH = 0.1
# Natural frequency, damping ratio, forcing amplitude and frequency, and the start.
OSCILLATOR_BOUNDS = [(1, 2), (0.1, 0.3), (0.5, 1.5), (0.5, 1), (0.5, 1)]


def field(points, side=64):
    """`-a u_xx - b u_yy + c u` = a Gaussian source on the unit square, by finite differences."""
    a, b, c, x, y = (column[:, None, None] for column in points.T)
    line = np.arange(1, side + 1) / (side + 1)
    source = np.exp(-((line[:, None] - x) ** 2 + (line - y) ** 2) / (2 * SOURCE_WIDTH**2))
    modes = (2 * (side + 1) * np.sin(np.pi * line / 2)) ** 2
    spectrum = scipy.fft.dstn(source, 1, axes=(1, 2)) / (a * modes[:, None] + b * modes + c)
    return scipy.fft.idstn(spectrum, 1, axes=(1, 2))


def oscillator(count):
    """The displacement of a damped, forced oscillator at `count` times, solved by Diffrax."""
    import diffrax

    def solve(natural, damping, force, frequency, start):
        def slope(t, state, _):
            pull = force * jnp.sin(frequency * t) - natural**2 * state[0]
            return jnp.stack([state[1], pull - 2 * damping * natural * state[1]])

        return diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5(),
            0.0,
            10.0,
            0.01,
            jnp.stack([start, jnp.zeros_like(start)]),
            saveat=diffrax.SaveAt(ts=np.linspace(0, 10, count)),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
        ).ys[:, 0]

    return solve


def random_points(bounds, count):
    """One in four on a face, edge or corner of the box."""
    fractions = np.random.default_rng(1).random((count, len(bounds)))
    fractions[::4] = (3 * fractions[::4] - 1).clip(0, 1)
    low, high = np.transpose(bounds)
    return low + (high - low) * fractions


def worst_output(actual, expected):
    return float((np.abs(actual - expected).max(axis=0) / np.abs(expected).max(axis=0)).max())


def prepare_field():
    def work():
        model, report = jl.fit(jl.BlackBox(field), bounds=FIELD_BOUNDS, tol=TOL)
        memory, points = peak_gigabytes(), random_points(FIELD_BOUNDS, 1000)
        error = worst_output(np.asarray(model(*points.T)), field(points))
        return error, report.error, model.size, memory, report.samples

    return work


def fitting_time(count):
    """Of a fit to the trajectory at `count` times, less the time inside the simulator."""
    solve, spent = jax.jit(jax.vmap(oscillator(count))), [0.0]

    def simulator(points):
        start = time.perf_counter()
        padded = np.pad(points, [(0, -len(points) % 64), (0, 0)], mode="edge")
        values = np.concatenate([solve(*part.T) for part in padded.reshape(-1, 64, 5)])
        spent[0] += time.perf_counter() - start
        return values[: len(points)]

    start = time.perf_counter()
    jl.fit(jl.BlackBox(simulator), bounds=OSCILLATOR_BOUNDS, tol=TOL)
    return time.perf_counter() - start - spent[0]


def run(shared):
    error, reported, size, memory, solves = in_fresh_process(prepare_field)
    rows = [
        target_row("field: error (reported)", f"{error:.1e} ({reported:.1e})", TOL, error <= TOL),
        target_row("field: numbers stored", f"{size:,}", "2,000,000", size <= 2e6),
        target_row("field: peak memory", f"{memory:.2f} GB", "1 GB", memory < 1),
        target_row("field: solves", f"{solves:,}", "5,000", solves <= 5000),
    ]
    solve, points = oscillator(200), jnp.asarray(random_points(OSCILLATOR_BOUNDS, 1000).T)
    model, report = jl.fit(solve, bounds=OSCILLATOR_BOUNDS, tol=TOL)
    evaluate, many, one = jax.jit(jl.Model.__call__), jax.jit(jax.vmap(solve)), jax.jit(solve)
    error = worst_output(evaluate(model, *points), many(*points))
    measured = f"{error:.1e} ({report.error:.1e})"
    rows.append(target_row("trajectory: error (reported)", measured, TOL, error <= TOL))
    ours, first, columns = jax.jit(lambda *x: model(*x)), list(points[:, 1]), list(points)

    def in_turn(function):
        loop = jax.jit(lambda points: jax.lax.map(lambda point: function(*point), points.T))
        return lambda: loop(points)

    def called(function):
        return lambda: [function(*first).block_until_ready() for _ in range(100)]

    for label, works, target in (
        ("1 point, called from Python", (called(ours), called(one)), 2),
        ("1 point at a time, in a compiled loop", (in_turn(ours), in_turn(one)), 2),
        ("1,000 points", (lambda: ours(*columns), lambda: many(*columns)), 5),
    ):
        mine, theirs = median_times(*works, repeats=31)
        work, speed = f"trajectory: speed over Diffrax, {label}", theirs / mine
        rows.append(target_row(work, f"{speed:.1f} times", target, speed >= target))
    few, more = (min(fitting_time(count) for _ in range(2)) for count in (300, 3000))
    work = "time to fit 3,000 outputs over 300, sampling apart"
    return targets_table([*rows, target_row(work, f"{more / few:.1f} times", 3, more <= 3 * few)])
