"""Runs on an executor: none that finishes is lost, whatever ends the fit."""

import _thread
import contextlib
import multiprocessing
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jloewner as jl

SQUARE = [(0, 1)] * 2
PATIENCE = 30


def ratio(x, y):
    return x / (2 + y)


class Gated:
    """The fourth run calls `mishap` while the first three are under way. They wait for `gate`."""

    def __init__(self, mishap):
        self.mishap = mishap
        self.gate, self.lock = threading.Event(), threading.Lock()
        self.begun, self.finished = [], []

    def __call__(self, x, y):
        with self.lock:
            self.begun.append((x, y))
            is_fourth = len(self.begun) == 4
        if is_fourth:
            self.mishap()
        assert self.gate.wait(PATIENCE)
        self.finished.append((x, y))
        return ratio(x, y)


def crash():
    raise OSError("mesh failed")


def assert_has(box, points):
    assert sorted(map(tuple, box.points.tolist())) == sorted(points)
    assert np.array_equal(box.values, ratio(*box.points.T))


@pytest.mark.parametrize(
    ("mishap", "error"), [(crash, OSError), (_thread.interrupt_main, KeyboardInterrupt)]
)
def test_runs_that_finish_after_the_fit_has_raised_are_kept(mishap, error, tmp_path):
    f = Gated(mishap)
    with ThreadPoolExecutor(4) as pool:
        box = jl.BlackBox.pointwise(f, pool, store=tmp_path / "runs.db")
        with pytest.raises(error) as caught:
            jl.fit(box, bounds=SQUARE)
        assert caught.value.black_box is box and not f.finished
        f.gate.set()
    assert 3 <= len(f.finished) <= 4
    assert_has(box, f.finished)
    assert_has(jl.BlackBox.pointwise(f, store=tmp_path / "runs.db"), f.finished)


def test_a_resumed_fit_waits_for_the_runs_under_way():
    f = Gated(_thread.interrupt_main)
    with ThreadPoolExecutor(4) as pool:
        box = jl.BlackBox.pointwise(f, pool)
        with pytest.raises(KeyboardInterrupt):
            jl.fit(box, bounds=SQUARE)
        threading.Timer(0.3, f.gate.set).start()
        model, _ = jl.fit(box, bounds=SQUARE)
    assert model(0.5, 0.5) == pytest.approx(0.2)
    assert_has(box, f.begun)


def test_an_executor_that_cancels_its_runs_ends_the_fit():
    f = Gated(lambda: pool.shutdown(wait=False, cancel_futures=True))
    with ThreadPoolExecutor(4) as pool:
        box = jl.BlackBox.pointwise(f, pool)
        with pytest.raises(RuntimeError, match=r"`executor`.*shut down"):
            jl.fit(box, bounds=SQUARE)
        f.gate.set()
    assert len(f.finished) == 4
    assert_has(box, f.finished)
    with pytest.raises(RuntimeError, match=r"`executor` takes no more runs"):
        jl.fit(box, bounds=SQUARE)


def test_the_order_of_the_runs_does_not_depend_on_the_workers():
    def f(x, y):
        time.sleep(1e-3 * x)
        return ratio(x, y)

    with ThreadPoolExecutor(8) as pool:
        boxes = jl.BlackBox.pointwise(f, pool, batch_size=20), jl.BlackBox.pointwise(ratio)
        for box in boxes:
            jl.fit(box, bounds=SQUARE)
    assert np.array_equal(boxes[0].points, boxes[1].points)


ENDS_EARLY = """
import sys, threading, time
from concurrent.futures import ThreadPoolExecutor
import jloewner as jl
together = threading.Barrier(3)
def f(x):
    if together.wait() == 0:
        raise SystemExit(7)
    time.sleep(0.5)
    return 2 * x
jl.fit(jl.BlackBox.pointwise(f, ThreadPoolExecutor(3), 3, store=sys.argv[1]), bounds=(0, 1))
"""


def test_runs_are_stored_while_python_exits(tmp_path):
    assert subprocess.run([sys.executable, "-c", ENDS_EARLY, tmp_path / "runs.db"]).returncode == 7
    box = jl.BlackBox.pointwise(ratio, store=tmp_path / "runs.db")
    assert len(box.points) == 2 and np.array_equal(box.values, 2 * box.points[:, 0])


def turn_on_x64():
    jax.config.update("jax_enable_x64", True)


def bits(x):
    return 8.0 * jnp.asarray(x).dtype.itemsize


def bits_after_turning_on_x64(x):
    turn_on_x64()
    return bits(x)


def slow_or_failing(x):
    if x == 0:
        raise OSError("mesh failed")
    time.sleep(0.3)
    return x


@contextlib.contextmanager
def processes(count):
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        yield pool


def test_a_worker_process_has_float64_if_it_or_the_caller_asks():
    def found(f, has_x64):
        box = jl.BlackBox.pointwise(f, pool)
        with jax.enable_x64(has_x64), pytest.warns(jl.FitWarning):
            jl.fit(box, bounds=(0, 1), max_samples=6)
        return set(box.values.tolist())

    with processes(1) as pool:
        assert found(bits, has_x64=False) == {32}
        assert found(bits, has_x64=True) == {64}
        assert found(bits_after_turning_on_x64, has_x64=False) == {64}
        assert found(bits, has_x64=False) == {64}


def test_a_worker_process_that_finishes_late_is_heard(tmp_path):
    with processes(1) as pool:
        box = jl.BlackBox.pointwise(slow_or_failing, pool, store=tmp_path / "runs.db")
        with pytest.raises(OSError, match="mesh failed"):
            box._sample(np.array([[0.0], [1.0]]))
    assert jl.BlackBox.pointwise(ratio, store=tmp_path / "runs.db").points.tolist() == [[1.0]]


CRASHES = """
import multiprocessing, os, time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
import numpy as np
import jloewner as jl
def f(x):
    time.sleep(0.05)
    return os._exit(1) if x == 5 else x
if __name__ == "__main__":
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        box = jl.BlackBox.pointwise(f, pool)
        try:
            box._sample(np.arange(1000.0)[:, None])
        except BrokenExecutor:
            print(len(box.points))
"""


def test_a_worker_that_dies_ends_the_fit_and_lets_python_exit(tmp_path):
    (script := tmp_path / "crashes.py").write_text(CRASHES)
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert int(run.stdout) >= 3 and "InvalidStateError" not in run.stderr
