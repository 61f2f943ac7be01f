"""The steps that fit many rows, as they run on a device."""

import jax
import numpy as np
import pytest
from test_accelerators import assert_fit_for_a_device, lowered

import jloewner as jl
from jloewner._judging import rows
from jloewner._kernels import placement
from jloewner._weights.scattered import blocks, ensemble


def function(x, y):
    return np.exp(x * y) + np.sin(3 * x + y)


def test_many_rows_average_their_noise_away():
    rng = np.random.default_rng(0)
    points, fresh = rng.random((3000, 2)), rng.random((2, 1000))
    values = function(*points.T) + 1e-3 * rng.normal(size=3000)
    model, report = jl.fit(values, points=points, max_degrees=8)
    assert np.sqrt(np.mean((np.asarray(model(*fresh)) - function(*fresh)) ** 2)) < 2e-4
    assert report.noise * np.abs(values).max() == pytest.approx(1e-3, rel=0.1)


def test_the_steps_work_in_float32_and_lower_for_accelerators(monkeypatch):
    """The thresholds are lowered, so that few rows take the path of many."""
    run, calls = placement.run, {}

    def in_float32(step, *operands, **options):
        calls.setdefault(step, {})[tuple(np.shape(operand) for operand in operands)] = operands
        with jax.enable_x64(False):
            return run(step, *operands, **options)

    monkeypatch.setattr(placement, "run", in_float32)
    monkeypatch.setattr(rows, "_COMPILED_ROWS", 0)
    monkeypatch.setattr(rows, "_CHECKED", 100)
    monkeypatch.setattr(ensemble, "LEAST_ROWS", 0)
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 140)
    rng = np.random.default_rng(0)
    points, fresh = rng.random((240, 2)), rng.uniform(0.02, 0.98, (2, 1000))
    model, report = jl.fit(function(*points.T), points=points, max_degrees=5)
    assert np.abs(np.asarray(model(*fresh)) - function(*fresh)).max() < 3e-3
    assert all(step.error < 0.05 for step in report.history)
    assert len(calls) == 9
    assert max(map(len, calls.values())) <= 4
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        for step, shapes in calls.items():
            for platform in ("cuda", "tpu"):
                assert_fit_for_a_device(lowered(step, platform, *next(iter(shapes.values()))))
