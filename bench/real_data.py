"""The hold-out test on measured and simulated data, against SciPy's cubic spline.

The data belong to others and are not in this repository. Set `JLOEWNER_DATA` to a folder with these
`.npz` files, each holding `values`, `names` and `axis0`, `axis1`, ...; without it the sections and
tests on real data skip. The two tables of runs hold `points` and `values`.

circuit_sweep
    Simulated 2-port S-parameters, (4, 6, 9, 2, 2).
    scikit-rf, `test_2p_citi_2params.cti`, BSD-3-Clause.
transistor
    Measured S-parameters of an npn transistor, (37, 74, 2, 2).
    IHP-Open-PDK, `npn13g2_T00/spar_vce.mdm`, Apache-2.0.
transistor_vb, transistor_vcb05
    The same device in two other sweeps: `spar_vb.mdm` and `spar_vcb05.mdm`.
engine
    B777 thrust and fuel consumption, (12, 11, 8, 2). SMT, `b777_engine`, BSD-3-Clause.
f16_cm
    The F-16's pitching moment, (20, 19, 5). R. Bhattacharya, F16-Model-Matlab, MIT.
agilent4, tx190, splitter, cst4
    A measured passive 4-port, active 2-port and 3-port splitter; a simulated 4-port.
    scikit-rf's examples and tests, BSD-3-Clause.
cdplayer, iss
    Responses of a CD player arm and a space station module.
    Chahlaoui and Van Dooren's SLICOT benchmarks, through ReachabilityBenchmarks, MIT.
turbofan, propfan
    The tables of runs: an engine deck and a propeller map. NASA, OpenMDAO Aviary, Apache-2.0.
"""

import os
from pathlib import Path

import jax
import numpy as np
from scipy.interpolate import make_interp_spline

import jloewner as jl

FOLDER = Path(os.environ.get("JLOEWNER_DATA", Path(__file__).parents[2] / "shared" / "data"))
SETS = ("circuit_sweep", "transistor", "transistor_vb", "transistor_vcb05", "engine", "f16_cm")
MOST_DEGREE = 8


def read(name):
    with np.load(FOLDER / f"{name}.npz") as file:
        return file["values"], [file[f"axis{at}"] for at in range(len(file["names"]))]


def relative_errors(predicted, values, variables):
    return np.abs(np.asarray(predicted) - values) / np.abs(values).max(axis=tuple(range(variables)))


def approximated(values, grid, conjugate):
    """A jitted `approximate`, with nodes at up to half of each axis's points."""
    degrees = [min((len(axis) - 1) // 2, MOST_DEGREE) for axis in grid]
    return jax.jit(lambda v: jl.approximate(v, grid, degrees=degrees, conjugate=conjugate))(values)


def hold_out(name, conjugate=False, fitter=jl.fit):
    """RMS errors of the fit and the spline, given every other point of each axis of 8 or more."""
    values, grid = read(name)
    if conjugate:
        values, grid = values.swapaxes(0, 1), grid[::-1]
    kept = [np.union1d(np.arange(0, len(a), 1 + (len(a) >= 8)), len(a) - 1) for a in grid]
    held = np.ones(values.shape[: len(grid)], bool)
    held[np.ix_(*kept)] = False
    spline = values[np.ix_(*kept)]
    coarse = [axis[index] for axis, index in zip(grid, kept, strict=True)]
    units = [2j * np.pi if conjugate else 1] + [1] * (len(grid) - 1)
    model, _ = fitter(spline, list(map(np.multiply, units, coarse)), conjugate=conjugate)
    ours = model.on_grid(list(map(np.multiply, units, grid)))
    for at, (points, axis) in enumerate(zip(coarse, grid, strict=True)):
        order = np.argsort(points)
        spline = make_interp_spline(points[order], spline.take(order, at), axis=at)(axis)
    errors = (relative_errors(p, values, len(grid))[held] for p in (ours, spline))
    return tuple(float(np.sqrt(np.mean(error**2))) for error in errors)
