"""`fit` and JAX's settings: precision, the device, compiled steps and meshes."""

import collections
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import random_points, relative_error, sample

import jloewner as jl
from jloewner._kernels import placement
from jloewner._kernels.placement import enable_x64
from jloewner._kernels.pivots import interpolating_rows, leading_rows
from jloewner._kernels.rounding import add_trains, roundings
from jloewner._kernels.train import expand_train
from jloewner._models import trial, trial_train
from jloewner._models.trial_train import trial_values
from jloewner._samples import compiled, traced
from jloewner._data.compiled import CompiledFunction
from jloewner._data.crossings import Slabs
from jloewner._data.oracle import BudgetSpentError, Oracle
from jloewner._data.records import Rows
from jloewner._weights import least_squares, tensor_train
from jloewner._weights.slabs import RationalLevel
from jloewner._weights.value_slabs import ValueLevel

pytestmark = pytest.mark.standard_promotion


def with_random_numbers(x):
    return jnp.sum(jax.random.normal(jax.random.key(0), (3,)) * jnp.stack([1 + 0 * x, x, x * x]))


def with_a_loop(x):
    return jax.lax.fori_loop(0, 3, lambda _, carry: carry * x + 1, jnp.float32(0))


def with_a_convolution(x):
    signal = (x + jnp.arange(4.0)).reshape(1, 1, 4)
    return jax.lax.conv(signal, np.ones((1, 1, 2), "f4"), (1,), "VALID").ravel()


def with_the_precision(x):
    return x + jnp.log2(jnp.finfo(x.dtype).eps)


@pytest.mark.parametrize(
    "function", [with_random_numbers, with_a_loop, with_a_convolution, with_the_precision]
)
def test_the_function_fitted_is_the_one_that_the_user_calls(function):
    with enable_x64(False):
        model, _ = jl.fit(function, bounds=(0, 1))
        x = jnp.linspace(0, 1, 50)
        np.testing.assert_allclose(model(x), jax.vmap(function)(x), atol=2e-5)


def test_single_precision_takes_no_more_samples():
    def function(*x):
        return 1 / (1 + sum(value * value for value in x))

    double = jl.fit(function, bounds=[(0, 1)] * 25).report
    with enable_x64(False):
        model, report = jl.fit(function, bounds=[(0, 1)] * 25)
        assert relative_error(model, function, random_points([(0, 1)] * 25)) < 1e-5
    assert report.samples < 3 * double.samples


