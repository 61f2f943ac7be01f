"""A store's file: read by others, full, cut short, or from an earlier release."""

import contextlib
import shutil
import sqlite3
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jloewner as jl

SQUARE = [(0, 1)] * 2
SAVED = Path(__file__).parents[1] / "saved"


def ratio(x, y):
    return x / (2 + y)


def stored(path):
    return jl.BlackBox(lambda points: 1 / 0, store=path)


def assert_same_runs(box, other):
    assert sorted(box.points.tolist()) == sorted(other.points.tolist())
    assert np.array_equal(other.values, ratio(*other.points.T))


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)


@contextlib.contextmanager
def reader(path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute("BEGIN")
        connection.execute("SELECT count(*) FROM runs").fetchone()
        yield


@pytest.mark.parametrize("has_pool", [False, True])
def test_a_reader_stops_no_fit(has_pool, tmp_path):
    path = tmp_path / "runs.db"
    stored(path)
    with reader(path), ThreadPoolExecutor(3) as pool:
        box = jl.BlackBox.pointwise(ratio, pool if has_pool else None, store=path)
        with pytest.warns(jl.FitWarning, match=r"runs\.db.*locked") as caught:
            model, _ = jl.fit(box, bounds=SQUARE)
    assert model(0.5, 0.5) == pytest.approx(0.2)
    assert len(caught) == 2 and f": {len(box.points)}." in str(caught[1].message)
    jl.fit(box, bounds=SQUARE)
    assert_same_runs(box, stored(path))


def test_changes_that_wait_are_made_in_order_and_unasked(tmp_path):
    path = tmp_path / "runs.db"
    box = stored(path)
    box.add([[0, 0], [0, 1]], [np.nan, np.nan])
    with reader(path), pytest.warns(jl.FitWarning, match="not written"):
        box.add([[2, 0]], [1])
        box.forget_failed()
        box.add([[0, 1], [3, 3]], [0, np.nan])
    del box
    wait_until(lambda: [3, 3] in stored(path).points.tolist())
    assert stored(path).points.tolist() == [[2, 0], [0, 1], [3, 3]]
    assert np.array_equal(stored(path).values, [1, 0, np.nan], equal_nan=True)


def test_a_warning_that_is_an_error_loses_no_run(tmp_path):
    box = jl.BlackBox(lambda points: ratio(*points.T), store=tmp_path / "runs.db")
    (tmp_path / "runs.db").rename(tmp_path / "away.db")
    with warnings.catch_warnings(action="error"), pytest.raises(jl.FitWarning, match="is gone"):
        jl.fit(box, bounds=SQUARE)
    assert len(box.points) and not (tmp_path / "runs.db").exists()
    (tmp_path / "away.db").rename(tmp_path / "runs.db")
    jl.fit(box, bounds=SQUARE)
    assert_same_runs(box, stored(tmp_path / "runs.db"))


def test_an_interrupted_write_is_made_later(tmp_path, monkeypatch):
    def interrupted(*arguments, **options):
        if len(box.points):
            monkeypatch.undo()
            raise KeyboardInterrupt
        return connect(*arguments, **options)

    box, connect = stored(tmp_path / "runs.db"), sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", interrupted)
    with pytest.raises(KeyboardInterrupt):
        box.add([[2, 0]], [1])
    wait_until(lambda: len(stored(tmp_path / "runs.db").points))
    assert_same_runs(box, stored(tmp_path / "runs.db"))


FULL = """
import resource, signal, sys
import jloewner as jl
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
box = jl.BlackBox.pointwise(lambda x, y: x / (2 + y), store=sys.argv[1])
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (16384, limits[1]))
report = jl.fit(box, bounds=[(0, 1)] * 2).report
print(report.converged, len(jl.BlackBox(len, store=sys.argv[1]).points), len(box.points))
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_stops_no_fit_and_the_rest_is_written_at_exit(tmp_path):
    command = [sys.executable, "-c", FULL, tmp_path / "runs.db"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0 and "not written yet" in run.stderr
    converged, written, made = run.stdout.split()
    assert converged == "True" and 0 < int(written) < int(made)
    box = stored(tmp_path / "runs.db")
    assert len(box.points) == int(made) and np.array_equal(box.values, ratio(*box.points.T))


@pytest.mark.parametrize("source", ["scalars", "fields", "runs-1.db"])
def test_a_file_that_is_cut_short_is_named_and_unchanged(source, tmp_path):
    path, random = tmp_path / "runs.db", np.random.default_rng(0)
    if source == "runs-1.db":
        shutil.copy(SAVED / source, path)
    else:
        shape = (300,) if source == "scalars" else (3, 2000)
        stored(path).add(random.random(shape[0]), random.random(shape))
    whole = path.read_bytes()
    lengths = {*range(1, len(whole), 509), *range(4096, len(whole), 4096), 100, len(whole) - 1}
    for length in lengths:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"`store` .*runs\.db"):
            stored(path)
        assert path.read_bytes() == whole[:length] and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE runs SET form = substr(form, 1, 9)",
        "UPDATE runs SET form = '{}'",
        "UPDATE runs SET value = x'00'",
        "UPDATE runs SET point = 'text'",
        "UPDATE simulator SET form = '[]'",
    ],
)
def test_a_damaged_row_is_reported(damage, tmp_path):
    stored(path := tmp_path / "runs.db").add([0, 1], [2, 3])
    with contextlib.closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(damage)
    with pytest.raises(ValueError, match=r"runs\.db is cut short, damaged"):
        stored(path)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16, ">f4", np.int16, bool])
def test_values_come_back_in_their_own_type(dtype, tmp_path):
    values = jnp.array([0, 1], dtype) if dtype is jnp.bfloat16 else np.array([0, 1], dtype)
    stored(tmp_path / "runs.db").add([2, 3], values)
    found = stored(tmp_path / "runs.db").values
    assert found.tolist() == [0, 1] and found.dtype.name == values.dtype.name


def version(path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


def test_format_1_is_upgraded_by_the_first_write(tmp_path):
    def f(x, y):
        return {"sum": x + y, "both": 1j * np.array([x, y])}

    path = shutil.copy(SAVED / "runs-1.db", tmp_path)
    box = jl.BlackBox.pointwise(f, store=path)
    old = box.points
    assert Path(path).read_bytes() == (SAVED / "runs-1.db").read_bytes()
    jl.fit(box, bounds={"x": (0, 1), "y": (0, 1)}, max_samples=12)
    again = stored(path)
    assert version(path) == 2 and np.array_equal(again.points[: len(old)], old)
    assert np.array_equal(again.values["both"], 1j * box.points)
    with pytest.raises(ValueError, match="order"):
        jl.fit(again, bounds={"y": (0, 1), "x": (0, 1)})


def test_format_1_with_nothing_but_failures_takes_any_shape(tmp_path):
    path = shutil.copy(SAVED / "runs-1-failed.db", tmp_path)
    box = stored(path)
    assert box.points.shape == (6, 2) and np.isnan(box.values).all()
    box.add(box.points[:2], [[1, 2], [3, 4]])
    assert box.forget_failed() == 4
    assert stored(path).values.tolist() == [[1, 2], [3, 4]]


def test_format_2_opens(tmp_path):
    box = stored(shutil.copy(SAVED / "runs-2.db", tmp_path))
    assert box.points[:3].tolist() == [[0.25, 0.5], [0.5, 0.75], [0.75, 0.25]]
    x, y = box.points.T
    assert np.array_equal(box.values["sum"], np.where(x == 0.75, np.nan, x + y), equal_nan=True)
    assert np.array_equal(box.values["both"][3:], 1j * box.points[3:]) and len(x) == 7
    with pytest.raises(ValueError, match=r"order \('x', 'y'\)"):
        jl.fit(box, bounds={"y": (0, 1), "x": (0, 1)})
