"""A simulator's runs: on disk, brought by the user, and shared."""

import copy
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jloewner as jl

pytestmark = pytest.mark.filterwarnings("ignore:The model's error:jloewner.FitWarning")
CUBE = [(0, 1)] * 3
KILLED = """
import math, os, signal, sys
import jax
import jloewner as jl
jax.config.update("jax_enable_x64", True)
calls = []
def f(x, y, z):
    if len(calls) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    calls.append(x)
    return x * y / (1 + z * z) + abs(x - z) ** 5
box = jl.BlackBox.pointwise(f, store=sys.argv[1])
jl.fit(box, bounds=[(0, 1)] * 3, max_samples=int(sys.argv[3]))
"""


def smooth(x):
    return np.exp(x[:, 0] * x[:, 1] + x[:, 2])


def counting(f):
    def simulator(points):
        simulator.count += len(points)
        return f(points)

    simulator.count = 0
    return simulator


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize(("finished", "budget"), [(71, 100), (333, 600)])
def test_a_killed_fit_ends_where_it_would_have(finished, budget, tmp_path):
    arguments = [tmp_path / "runs.db", str(finished), str(budget)]
    assert subprocess.run([sys.executable, "-c", KILLED, *arguments]).returncode == -signal.SIGKILL
    calls = []

    def f(x, y, z):
        calls.append(x)
        return x * y / (1 + z * z) + abs(x - z) ** 5

    whole = jl.BlackBox.pointwise(f)
    expected, _ = jl.fit(whole, bounds=CUBE, max_samples=budget)
    for held in (finished, len(whole.points)):
        box, calls[:] = jl.BlackBox.pointwise(f, store=tmp_path / "runs.db"), []
        assert np.array_equal(box.values, whole.values[:held])
        model, _ = jl.fit(box, bounds=CUBE, max_samples=budget)
        assert np.array_equal(box.points, whole.points) and len(calls) == len(whole.points) - held
        assert model(0.1, 0.2, 0.3) == expected(0.1, 0.2, 0.3)


def test_dicts_complex_numbers_and_failures_are_kept(tmp_path, monkeypatch):
    def f(s, p):
        monkeypatch.chdir(tmp_path.parent)
        return np.nan if p > 1.9 else {"h": np.array([1, s]) / (s + p), "cost": {"p": p}}

    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(3) as pool, pytest.warns(jl.FitWarning):
        box = jl.BlackBox.pointwise(f, pool, store="runs.db")
        jl.fit(box, bounds=[(1j, 2j), (1, 2)], max_samples=40)
    other = jl.BlackBox.pointwise(f, store=tmp_path / "runs.db")
    (s, p), values = other.points.T, other.values
    assert len(s) == len(box.points) and values["cost"]["p"].dtype == float and (p.real > 1.9).any()
    assert np.allclose(
        values["h"][:, 1], np.where(p.real > 1.9, np.nan, s / (s + p)), equal_nan=True
    )


def test_a_released_store_opens(tmp_path):
    (path := tmp_path / "runs.db").write_bytes(
        (Path(__file__).parents[1] / "saved/runs-1.db").read_bytes()
    )
    box = jl.BlackBox(lambda x: 1 / 0, store=path)
    assert box.points.tolist() == [[0.25, 0.5], [0, 0], [0, 1], [1, 0], [1, 1]]
    assert box.values["sum"].tolist() == [0.75, 0, 1, 1, 2]
    assert np.array_equal(box.values["both"], 1j * box.points)


