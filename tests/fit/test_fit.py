"""What `fit` finds, and what it says of it."""

import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from paper import synthetic
from truth import (
    SQUARE,
    error_on,
    random_points,
    random_rational,
    ratio,
    rational,
    relative_error,
    sample,
    smooth,
)

import jloewner as jl
from bench.catalogue import CASES

FINE = [np.linspace(-1, 1, 391)] * 2
# The others take seconds each or gigabytes, or miss; `python -m bench accuracy` runs them all.
QUICK_CASES = [case for case in CASES if case.number not in (7, 10, 27, 28, 34, 35, 44, 46)]


@pytest.mark.filterwarnings("ignore::jloewner.FitWarning")
@pytest.mark.parametrize("case", QUICK_CASES, ids=lambda case: str(case.number))
def test_benchmark_case(case):
    model, report = jl.fit(*case.samples())
    score = case.score(model)
    assert score <= case.target
    assert case.degrees in (None, model.degrees)
    assert case.kind == "nonsmooth" or score <= max(1e-12, 100 * report.error)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore::jloewner.FitWarning")
def test_heavy_noise_does_not_hide_a_moving_peak(seed):
    clean = sample(synthetic, SQUARE)
    noise = 0.01 * clean.max()
    model, _ = jl.fit(clean + noise * np.random.default_rng(seed).standard_normal((40, 40)), SQUARE)
    errors = np.asarray(model.on_grid(FINE)) - sample(synthetic, FINE)
    # Thirty unknowns among 1,600 samples keep about a seventh of the noise.
    assert np.sqrt(np.mean(errors**2)) < 0.3 * noise


@pytest.mark.parametrize("seed", range(8))
def test_random_rational_functions(seed):
    generator = np.random.default_rng(seed)
    degrees = tuple(generator.integers(0, 4, generator.integers(1, 5)).tolist())
    function = ratio(
        *random_rational(degrees, seed, (float, complex)[seed % 2], [(), (2,)][seed % 3 == 0])
    )
    grid = [generator.permutation(np.linspace(-1, 1, 2 * degree + 5)) for degree in degrees]
    model, _ = jl.fit(sample(function, grid), grid)
    assert model.degrees == degrees
    assert error_on(model, function, grid) < 1e-11


@pytest.mark.parametrize("points", [5, 9, 20])
@pytest.mark.parametrize(
    ("function", "degrees"),
    [(lambda x, y: x * y, (1, 1)), (lambda x, y, z: (x + y * z) / (2 + x * y), (1, 1, 1))],
)
def test_degenerate_fibres_are_cured(function, degrees, points):
    grid = [np.linspace(-1, 1, points)] * len(degrees)
    model, _ = jl.fit(sample(function, grid), grid, weights="decoupled")
    assert model.degrees == degrees
    assert error_on(model, function, grid) < 1e-13


def test_a_function_is_sampled_on_fibres_only():
    grid, seen = [np.linspace(1, 2, 30)] * 4, set()

    def function(a, b, c, d):
        return (a * b + c) / (1 + a * a + d * c)

    def simulator(points):
        seen.update(map(tuple, points))
        return function(*points.T)

    model, report = jl.fit(jl.BlackBox(simulator), grid)
    assert model.degrees == (2, 1, 1, 1)
    assert len(seen) == report.samples < 30**4 / 400
    assert np.isin(list(seen), grid[0]).all()
    assert jl.fit(function, grid).report.samples < 30**4 / 400
    assert jl.fit(rational, SQUARE, tol=1e-6).report.samples < 40**2 / 2


def test_many_weights_go_through_the_compiled_kernels():
    def function(*x):
        return 1 / sum(x)

    model, report = jl.fit(function, bounds=[(1, 2)] * 19, weights="decoupled")
    assert (model.weights.size, report.weights) == (2**19, "decoupled")
    assert relative_error(model, function, random_points([(1, 2)] * 19, 50)) < 1e-11


