"""Stable, passive and minimal models of real data, against scikit-rf's vector fitting."""

import re
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.signal
from scipy.interpolate import make_interp_spline
from threadpoolctl import threadpool_limits

import jloewner as jl

from .measure import Result, paragraph, table, target_row, targets_table
from .real_data import FOLDER, read

# The largest RMS error allowed, and the states of the system that the data came from.
RESPONSES = {"agilent4": 2.2e-2, "tx190": 2e-2, "splitter": 7.37e-2, "cdplayer": 1e-6, "iss": 1e-5}
SOURCE_STATES = {"cdplayer": 120, "iss": 270}
TRANSISTORS = ("transistor", "transistor_vb", "transistor_vcb05")
RECIPE = Path(__file__).parents[1] / "docs" / "simulation.md"


class HoldOut:
    """A set with its frequency first, as `s`, and every other point of each axis kept."""

    def __init__(self, name):
        values, grid = read(name)
        self.values = np.moveaxis(values, len(grid) - 1, 0)
        self.grid = [2j * np.pi * grid[-1], *grid[:-1]]
        kept = [np.union1d(np.arange(0, len(a), 2), len(a) - 1) for a in self.grid]
        self.held = np.ones(self.values.shape[: len(grid)], bool)
        self.held[np.ix_(*kept)] = False
        self.given = self.values[np.ix_(*kept)]
        self.coarse = [axis[index] for axis, index in zip(self.grid, kept, strict=True)]

    def rms(self, predicted):
        peaks = np.abs(self.values).max(axis=tuple(range(len(self.grid))))
        errors = np.abs(np.asarray(predicted) - self.values)[self.held] / peaks
        return float(np.sqrt(np.mean(errors**2)))

    def fitted(self, **options):
        start = time.process_time()
        model, _ = jl.fit(self.given, self.coarse, **options)
        seconds = time.process_time() - start
        return model, self.rms(model.on_grid(self.grid)), seconds

    def spline(self):
        values = self.given
        for at, pair in enumerate(zip(self.coarse, self.grid, strict=True)):
            points, axis = (x.imag if at == 0 else x for x in pair)
            order = np.argsort(points)
            values = make_interp_spline(points[order], values.take(order, at), axis=at)(axis)
        return self.rms(values)

    def network(self):
        import skrf

        frequency = skrf.Frequency.from_f(self.coarse[0].imag / (2 * np.pi), unit="Hz")
        return skrf.Network(frequency=frequency, s=self.given)

    def auto_fit(self, **options):
        import skrf.vectorFitting

        fitter, start = skrf.vectorFitting.VectorFitting(self.network()), time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fitter.auto_fit(**options)
        seconds, ports = time.process_time() - start, range(self.given.shape[-1])
        hertz = self.grid[0].imag / (2 * np.pi)
        values = [[fitter.get_model_response(i, j, hertz) for j in ports] for i in ports]
        order = fitter.get_model_order(fitter.poles)
        return self.rms(np.moveaxis(values, -1, 0)), order, seconds


def response(system, s):
    _, a, b, c, d = map(np.asarray, system)
    poles, vectors = np.linalg.eig(a)
    return (c @ vectors / (s[:, None, None] - poles)) @ np.linalg.solve(vectors, b) + d


def can_be_simulated(model):
    """No unstable or infinite pole at 2,000 random parameters, and a bounded step response."""
    parameters = [np.random.default_rng(0).uniform(*ends, 2000) for ends in model.bounds[1:]]
    poles = np.asarray(jl.poles(model, *parameters))
    system = jl.state_space(model, *(x[0] for x in parameters), standard=True)
    _, a, b, c, d = map(np.asarray, system)
    times = np.linspace(0, 30 / -np.linalg.eigvals(a).real.max(), 300)
    _, steps = scipy.signal.step((a, b[:, :1], c, d[:, :1]), T=times)
    final = d[:, 0] - c @ np.linalg.solve(a, b[:, 0])
    has_settled = np.abs(steps[-1] - final).max() < 1e-6 * np.abs(steps).max()
    return bool((poles.real < 0).all() and has_settled)


def spice_error(model, network):
    """The manual's subcircuit in ngspice's AC analysis: its largest distance from the model."""
    recipe = {}
    exec(re.findall(r"```python\n(.*?)```", RECIPE.read_text(), re.S)[0], recipe)
    ports, worst = range(network.nports), 0.0
    with tempfile.TemporaryDirectory() as folder:
        recipe["write_subcircuit"](model, network, f"{folder}/device.sp")
        for driven in ports:
            # Behind its reference impedance, a source of 2 V sends in a wave of 1 V.
            lines = ["AC analysis", ".include device.sp"]
            lines += [f"X1 {' '.join(f'p{i}' for i in ports)} device"]
            for i in ports:
                lines += [f"V{i} a{i} 0 DC 0 AC {2 * (i == driven)}"]
                lines += [f"R{i} a{i} p{i} {network.z0[0, i].real}"]
            lines += [".control", "set numdgt=15", f"ac lin 101 {network.f[0]} {network.f[-1]}"]
            lines += [f"wrdata out.txt {' '.join(f'v(p{i})' for i in ports)}", "quit", ".endc"]
            Path(folder, "run.cir").write_text("\n".join([*lines, ".end", ""]))
            subprocess.run(
                ["ngspice", "-b", "run.cir"], cwd=folder, check=True, capture_output=True
            )
            columns = np.loadtxt(Path(folder, "out.txt"))
            waves = columns[:, 1::3] + 1j * columns[:, 2::3] - np.eye(len(ports))[driven]
            waves *= np.sqrt(network.z0[0, driven] / network.z0[0])
            expected = np.asarray(model(2j * np.pi * columns[:, 0]))[:, :, driven]
            worst = max(worst, np.abs(waves - expected).max())
    return worst


