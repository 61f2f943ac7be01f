"""Large fits on the default device beside the host, and what the search for a method costs."""

import itertools
import statistics

import jax
import jax.numpy as jnp
import numpy as np

import jloewner as jl

from . import fields
from .measure import REPEATS, table, target_row, targets_table, timed
from .scattered import borehole_rows
from .simulators import SIMULATORS


def large_array():
    x = jnp.linspace(0, 1, 90)
    values = jnp.log(1 + x[:, None, None, None] * x[:, None, None] + x[:, None] * x)
    return lambda: jl.fit(values, [np.asarray(x)] * 4)


def moving_resonance():
    s, p = 1j * np.linspace(0.1, 10, 300)[:, None], np.linspace(0, 1, 80)
    natural = 3 + 2 * np.sin(1.5 * p)
    values = np.exp(-s / 2) * natural**2 / (s**2 + 0.1 * natural * s + natural**2)
    return lambda: jl.fit(values, [s[:, 0], p], weights="full")


def smooth_train(tol):
    def function(*x):
        return jnp.log(1 + sum(value**2 for value in x)) / (2 + x[0] * x[-1])

    return lambda: jl.fit(function, bounds=[(0, 1)] * 9, tol=tol)


def ring_train():
    def function(*x):
        return jnp.log(2 + sum(x[at - 1] * x[at] for at in range(len(x))))

    return lambda: jl.fit(function, bounds=[(0, 1)] * 9)


def many_rows():
    fractions, values = borehole_rows(100_000)
    return lambda: jl.fit(values, points=SIMULATORS[0].scaled(fractions))


WORK = {
    "`log(1 + x y + z w)` on a 90^4 JAX array": large_array,
    'a 300 x 80 moving resonance, `weights="full"`': moving_resonance,
    "a train of 9 variables in a ring, which reaches the highest rank": ring_train,
    "a train of 9 variables, of rank 60 at full accuracy": lambda: smooth_train(None),
    "the same to `tol=1e-10`": lambda: smooth_train(1e-10),
    "the same to `tol=1e-6`, a small fit": lambda: smooth_train(1e-6),
    "100,000 rows of 8 variables": many_rows,
}


def measured(prepare, device):
    """The seconds of the first call, and of a later one."""
    with jax.default_device(device):
        work = prepare()
        first, _ = timed(work)
        later = statistics.median(timed(work)[0] for _ in range(REPEATS))
    return [f"{first:.1f}", f"{later:.2f}"]


def run(shared):
    devices = dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]])
    rows = [
        [name, device.device_kind, *measured(prepare, device)]
        for name, prepare in WORK.items()
        for device in devices
    ]
    return table(["fit", "device", "first call (s)", "later calls (s)"], rows)


def run_overhead(shared):
    def field(points):
        return fields.field(np.column_stack([points, np.full((len(points), 2), 0.4)]))

    def chain(*x):
        return jnp.exp(-sum(a * b for a, b in itertools.pairwise(x)) / 3)

    def root(*x):
        return jnp.sqrt(1 + sum((at + 1) / 5 * value for at, value in enumerate(x)))

    solve, rows, cube = fields.oscillator(200), [], [(0, 1)] * 9
    box, cut = lambda: jl.BlackBox(field), fields.FIELD_BOUNDS[:3]
    for name, source, bounds, tol in (
        ("an ODE's solution", lambda: solve, fields.OSCILLATOR_BOUNDS, fields.TOL),
        ("a 64 x 64 field of 3 parameters", box, cut, fields.TOL),
        ("9 variables, where a sparse grid wins slowly", lambda: chain, cube, 1e-4),
        ("9 variables, where it gives way", lambda: root, cube, 1e-6),
    ):

        def fitted(weights, source=source, bounds=bounds, tol=tol):
            runs = [lambda: jl.fit(source(), bounds=bounds, tol=tol, weights=weights)] * 3
            return min(map(timed, runs), key=lambda entry: entry[0])

        free, (_, report) = fitted("auto")
        ratio = free / fitted(report.weights)[0]
        work = f'{name}: time over `weights="{report.weights}"`'
        rows.append(target_row(work, f"{ratio:.1f}", "at most 2", ratio <= 2))
    return targets_table(rows)