def test_a_tolerance_buys_a_smaller_model():
    sizes = []
    for tol in (1e-2, 1e-5, 1e-9):
        model, report = jl.fit(sample(smooth, SQUARE), SQUARE, tol=tol)
        assert report.converged
        assert error_on(model, smooth, SQUARE) <= tol
        sizes.append(model.size)
    assert sizes[0] < sizes[1] < sizes[2]


def test_a_missed_tolerance_warns():
    with pytest.warns(jl.FitWarning, match="above `tol`"):
        model, report = jl.fit(sample(smooth, SQUARE), SQUARE, tol=1e-10, max_degrees=3)
    assert report.status is jl.Status.TOLERANCE_NOT_MET
    assert max(model.degrees) <= 3
    assert 0.3 < report.error / error_on(model, smooth, SQUARE) < 10


@pytest.mark.parametrize("weights", ["full", "separable", "tensor-train"])
def test_each_kind_of_weights_on_smooth_data(weights):
    model, report = jl.fit(sample(smooth, SQUARE), SQUARE, weights=weights)
    assert report.weights == weights
    assert error_on(model, smooth, SQUARE) < 1e-10


def test_full_weights_over_more_samples_than_one_batch():
    grid = [np.linspace(-1, 1, 300)] * 2
    model, _ = jl.fit(sample(rational, grid), grid, weights="full")
    assert error_on(model, rational, grid) < 1e-13


@pytest.mark.filterwarnings("ignore::jloewner.FitWarning")
@pytest.mark.parametrize("weights", ["auto", "full", "tensor-train"])
@pytest.mark.parametrize(
    ("function", "lengths"),
    [
        (lambda x, y: np.log(2 + x * x) + y, (4, 9)),
        (lambda x, y: np.tanh(2 * x) + y, (5, 9)),
        (lambda x, y: np.sqrt(1 + np.sin(x) ** 2) * y, (12, 5)),
        (lambda x, y: np.exp(np.tanh(2 * x + 0.6) * y / 2), (4, 4)),
        (lambda x, y: np.sin(np.tanh(4 * x + 0.6) + np.log(2 + y * y)), (3, 12)),
    ],
)
def test_short_axes_are_not_trusted_too_far(function, lengths, weights):
    grid = [np.linspace(-1, 1, length) for length in lengths]
    model, report = jl.fit(sample(function, grid), grid, weights=weights)
    assert error_on(model, function, grid) < 30 * report.error


def test_a_single_spike_is_not_overlooked():
    grid = [np.linspace(-1, 1, 60)] * 3
    values = sample(lambda x, y, z: x + y * z, grid)
    values[17, 31, 44] += 1
    with pytest.warns(jl.FitWarning, match=r"outliers were left out.*\[17, 31, 44\]"):
        model, _ = jl.fit(values, grid)
    assert abs(model(grid[0][17], grid[1][31], grid[2][44]) - (values[17, 31, 44] - 1)) < 1e-13


@pytest.mark.filterwarnings("ignore::jloewner.FitWarning")
@pytest.mark.parametrize("level", [1e-8, 1e-5, 1e-2])
@pytest.mark.parametrize(
    ("function", "degrees"), [(rational, None), (rational, 15), (synthetic, None)]
)
def test_noise_is_averaged_out(level, function, degrees):
    clean = sample(function, SQUARE)
    noise = level * np.abs(clean).max()
    values = clean + noise * np.random.default_rng(1).standard_normal(clean.shape)
    model, report = jl.fit(values, SQUARE, degrees=degrees)
    errors = np.asarray(model.on_grid(FINE)) - sample(function, FINE)
    assert np.sqrt(np.mean(errors**2)) < 0.7 * noise
    assert 0.5 < report.noise / level < 2
    assert degrees is None or model.degrees == (degrees, degrees)
    for axis in range(2):
        poles = np.asarray(jl.poles(model, np.linspace(-1, 1, 41), axis=axis))
        assert not np.any((np.abs(poles.imag) < 1e-3) & (np.abs(poles.real) <= 1))