def test_a_tpu_is_not_credited_with_double_precision(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(ValueError, match=r"float32 cannot resolve\. Fit on a CPU or GPU"):
        jl.fit(lambda x: jnp.sin(x - 1e7), bounds=[(1e7, 1e7 + 1)])
    model, report = jl.fit(jnp.exp, bounds=(0, 1))
    assert model.dtype == np.float32
    assert report.error > relative_error(model, np.exp, random_points([(0, 1)])) / 10 > 1e-9


@pytest.mark.parametrize("chosen_by", ["default", "input"])
def test_the_model_is_on_the_chosen_device(chosen_by):
    x, device = np.linspace(0, 1, 9), jax.devices()[2]
    if chosen_by == "input":
        model, _ = jl.fit(jax.device_put(1 / (1 + x), device), [x])
    else:
        with jax.default_device(device):
            model, _ = jl.fit(lambda x: 1 / (1 + x), [x])
    assert {each for leaf in jax.tree.leaves(model) for each in leaf.devices()} == {device}


def resonance(s, p):
    return (2 + p) ** 2 / (s * s + 0.1 * (2 + p) * s + (2 + p) ** 2)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("on_mesh", [False, True])
def test_the_compiled_factor_is_that_of_the_loewner_matrix(x64, on_mesh):
    nodes = [1j * np.array([0.5, 1.5, 4.0]), np.array([0.0, 0.3, 0.6, 0.8, 1.0])]
    s, p = 5j * np.random.default_rng(0).random(101), np.random.default_rng(1).random(101)
    values = sample(resonance, nodes)[..., None]
    cauchy = 1 / ((s[:, None] - nodes[0])[:, :, None] * (p[:, None] - nodes[1])[:, None])
    cauchy /= np.abs(cauchy).max(axis=(1, 2), keepdims=True)
    matrix = ((resonance(s, p)[:, None, None] - values[..., 0]) * cauchy).reshape(101, -1)
    mesh = jax.sharding.Mesh(jax.devices()[:3], ("devices",)) if on_mesh else None
    batches = [(Rows([s, p], resonance(s, p)[:, None]), np.ones(101))]
    with enable_x64(x64):
        factor = least_squares.loewner_factor(batches, nodes, values, True, mesh)
    expected = matrix.conj().T @ matrix
    rounding = (1e-13 if x64 else 1e-5) * np.abs(expected).max()
    np.testing.assert_allclose(factor.conj().T @ factor, expected, atol=rounding)


def ridge(*x):
    return jnp.sqrt(1 + sum(x))


@pytest.mark.parametrize(("outputs", "has_basis"), [(1, True), (2, True), (2, False)])
def test_a_compiled_level_finds_the_span_of_its_slabs(outputs, has_basis):
    generator = np.random.default_rng(0)
    states, basis = generator.standard_normal((9, 5)), generator.standard_normal((7, 6))
    span = np.kron(states, basis) @ generator.standard_normal((30, 4))
    basis = basis if has_basis else None
    slabs = span @ generator.standard_normal((11, 4, outputs))
    for repeats in (1, 2**31):
        level = ValueLevel(states, basis, repeats)
        found, fits = level.least_span(slabs, 1e-12, 8)
        assert (found.shape[1], fits) == (4, True)
        assert np.linalg.matrix_rank(np.hstack([span, level.states(level.core(found))]), 1e-9) == 4
        assert not level.least_span(slabs, 1e-12, 3)[1]


@pytest.mark.parametrize(("outputs", "dtype"), [(1, float), (10, complex)])
def test_a_compiled_rational_level_finds_each_slabs_fraction(outputs, dtype):
    generator = np.random.default_rng(0)
    states, basis = generator.standard_normal((9, 5)), generator.standard_normal((5, 2))
    coefficients = generator.standard_normal((10, 1 + outputs, 2)).view(dtype)[..., 0]
    sums = np.kron(states, basis) @ coefficients
    for repeats in (1, 2**31):
        level = RationalLevel(states, basis, repeats)
        found = level.core(level.solution((sums[:, 1:] / sums[:, :1])[None]))
        np.testing.assert_allclose(found / found[0, 0], coefficients / coefficients[0, 0], 1e-9)


@pytest.mark.parametrize("dtype", [float, complex])
def test_compiled_pivots_are_those_of_lapack(dtype):
    generator = np.random.default_rng(0)
    matrix = generator.standard_normal((50, 7, 2)).view(dtype)[..., 0]
    assert leading_rows(matrix, 17, 2**31).tolist() == leading_rows(matrix, 17, 1).tolist()
    with enable_x64(False):
        assert leading_rows(matrix, 17, 2**31).tolist() == leading_rows(matrix, 17, 1).tolist()
    assert sorted(leading_rows(np.zeros((5, 3), dtype), 9, 2**31)) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("dtype", [float, complex])
def test_interpolating_rows_are_where_the_earlier_columns_predict_worst(dtype):
    matrix = np.random.default_rng(0).standard_normal((50, 7, 2)).view(dtype)[..., 0]
    rows = interpolating_rows(matrix * np.geomspace(1, 1e-12, 7))
    for at, column in enumerate(matrix.T):
        known = rows[:at]
        miss = column - matrix[:, :at] @ np.linalg.solve(matrix[known, :at], column[known])
        assert rows[at] == (np.abs(miss.real) + np.abs(miss.imag)).argmax()
    assert sorted(interpolating_rows(np.zeros((3, 5), dtype))) == [0, 1, 2]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("work", [1, 2**31])
def test_rounding_finds_the_ranks_of_the_full_tensor(monkeypatch, work, dtype):
    monkeypatch.setattr(placement, "WORK", work)
    generator, shapes = np.random.default_rng(0), [(1, 3, 5), (5, 5, 3), (3, 7, 3), (3, 2, 2)]
    cores = [generator.standard_normal((*shape, 2)).view(dtype)[..., 0] for shape in shapes]
    rounded = roundings(add_trains(cores, cores))(1e-12)
    assert [core.shape[2] for core in rounded] == [3, 3, 3, 2]
    np.testing.assert_allclose(expand_train(rounded), 2 * expand_train(cores), atol=1e-10)


@pytest.mark.parametrize("unit", [1, 1j])
def test_a_padded_train_has_the_values_of_its_formula(unit):
    generator, counts, ranks = np.random.default_rng(0), (5, 3, 19), (1, 18, 7, 2)
    nodes = [np.linspace(0, 1, k) * u for k, u in zip(counts, (unit, 1, 1), strict=True)]
    above = [generator.random(shape) for shape in zip(ranks, counts, ranks[1:], strict=False)]
    below = [(-1.0) ** np.arange(k).reshape(1, k, 1) for k in counts]
    points = [generator.random(4700) * u for u in (unit, 1, 1)]
    cauchy = [1 / (x[:, None] - own) for x, own in zip(points, nodes, strict=True)]

    def formula(above):
        top, bottom = (
            np.einsum("zia,ajb,bkc,mi,mj,mk->mc", *cores, *cauchy, optimize=True)
            for cores in (above, below)
        )
        return top / bottom

    model = trial.train(nodes, below, above)
    np.testing.assert_allclose(trial_values(model, points), formula(above), rtol=1e-10)
    cut = formula([above[0][..., :4], above[1][:4, :, :2], above[2][:2]])
    kept = np.array([[4, 2, 2], [1, 1, 1]])
    for found in (trial_values(model, points, kept), trial.cut_values(model, kept, points)):
        np.testing.assert_allclose(found, cut, rtol=1e-10)
    # It is judged in the precision in which it would be returned.
    single = trial.rounded(model, np.dtype("f4"))
    found, expected = trial_values(single, points), formula(above)
    assert found.dtype == single.dtype
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_a_fibre_is_sampled_once_and_within_the_budget():
    oracle = Oracle(
        CompiledFunction(lambda x, y, z: x + 10 * y + 100 * z, [np.dtype(float)] * 3, True), 11
    )

    def values(heads, tails):
        slabs = Slabs(np.array(heads)[:, None], np.array([1.0, 2, 3]), np.array(tails)[:, None])
        return oracle.fibres(oracle.along(slabs), 3, None).reshape(len(tails), len(heads), 3)

    assert values([4.0], [5.0, 7.0, 5.0])[:, 0, 0].tolist() == [514, 714, 514]
    assert oracle.count == 6
    assert values([8.0, 4.0], [7.0]).tolist() == [[[718, 728, 738], [714, 724, 734]]]
    points, kept = oracle.taken()
    assert (points @ [1, 10, 100]).tolist() == oracle.values(kept).tolist()
    with pytest.raises(BudgetSpentError):
        values([8.0, 4.0], [5.0, 7.0])
    assert values([4.0], [5.0]).tolist() == [[[514, 524, 534]]]
    assert oracle.count == len(points) == 9


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("at", "length", "unit"), [(0, 8, 1j), (1, 13, 1), (2, 700, 1j)])
def test_fibres_written_out_on_the_device_have_the_functions_values(x64, at, length, unit):
    generator, units = np.random.default_rng(0), np.array([unit, 1, 1])
    # Three whole batches, and a rest that is too small for the device.
    counts = [(1, 6312), (37, 105), (72, 1)][at]
    heads = generator.random((counts[0], at)) * units[:at]
    tails = generator.random((counts[1], 2 - at))
    anchors = np.array([[*head, 0 * unit, *tail] for tail in tails for head in heads])
    places = generator.random(length) * units[at]
    dtypes = [np.result_type("f8" if x64 else "f4", each) for each in (unit, 1, 1)]
    source = CompiledFunction(lambda x, y, z: jnp.stack([x + 2 * y, y * z]), dtypes, x64)
    oracle = Oracle(source, None)
    oracle(anchors[:1])
    with mock.patch.object(compiled, "on_fibres", wraps=traced.on_fibres) as on_fibres:
        starts = oracle.along(Slabs(heads, places, tails))
    assert on_fibres.call_count == 3

    def formula(x, y, z):
        return np.column_stack([x + 2 * y, y * z])

    points = np.repeat(anchors, length, axis=0)
    points[:, at] = np.tile(places, len(anchors))
    expected = formula(*points.T)
    np.testing.assert_allclose(oracle.fibres(starts, length, None), expected, rtol=1e-14)
    np.testing.assert_allclose(oracle.fibres(starts, length, [1]), expected[:, 1:], rtol=1e-14)
    # Those kept for review are thinned, and still reach every place of a fibre.
    kept, kept_rows = oracle.taken(since := 2 * source.batch_size)
    assert len(set(kept[:, at])) == length < len(kept) < source.batch_size < len(points) - since
    np.testing.assert_allclose(oracle.values(kept_rows), formula(*kept.T), rtol=1e-14)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_fibres_lower_without_float64(platform):
    with enable_x64(False):
        function = traced.TracedFunction(ridge, [np.dtype("f4")] * 3)
        sampled = jax.jit(lambda table: traced.on_fibres(function, table, 1, 8, 64))
        text = jax.export.export(sampled, platforms=[platform])(np.ones((4, 8), "f4")).mlir_module()
    assert "sqrt" in text and "f64" not in text


