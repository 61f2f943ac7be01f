"""`approximate` on scattered rows. Cases share their shapes, and so their compiled programs."""

import functools
import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jloewner as jl

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.random((600, 4))
FRESH = 0.01 + 0.98 * RANDOM.random((3000, 4))
NOISE = RANDOM.standard_normal(len(ROWS))
SIZES = {"train": (4, {"degrees": 6, "rank": 3}), "dense": (2, {"degrees": 6})}


def fitted(kind, values, rows=ROWS):
    variables, size = SIZES[kind]
    return jl.approximate(values, points=rows[:, :variables], **size)


def of(kind, f, rows=ROWS):
    return f(rows[:, : SIZES[kind][0]])


def error_of(kind, model, f, rows=FRESH):
    expected = of(kind, f, rows)
    actual = of(kind, lambda x: np.asarray(model(*x.T)), rows)
    return np.abs(actual - expected).max() / np.abs(expected).max()


def wave(x):
    return np.cos(x.sum(axis=1))


@pytest.mark.parametrize(
    ("kind", "f", "most"),
    [
        ("train", lambda x: (x - 0.5).sum(axis=1), 1e-13),
        ("train", lambda x: (x - 0.5).prod(axis=1), 1e-13),
        ("train", lambda x: ((x[:, :-1] - 0.5) * x[:, 1:] ** 2).sum(axis=1), 1e-13),
        ("train", lambda x: np.full(len(x), 3.0), 1e-13),
        ("train", lambda x: 1e200 * wave(x), 1e-6),
        ("dense", lambda x: 1 / (1 + x.sum(axis=1)), 1e-13),
        ("dense", lambda x: 1 / (0.02 + ((x - 0.4) ** 2).sum(axis=1)), 1e-13),
        ("dense", lambda x: np.tanh(3 * (x[:, 0] - x[:, 1])), 1e-6),
    ],
)
def test_a_surplus_size_does_no_harm_and_the_report_is_honest(kind, f, most):
    model, report = fitted(kind, of(kind, f))
    error = error_of(kind, model, f)
    assert isinstance(model, jl.TensorTrainModel if kind == "train" else jl.DenseModel)
    assert report.converged and error < most
    # The report covers the margin too.
    beyond = (3 * FRESH - 1).clip(-0.09, 1.09)
    assert error / 2 < report.error < 100 * error_of(kind, model, f, beyond)
    rms = of(kind, lambda x: np.asarray(model(*x.T)) / f(x).max() - f(x) / f(x).max(), FRESH).std()
    assert rms / 5 < report.rms < max(5 * rms, 1e-14)


@pytest.mark.parametrize("kind", SIZES)
def test_noise_is_averaged_out(kind):
    model, report = fitted(kind, of(kind, wave) + 1e-3 * NOISE)
    assert error_of(kind, model, wave) < report.error < 0.05
    misses = of(kind, lambda x: np.asarray(model(*x.T)) - wave(x), FRESH)
    assert misses.std() < 5e-4


@pytest.mark.parametrize("f", [lambda x: 1.0 * (x[:, 0] > x[:, 1]), lambda x: abs(x[:, 0] - 0.4)])
def test_rough_data_do_no_worse_than_a_polynomial(f):
    def terms(x):
        return np.polynomial.legendre.legvander2d(*(2 * x[:, :2].T - 1), (6, 6))

    coefficients = np.linalg.lstsq(terms(ROWS), f(ROWS))[0]
    model, report = fitted("dense", f(ROWS))
    misses = np.asarray(model(*FRESH[:, :2].T)) - f(FRESH)
    assert misses.std() < 1.1 * (terms(FRESH) @ coefficients - f(FRESH)).std()
    assert report.status == jl.Status.INACCURATE


@pytest.mark.parametrize("kind", SIZES)
def test_rows_that_are_not_finite_are_left_out_of_the_fit_and_the_box(kind):
    rows, values = ROWS.copy(), of(kind, wave)
    values[ROWS[:, 0] > 0.8] = np.nan
    rows[:2], values[:2] = 50, np.inf
    rows[2, 1], rows[3, 0], values[2:4] = np.nan, -np.inf, 1e9
    model, report = fitted(kind, values, rows)
    kept = rows[4:][np.isfinite(values[4:])]
    assert report.converged and error_of(kind, model, wave, kept) < 1e-6
    assert model.bounds[0] == (kept[:, 0].min(), kept[:, 0].max())
    others = [0.5] * (len(model.names) - 1)
    assert np.isfinite(model(0.86, *others)) and np.isnan(model(0.9, *others))


@pytest.mark.parametrize("kind", SIZES)
@pytest.mark.parametrize("remaining", [0, 1])
def test_too_few_rows_remain(kind, remaining):
    values = np.where(np.arange(len(ROWS)) < remaining, 1.0, np.nan)
    model, report = fitted(kind, values)
    assert report.status == jl.Status.NOT_FINITE
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))


def with_second_column(column, rows=ROWS):
    return np.column_stack([rows[:, 0], np.broadcast_to(column, len(rows)), rows[:, 2:]])


@pytest.mark.parametrize("kind", SIZES)
@pytest.mark.parametrize(
    "rows",
    [
        np.tile(ROWS[:8], (75, 1)),
        with_second_column(ROWS[:, 0]),
        with_second_column(ROWS[:, 0] ** 2),
        with_second_column(ROWS[:, 1].round()),
    ],
    ids=["repeats", "plane", "quadric", "two levels"],
)
def test_rows_that_leave_the_model_open_are_no_success(kind, rows):
    model, report = fitted(kind, of(kind, wave, rows), rows)
    assert report.status == jl.Status.INACCURATE
    assert np.isfinite(model(*of(kind, lambda x: x.mean(axis=0), rows)))