def test_noise_above_the_tolerance_is_named():
    values = sample(rational, SQUARE) + 1e-4 * np.random.default_rng(0).standard_normal((40, 40))
    with pytest.warns(jl.FitWarning, match="noise"):
        assert jl.fit(values, SQUARE, tol=1e-8).report.status is jl.Status.NOISE_LIMITED


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_true_poles_stay(noise):
    values = sample(lambda x, y: 1 / (x - 0.013) + y, SQUARE)
    model, _ = jl.fit(values + noise * np.random.default_rng(0).standard_normal((40, 40)), SQUARE)
    assert np.abs(np.asarray(jl.poles(model, 0.3)) - 0.013).min() < 1e-12 + noise / 100


@pytest.mark.filterwarnings("ignore::jloewner.FitWarning")
@pytest.mark.parametrize("slope", [6, 10, 25])
def test_a_steep_ramp_gets_no_pole(slope):
    def ramp(x, y):
        return np.clip(slope * x, -1, 1) + x * y

    model, _ = jl.fit(sample(ramp, SQUARE), SQUARE)
    line = np.linspace(-1, 1, 20_001)
    assert np.abs(np.asarray(model(line, 0.3)) - ramp(line, 0.3)).max() < 0.6


def test_bounds_are_refined_until_the_tolerance_is_met():
    def function(x, y):
        return jnp.sin(40 * x) / (2 + y)

    model, report = jl.fit(function, bounds={"x": (-1, 1), "y": (0, 1)}, tol=1e-8)
    assert model.names == ("x", "y")
    assert report.converged
    assert relative_error(model, function, random_points([(-1, 1), (0, 1)])) < 1e-8


@pytest.mark.parametrize("budget", [10, 60, 250])
def test_the_budget_holds(budget):
    box = jl.BlackBox(lambda points: smooth(*points.T))
    with pytest.warns(jl.FitWarning, match="max_samples"):
        model, report = jl.fit(box, bounds=[(-1, 1)] * 2, tol=1e-12, max_samples=budget)
    assert len(box.points) == report.samples <= budget
    assert report.status is jl.Status.BUDGET_SPENT
    assert error_on(model, smooth, SQUARE) < 100 * report.error


@pytest.mark.parametrize("seed", range(3))
def test_a_bump_among_the_samples_taken_is_not_overlooked(seed):
    box = jl.BlackBox(lambda p: 1 + p.mean(1) + np.exp(-300 * ((p - 0.7) ** 2).sum(1)))
    model, report = jl.fit(box, bounds=[(0, 1)] * 3, tol=1e-2, max_samples=20_000, seed=seed)
    missed = np.abs(np.asarray(model(*box.points.T)) - box.values).max() / box.values.max()
    assert box.values.max() > 2.6
    assert 0.99 * missed < report.error < 1e-2


def test_a_black_box_is_never_asked_twice_and_survives_an_interrupt():
    seen, calls = [], []

    def simulator(points):
        calls.append(len(points))
        if len(calls) == 5:
            raise KeyboardInterrupt
        seen.extend(map(tuple, points))
        values, points[:] = smooth(*points.T), np.nan
        return values

    with pytest.raises(KeyboardInterrupt) as interrupt:
        jl.fit(jl.BlackBox(simulator, batch_size=100), bounds=[(-1, 1)] * 2)
    box = interrupt.value.black_box
    assert len(box.values) == len(seen) > 0
    model, report = jl.fit(box, bounds=[(-1, 1)] * 2)
    assert len(seen) == len(set(seen)) == report.samples
    assert max(calls) == 100
    assert error_on(model, smooth, SQUARE) < 1e-11


