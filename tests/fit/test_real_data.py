import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jloewner as jl
from bench.real_data import FOLDER, SETS, hold_out, read, relative_errors

pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="no real data: set JLOEWNER_DATA")


def test_circuit_sweep_matches_every_sample():
    values, grid = read("circuit_sweep")
    assert relative_errors(jl.fit(values, grid).model.on_grid(grid), values, 3).max() < 1e-6


@pytest.mark.filterwarnings("ignore::jloewner.FitWarning")
def test_hold_out_beats_the_cubic_spline():
    ratios = {name: np.divide(*hold_out(name)) for name in SETS}
    assert max(ratios.values()) <= 1.05
    first = [ratios[name] for name in ("circuit_sweep", "transistor", "engine")]
    assert max(first) <= 1
    assert np.prod(first) ** (1 / 3) <= 0.7


@pytest.mark.filterwarnings("ignore::jloewner.FitWarning")
@pytest.mark.parametrize("name", [name for name in SETS if "transistor" in name])
def test_conjugate_symmetry_costs_no_accuracy(name):
    ours, spline = hold_out(name, conjugate=True)
    assert ours <= 1.05 * spline


def test_engine_rows_give_the_engine_grid():
    table = pd.read_csv(FOLDER / "engine_rows.csv")
    with pytest.warns(jl.FitWarning, match="'throttle': merged jitter"):
        values, grid = jl.from_table(
            table, ["mach", "altitude_km", "throttle"], ["thrust_N", "sfc"]
        )
    expected, expected_grid = read("engine")
    assert_allclose(values, expected, rtol=1e-10)
    assert_allclose(np.concatenate(grid), np.concatenate(expected_grid), atol=1e-5)


@pytest.mark.filterwarnings("ignore:The model's error")
def test_the_wrong_sign_in_a_published_file_is_found():
    values, (frequencies,) = read("cst4")
    with pytest.warns(jl.FitWarning, match=r"^1 outliers.*\[199\]"):
        model, _ = jl.fit(values[:300], [2j * np.pi * frequencies[:300]])
    between = (values[198] + values[200]) / 2
    assert np.abs(model(2j * np.pi * frequencies[199]) - between).max() < 1e-2


@pytest.mark.filterwarnings("ignore:The model's error")
def test_a_phase_transition_loses_no_sample():
    values, (temperatures, wavelengths) = read("vo2")
    kept = [0, 2, 4, 6, 7]
    assert jl.fit(values[kept, ::2], [temperatures[kept], wavelengths[::2]]).report.left_out == ()


def test_the_report_on_a_beam_is_near_its_error():
    values, (frequencies,) = read("beam")
    s, kept = 2j * np.pi * frequencies, np.r_[0:168:2, 167]
    model, report = jl.fit(values[kept], [s[kept]])
    error = np.abs(model(s) - values).max() / np.abs(values).max()
    assert error / 100 < report.error < 100 * error < 1e-2