def test_a_large_train_repeats_no_call_that_the_user_could_see(monkeypatch):
    monkeypatch.setattr(tensor_train, "_LEAST_BULK", 1)
    seen = []

    def record(point):
        seen.extend(map(tuple, point.reshape(-1, 4).tolist()))
        return np.sqrt(1 + point.sum(axis=-1))

    box = jl.BlackBox(record)
    _, report = jl.fit(box, bounds=[(0, 1)] * 4, tol=1e-5, weights="tensor-train")
    assert len(set(seen)) == len(seen) == report.samples


def test_fibres_in_bulk_fill_their_gaps(monkeypatch):
    monkeypatch.setattr(tensor_train, "_LEAST_BULK", 1)

    def failing(*x):
        return jnp.where(sum(x) == 0, jnp.nan, ridge(*x))

    with pytest.warns(jl.FitWarning, match="left out"):
        model, _ = jl.fit(failing, bounds=[(0, 1)] * 4, tol=1e-5, weights="tensor-train")
    assert relative_error(model, ridge, random_points([(0, 1)] * 4)) < 1e-5


def test_the_heavy_steps_lower_without_float64(monkeypatch):
    texts, original = collections.defaultdict(dict), placement.compiled

    def recording(step, static=()):
        def call(*operands, **settings):
            signature = str((jax.tree.map(jax.typeof, operands), settings))
            if signature not in (known := texts[step.__name__]):
                plain = jax.jit(functools.partial(step, **settings))
                exported = jax.export.export(plain, platforms=["cuda", "tpu"])(*operands)
                known[signature] = exported.mlir_module()
            return original(step, static)(*operands, **settings)

        return call

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    for module in (placement, trial_train):
        monkeypatch.setattr(module, "compiled", recording)
    monkeypatch.setattr(placement, "CHUNK_NUMBERS", 1000)
    monkeypatch.setattr(placement, "WORK", 1000)
    monkeypatch.setattr(trial_train, "_LEAST_SIDE", 2)
    grid = [1j * np.linspace(0.1, 5, 120), np.linspace(0, 1, 80)]
    with enable_x64(False):
        model, _ = jl.fit(jnp.asarray(sample(resonance, grid)), grid, weights="full")
        assert relative_error(model, resonance, [grid[0][3:] - 0.01j, 0.37]) < 1e-3
        train, _ = jl.fit(ridge, bounds=[(0, 1)] * 4, tol=1e-3, weights="tensor-train")
        assert relative_error(train, ridge, random_points([(0, 1)] * 4)) < 1e-3
        train, _ = jl.fit(lambda *x: 1 / (1 + sum(x)), bounds=[(0, 1)] * 4, weights="tensor-train")
        assert train(0.1, 0.2, 0.3, 0.4) == pytest.approx(0.5, rel=1e-4)
    assert {"slab_sizes", "slab_misses", "gathered", "_absorbed"} <= set(texts)
    assert {"_least_rank", "_solutions", "_pivot_order", "_through", "_factored"} <= set(texts)
    assert not any("f64" in text for known in texts.values() for text in known.values())