def test_another_store_or_file_is_refused_and_unchanged(tmp_path):
    path, early = tmp_path / "runs.db", jl.BlackBox(lambda x: x, store=tmp_path / "runs.db")
    jl.fit(jl.BlackBox(smooth, store=path), bounds=CUBE, max_samples=20)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"`store`.* 3 inputs, not 2"):
        jl.fit(jl.BlackBox(lambda x: 1 / 0, store=path), bounds=CUBE[:2])
    boxes = jl.BlackBox(lambda x: x, store=path), jl.BlackBox.pointwise(lambda *x: x, store=path)
    for box in (*boxes, early):
        with pytest.raises(ValueError, match=r"`store`.*outputs \(\).*outputs \(3,\)"):
            jl.fit(box, bounds=CUBE)
    assert path.read_bytes() == before

    with sqlite3.connect(path) as newer, sqlite3.connect(tmp_path / "other.db") as other:
        newer.execute("PRAGMA user_version = 3")
        other.execute("CREATE TABLE runs (x)")
    (tmp_path / "notes").write_text("x,y\n" * 500)
    (tmp_path / "byte").write_text("x")
    for file in sorted(tmp_path.iterdir()):
        before = file.read_bytes()
        with pytest.raises(ValueError, match="upgrade" if file == path else "no store of runs"):
            jl.BlackBox(smooth, store=file)
        assert file.read_bytes() == before
    with pytest.raises(FileNotFoundError, match="folder"):
        jl.BlackBox(smooth, store=tmp_path / "absent" / "runs.db")


def test_added_runs_are_used_and_free(tmp_path):
    points, tests = np.random.default_rng(0).random((2, 150, 3))
    simulator = counting(smooth)
    jl.BlackBox(simulator, store=tmp_path / "runs.db").add(pd.DataFrame(points), smooth(points))
    for budget in (10, 10, 25):
        box = jl.BlackBox(simulator, store=tmp_path / "runs.db")
        box.add(points, smooth(points))
        model, report = jl.fit(box, bounds=CUBE, max_samples=budget)
        assert (simulator.count, report.samples) == (budget, 150 + budget)
        assert abs(model(*tests.T) - smooth(tests)).max() < 1e-4


@pytest.mark.parametrize("budget", [None, 50, 600])
def test_added_runs_may_be_enough(budget):
    points, box = np.random.default_rng(0).random((300, 3)), jl.BlackBox(lambda x: 1 / 0)
    box.add(points, smooth(points))
    assert jl.fit(box, bounds=CUBE, tol=1e-3, max_samples=budget).report.converged


def test_added_runs_check_a_cross():
    def spiked(x):
        return smooth(x) + 5 * (abs(x - 0.3).max(axis=1) < 1e-4)

    box = jl.BlackBox(simulator := counting(spiked))
    box.add([[0.3] * 3], spiked(np.full((1, 3), 0.3)))
    assert not jl.fit(box, bounds=CUBE, tol=1e-3, max_samples=500).report.converged
    assert simulator.count <= 500


def test_bad_runs_change_nothing():
    box = jl.BlackBox(smooth)
    box.add([[0, 0, 0]], [1])
    for points, values, message in [
        ([[1, 1]], [2], "3 inputs.*2 inputs"),
        ([[1, 1, 1]], [[2, 3]], r"outputs \(2,\)"),
        ([[1, 1, 1]], [2, 3], "lengths differ"),
        ([[1, 1, 1], [np.nan, 0, 0]], [2, 3], "not finite in row 1"),
        ([[1, 1, 1], [0, 0, 0]], [2, 3], "Row 1 .* another value"),
    ]:
        with pytest.raises(ValueError, match=message):
            box.add(points, values)
    assert (box.points.tolist(), copy.deepcopy(box).values.tolist()) == ([[0, 0, 0]], [1])


@pytest.mark.filterwarnings("ignore:.*left out:jloewner.FitWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_budget_does_not_drain_into_failures(seed):
    box = jl.BlackBox(lambda x: np.where(x[:, 0] + x[:, 1] > 1.5, np.nan, smooth(x)))
    model, _ = jl.fit(box, bounds=CUBE, max_samples=120, seed=seed)
    assert len(box.values) == 120 and np.isnan(box.values).sum() <= 24
    assert model(0.5, 0.5, 0.5) == pytest.approx(np.exp(0.75), rel=1e-4)


def test_two_threads_share_a_box():
    calls = []

    def f(x, y):
        time.sleep(1e-4)
        calls.append((x, y))
        return x / (2 + y)

    box = jl.BlackBox.pointwise(f)
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(lambda seed: jl.fit(box, bounds=CUBE[:2], seed=seed), [0, 0, 1]))
    assert np.allclose([model(0.5, 0.5) for model, _ in fits], 0.2)
    assert len(calls) == len(set(calls)) == len(box.points)