@pytest.mark.parametrize("kind", SIZES)
def test_a_constant_column(kind):
    rows = with_second_column(0.3)
    model, report = fitted(kind, of(kind, wave, rows), rows)
    assert report.converged
    assert error_of(kind, model, wave, with_second_column(0.3, FRESH)) < 1e-6


@pytest.mark.parametrize("kind", SIZES)
def test_the_model_is_an_ordinary_one(kind, tmp_path):
    model, _ = fitted(kind, of(kind, lambda x: x.prod(axis=1)))
    assert_allclose(jl.moments(model).mean, np.prod(np.mean(model.bounds, axis=1)), rtol=1e-9)
    jl.save(tmp_path / "model.npz", model)
    point = [1.05] * len(model.names)
    assert_allclose(jl.load(tmp_path / "model.npz")(*point), np.prod(point), rtol=1e-9)


def test_resonances_at_scattered_frequencies_over_decades():
    def response(s):
        return 1e-3 / (s**2 + 2e-3 * s + 1e-3) + 400 / (s**2 + s + 400)

    s, fresh = 1j * 10 ** (4 * ROWS[:150, 0] - 2), 1j * np.geomspace(0.02, 50, 999)
    model, report = jl.approximate(
        response(s), points={"s": s}, degrees=6, conjugate=True, relative_to="value"
    )
    assert report.converged and model.conjugate and model.names == ("s",)
    assert_allclose(model(-fresh), response(-fresh), rtol=1e-9)
    poles = np.asarray(jl.poles(model))
    for pole in [*np.roots([1, 2e-3, 1e-3]), *np.roots([1, 1, 400])]:
        assert np.nanmin(np.abs(poles - pole)) < 1e-8


def test_a_complex_train_of_a_dict_in_float32():
    def outputs(a, b, c):
        return {"wave": np.exp(1j * (a + b)) * c, "pair": 1e6 * np.stack([a + c, b * c], axis=-1)}

    with jax.enable_x64(False):
        frame = pd.DataFrame(ROWS[:, :3], columns=["a", "b", "c"])
        model, report = jl.approximate(
            outputs(*ROWS[:, :3].T), points=frame, degrees=(5, 5, 1), rank=5, seed=1
        )
        actual = model(*FRESH[:, :3].T)
    expected = outputs(*FRESH[:, :3].T)
    assert report.converged and model.degrees == (5, 5, 1) and model.dtype == np.complex64
    assert_allclose(actual["wave"], expected["wave"], atol=1e-4)
    assert_allclose(actual["pair"], expected["pair"], atol=1e6 * 1e-4)


def test_sizes_weigh_the_rows():
    sizes = np.where(np.arange(len(ROWS)) % 2, 1, 1e6)
    values = wave(ROWS[:, :1]) + 1e-7 * sizes * NOISE
    model, _ = jl.approximate(values, points=ROWS[:, 0], degrees=4, relative_to=sizes)
    assert_allclose(model(FRESH[:, 0]), np.cos(FRESH[:, 0]), atol=1e-6)


def predicted(rank, values, rows):
    model, _ = jl.approximate(values, points=rows, degrees=3, rank=rank)
    return model(0.3, 0.6)


@pytest.mark.parametrize("rank", [None, 3])
def test_derivatives_of_a_batch_agree_with_finite_differences(rank):
    rows = np.stack([ROWS[:200, :2], ROWS[:200, 2:]])
    values = np.cos(rows.sum(axis=2)) + 1e-3 * NOISE[:200]
    values[0, ::7] = np.nan
    rows[1, 5] = np.nan
    change = NOISE[200:].reshape(values.shape)

    both = jax.jit(jax.vmap(jax.value_and_grad(functools.partial(predicted, rank))))
    at_values, slopes = both(values, rows)
    step = 1e-7
    differences = both(values + step * change, rows)[0] - both(values - step * change, rows)[0]
    assert_allclose(at_values, np.cos(0.9), atol=1e-3)
    assert_allclose((slopes * change).sum(axis=1), differences / (2 * step), rtol=1e-5)
    assert not slopes[0, ::7].any() and slopes[1, 5] == 0


@pytest.mark.parametrize("rank", [None, 2])
def test_a_batch_uses_only_what_cuda_batches(rank):
    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(jax.grad(functools.partial(predicted, rank))))
        arguments = np.ones((3, 50), "f4"), np.ones((3, 50, 2), "f4")
        text = jax.export.export(batch, platforms=["cuda"])(*arguments).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert all(re.match("cusolver_(geqrf|potrf)", call) for call in calls), calls
    assert "f64" not in text and "callback" not in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": "separable"}, "needs fibres"),
        ({"weights": "full", "rank": 2}, "With `rank`, `weights`"),
        ({"degrees": 60}, "too large.*pass a `rank`"),
        ({"points": np.ones((600, 40)), "degrees": 0}, "Without `rank`"),
        ({"points": ROWS.T}, "transposed"),
        ({"conjugate": True}, "complex first variable"),
        ({"relative_to": np.ones(3)}, "`relative_to` has shape"),
        ({"bounds": [(0, 1)] * 4}, "only one of"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jl.approximate(wave(ROWS), **{"points": ROWS, "degrees": 2} | arguments)