def moving_mode_error(seed):
    """A mode whose frequency doubles, behind a delay, with noise: the error between the samples."""
    generator = np.random.default_rng(seed)
    damping, delay = generator.uniform(0.005, 0.03), generator.uniform(0.5, 4)

    def mode(s, w):
        return (
            np.exp(-delay * s[:, None])
            * w**2
            / (s[:, None] * (s[:, None] + 2 * damping * w) + w**2)
        )

    grid = [1j * np.linspace(0.1, 3, 200), np.linspace(1, 2, 15)]
    fine = [1j * np.linspace(0.1, 3, 2000), np.linspace(1, 2, 141)]
    peak = np.abs(mode(*fine)).max()
    noise = generator.standard_normal((200, 15, 2)) @ [1, 1j] * 1e-4 * peak / 2**0.5
    model, _ = jl.fit(mode(*grid) + noise, grid, stable=True)
    return np.abs(model.on_grid(fine) - mode(*fine)).max() / peak, bool(jl.stability(model))


def passive_checks(data, stable_rms):
    """Rows with targets, and a sentence for the manual."""
    model, rms, _ = data.fitted(passive=True)
    top = data.grid[0][-1]
    sweep = top * np.append(np.linspace(0, 3, 30_000), np.geomspace(3, 1e6, 3000))
    gain, verdict = np.linalg.norm(model(sweep), 2, axis=(1, 2)).max(), jl.passivity(model)
    measured = f"{gain:.4f} swept, {1 - verdict.margin:.4f} exactly"
    ratio = rms / stable_rms
    rows = [
        target_row("agilent4, passive: largest gain", measured, "1", gain <= 1 and verdict),
        target_row("agilent4, passive: error over stable", f"{ratio:.2f}", "1.2", ratio <= 1.2),
    ]
    fact = (
        f"With `passive=True`, `agilent4` has a largest gain of {1 - verdict.margin:.4f} and "
        f"{ratio:.2f} times the error"
    )
    if shutil.which("ngspice"):
        error = spice_error(model, data.network())
        rows.append(
            target_row("agilent4: ngspice against the model", f"{error:.0e}", "1e-6", error < 1e-6)
        )
        fact += f"; ngspice reproduces it to {error:.0e}"
    return rows, f"{fact}."


@threadpool_limits.wrap(1)
def run(shared):
    if not FOLDER.exists():
        return None
    rows, checks, sound, minimal, over_spline = [], [], [], [], []
    for name, most in RESPONSES.items():
        data = HoldOut(name)
        model, rms, seconds = data.fitted(stable=True)
        fits = [(rms, model.degrees[0], seconds), data.auto_fit()]
        fits.append(data.auto_fit(target_error=1e-9, model_order_max=300))
        rows.append([name, *(f"{e:.1e}, {order} poles, {t:.1f} s" for e, order, t in fits)])
        checks.append(target_row(f"{name}: RMS", f"{rms:.2e}", f"{most:.1e}", rms <= most))
        sound.append(can_be_simulated(model))
        if name in SOURCE_STATES:
            system, most = jl.state_space(model, minimal=True), SOURCE_STATES[name]
            error = data.rms(response(system, data.grid[0]))
            measured = f"{len(system.A)}, with RMS {error:.1e}"
            minimal.append(
                f"`{name}` has {len(system.A)} states (its source, {most}) at {error:.1e}"
            )
            checks.append(
                target_row(f"{name}: minimal states", measured, most, len(system.A) <= most)
            )
        if name == "agilent4":
            more, passive = passive_checks(data, rms)
            checks += more
    for name in TRANSISTORS:
        data = HoldOut(name)
        model, rms, seconds = data.fitted(stable=True)
        rows.append([name, f"{rms:.1e}, {model.degrees[0]} poles, {seconds:.1f} s", "", ""])
        ratio = rms / data.spline()
        over_spline.append(f"{ratio:.2f}")
        checks.append(target_row(f"{name}: over the spline", f"{ratio:.2f}", "1.1", ratio <= 1.1))
        sound.append(can_be_simulated(model))
    work = "stable at 2,000 parameter values, and the step response settles"
    checks.append(target_row(work, f"{sum(sound)} sets", len(sound), all(sound)))
    errors, are_stable = zip(*map(moving_mode_error, range(10)), strict=True)
    work = "10 noisy, delayed modes whose frequency doubles: largest error"
    measured = f"{max(errors):.1e}, {sum(are_stable)} stable"
    checks.append(target_row(work, measured, "1e-3", max(errors) < 1e-3 and all(are_stable)))
    header = ["set", "`stable=True`", "`auto_fit`", "`auto_fit`, tightened"]
    facts = paragraph(
        f"The transistor sweeps, which have a parameter, get {', '.join(over_spline)} times the",
        f"spline's error. Of the {len(sound)} models, {sum(sound)} are stable, at 2,000 values of",
        "any parameter, and settle after a step.",
        passive,
        f"With `minimal=True`, {' and '.join(minimal)}.",
    )
    return Result(
        f"{table(header, rows)}\n\n{targets_table(checks)}",
        f"{table(header, rows[: len(RESPONSES)])}\n\n{facts}",
    )
