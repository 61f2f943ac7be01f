"""Thousands of scattered samples."""

import numpy as np
import pytest

import jloewner as jl


def function(x, y):
    return np.exp(x * y) + np.sin(3 * x + y)


def test_many_rows_average_their_noise_away():
    rng = np.random.default_rng(0)
    points, fresh = rng.random((3000, 2)), rng.random((2, 1000))
    values = function(*points.T) + 1e-3 * rng.normal(size=3000)
    model, report = jl.fit(values, points=points, max_degrees=8)
    assert np.sqrt(np.mean((np.asarray(model(*fresh)) - function(*fresh)) ** 2)) < 2e-4
    assert report.noise * np.abs(values).max() == pytest.approx(1e-3, rel=0.1)