@pytest.mark.parametrize("weights", ["separable", "full"])
def test_weights_in_parts_equal_those_of_one_device(weights):
    right, left = [[0, 0.5, 1], [0, 0.4, 0.7, 1], [0, 1]], [[0.2, 0.8], [0.1, 0.5, 0.9], [0.3]]
    mesh = jax.make_mesh((4,), ("devices",))

    @functools.partial(jax.jit, static_argnums=1)
    def value(rate, mesh):
        def function(x, y, z):
            return jnp.stack([jnp.exp(rate * x * y + z), 100 * jnp.cos(x + y * z)])

        return jl.interpolate(function, right, left, weights, mesh=mesh).model(0.3, 0.2, 0.6)[0]

    assert "manual_computation" in jax.jit(lambda rate: value(rate, mesh)).lower(0.5).as_text()
    np.testing.assert_allclose(value(0.5, mesh), value(0.5, None), rtol=1e-9)
    np.testing.assert_allclose(jax.grad(value)(0.5, mesh), jax.grad(value)(0.5, None), rtol=1e-6)


def test_a_long_function_compiles_and_keeps_to_its_budget():
    weights = np.random.default_rng(0).random(700)
    count = 300
    with pytest.warns(jl.FitWarning):
        _, report = jl.fit(
            lambda *x: 1 / (1 + sum(w * v * v for w, v in zip(weights, x, strict=True))),
            [[0.0, 0.5, 1.0]] * len(weights),
            max_samples=count,
        )
    assert 0 < report.samples <= count