def test_the_simulator_and_the_caller_keep_their_blas_threads():
    def counts():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    seen = set()

    def simulator(points):
        seen.update(counts())
        return rational(*points.T)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        jl.fit(jl.BlackBox(simulator), bounds=[(0, 1)] * 2)
        with pytest.raises(ValueError, match="NaN"):
            jl.fit(np.full((40, 40), np.nan), SQUARE)
        with ThreadPoolExecutor(3) as pool:
            models = list(
                pool.map(lambda _: jl.fit(sample(smooth, SQUARE), SQUARE).model, range(6))
            )
        assert seen == before == counts()
    assert all(np.array_equal(model.weights, models[0].weights) for model in models)


def test_compilations_are_few_and_not_repeated():
    events = []

    def listener(event, duration, **_):
        events.extend([event] * event.endswith("backend_compile_duration"))

    def compilations(*arguments, **options):
        events.clear()
        jl.fit(*arguments, **options)
        return len(events)

    def scaled(table):
        return lambda x, y: table[0] * smooth(x, y) + table[1] * x**3

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        assert compilations(sample(rational, SQUARE), SQUARE) == 0
        assert compilations(sample(smooth, SQUARE), SQUARE, algorithm="adaptive") == 0
        first, second = jax.device_put(np.array([1.0, 2.0])), jax.device_put(np.array([3.0, 1.0]))
        assert 1 <= compilations(scaled(first), SQUARE, algorithm="adaptive") <= 6
        assert compilations(scaled(second), SQUARE, algorithm="adaptive") == 0
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def test_progress_shows_only_where_wanted(capsys, monkeypatch):
    def output(**options):
        jl.fit(rational, bounds=[(0, 1)] * 2, **options)
        return capsys.readouterr().err

    assert "samples" in output(progress=True)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert output() == ""
    monkeypatch.setattr("jloewner._fit.report._DELAY_SECONDS", 0)
    assert "samples" in output()
    assert output(progress=False) == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: False)
    monkeypatch.setattr("IPython.get_ipython", lambda: None)
    assert output() == ""
    monkeypatch.setattr("IPython.get_ipython", lambda: types.SimpleNamespace(kernel=object()))
    assert "samples" in output()


@pytest.mark.parametrize("rate", [26.0, 30.0, 34.0])
def test_a_high_degree_on_few_even_samples_owns_up_to_its_outer_cells(rate):
    def chirp(x):
        return np.cos(rate * (x - 1.2) ** 2)

    x = np.linspace(0, 1, 100)
    model, report = jl.fit(chirp(x), [x])
    assert relative_error(model, chirp, [np.linspace(0, 1, 5001)]) < 10 * report.error


@pytest.mark.parametrize("size", [1, 1.3, 1.7])
@pytest.mark.parametrize(
    ("function", "most"),
    [
        (lambda x: np.cos(36 * x**2), 32),
        (lambda x: np.sqrt(0.02 + (x - 0.4) ** 2), 30),
        (lambda x: np.exp(x) * np.log(x + 2e-3), 22),
    ],
    ids=["chirp", "cone", "logarithm"],
)
def test_a_long_line_reaches_rounding_with_few_nodes_to_spare(function, most, size):
    x = np.linspace(0, 1, 2000)
    model, _ = jl.fit(size * function(x), [x])
    fine = [np.linspace(0.01, 1, 7001)]
    assert relative_error(model, lambda x: size * function(x), fine) < 5e-13
    assert model.degrees[0] <= most


@pytest.mark.parametrize("kinks", [(0.274, 0.509, 0.437), (0.715, 0.719, 0.389)])
def test_no_spike_hides_beside_a_node_at_a_kink(kinks):
    def function(x):
        return np.exp(np.outer(x, [0.5, -0.4, 0.9])) * np.minimum.outer(x, kinks)

    x = np.linspace(0, 1, 253)
    model, report = jl.fit(function(x), [x])
    assert relative_error(model, function, [np.linspace(0, 1, 15_000)]) < min(
        0.01, 10 * report.error
    )
