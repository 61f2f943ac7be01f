"""The fit that JAX can trace."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import AAA

import jloewner as jl

pytestmark = pytest.mark.standard_promotion
X, Y = np.linspace(0, 1, 41), np.linspace(1, 2, 33)
S = 1j * np.geomspace(0.1, 10, 120)


def oscillator(s, damping=0.1):
    return 1 / (s**2 + damping * s + 1) + 0.5 / (s + 2)


def gap(model, f, bounds, count=300):
    points = np.random.default_rng(5).uniform(*np.transpose(bounds), (count, len(bounds))).T
    expected = jax.vmap(f)(*points)
    return float(np.abs(model(*points) - expected).max() / np.abs(expected).max())


def test_one_variable_is_as_accurate_as_scipys_aaa():
    x, fine = np.linspace(-1, 1, 200), np.linspace(-1, 1, 1999)
    model, report = jl.approximate(np.tanh(8 * x), [x], degrees=8)
    with pytest.warns(RuntimeWarning):
        peer = AAA(x, np.tanh(8 * x), max_terms=9)
    error = np.abs(model(fine) - np.tanh(8 * fine)).max()
    assert error < 1.5 * np.abs(peer(fine) - np.tanh(8 * fine)).max()
    assert report.converged and error / 2 < report.error < 30 * error


def test_a_thousand_responses_under_jit_and_vmap():
    dampings = jnp.linspace(0.02, 1, 1000)
    fitted = jax.vmap(lambda c: jl.approximate(oscillator(S, c), [S], degrees=6, conjugate=True))
    models, reports = jax.jit(fitted)(dampings)
    assert reports.converged.all() and reports.error.shape == (1000,)
    actual = jax.vmap(lambda model: model(0.3 + 0.95j))(models)
    np.testing.assert_allclose(actual, oscillator(0.3 + 0.95j, dampings), rtol=1e-9)


def test_the_program_has_no_host_callback():
    def fitted(a):
        return jl.approximate(lambda *x: a / (4 + sum(x)), bounds=[(0, 1)] * 4, degrees=4, rank=2)

    assert "callback" not in str(jax.make_jaxpr(fitted)(1.0))


@pytest.mark.parametrize("weights", ["separable", "full"])
def test_gradient_through_a_grid_of_two_variables(weights):
    def f(x, y, a):
        return jnp.exp(-a * x) / (a + x + y)

    def predicted(a):
        values = f(X[:, None], Y, a)
        return jl.approximate(values, [X, Y], degrees=9, weights=weights).model(0.337, 1.61)

    actual = jax.jit(jax.grad(predicted))(0.7)
    np.testing.assert_allclose(actual, jax.grad(f, 2)(0.337, 1.61, 0.7), rtol=1e-6)


def test_gradient_through_a_train_of_thirty_variables():
    slopes, point = np.linspace(0.5, 1.5, 30) / 15, np.linspace(0.1, 0.9, 30)

    def f(a, *x):
        total = jnp.stack(x) @ slopes
        return jnp.sin(a * total) + 1 / (2 + a * total)

    def predicted(a):
        fitted = jl.approximate(lambda *x: f(a, *x), bounds=[(0, 1)] * 30, degrees=6, rank=8)
        return fitted.model(*point), fitted.report

    (value, report), slope = jax.jit(jax.value_and_grad(predicted, has_aux=True))(1.3)
    assert report.converged and report.weights == "tensor-train"
    np.testing.assert_allclose(value, f(1.3, *point), rtol=1e-7)
    np.testing.assert_allclose(slope, jax.grad(f)(1.3, *point), rtol=1e-5)


def test_scan_with_bounds_that_are_traced():
    def step(total, high):
        model, _ = jl.approximate(jnp.exp, bounds=[(0.0, high)], degrees=7)
        return total + model(high / 3), None

    highs = jnp.array([1.0, 2.0, 3.0])
    np.testing.assert_allclose(jax.lax.scan(step, 0.0, highs)[0], np.exp(highs / 3).sum(), 1e-10)


def test_gradient_in_a_parameter_that_is_also_a_bound():
    def predicted(k):
        return jl.approximate(lambda x: 1 / (x + k), bounds=[(0, k)], degrees=1).model(k / 2)

    np.testing.assert_allclose(jax.grad(predicted)(1.1), -1 / (1.5 * 1.1**2), rtol=1e-9)


@pytest.mark.parametrize("conjugate", [False, True])
def test_surplus_nodes_add_no_pole_and_no_state(conjugate):
    model, report = jl.approximate(oscillator(S), [S], degrees=11, conjugate=conjugate)
    assert model.degrees == (11,) and report.error < 1e-11
    np.testing.assert_allclose(model(model.nodes[0]), oscillator(model.nodes[0]), rtol=1e-9)
    for poles in (jl.poles(model), jax.jit(jl.poles)(model)):
        poles = np.asarray(poles)[np.isfinite(poles)]
        expected = np.append(np.roots([1, 0.1, 1]), -2)
        assert len(poles) == 3 and np.abs(poles[:, None] - expected).min(axis=0).max() < 1e-8
    convert = functools.partial(jl.state_space, standard=True)
    for system in (convert(model), jax.jit(convert)(model)):
        a, b, c, d = map(np.asarray, (system.A, system.B, system.C, system.D))
        actual = c @ np.linalg.solve(0.7j * np.eye(len(a)) - a, b) + d
        np.testing.assert_allclose(actual.item(), oscillator(0.7j), rtol=1e-8)
        assert np.linalg.eigvals(a).real.max() < 0
    assert len(convert(model).A) == 3


def test_surplus_ranks_and_degrees_do_no_harm_and_survive_a_file(tmp_path):
    def f(x, y, z):
        return jnp.array([[x * y / (2 + z), 1.0], [z, 1j * x]])

    model, report = jl.approximate(f, bounds=[(0, 1)] * 3, degrees=[5, 4, 6], rank=7)
    assert model.output_shape == (2, 2) and report.error < 1e-11
    jl.save(tmp_path / "model.npz", model)
    for each in (model, jl.load(tmp_path / "model.npz"), model.to_dense()):
        assert gap(each, f, [(0, 1)] * 3) < 1e-11
    assert np.isfinite(model(*(nodes[-1] for nodes in model.nodes))).all()


def test_full_weights_find_poles_that_move():
    def f(s, p):
        return 1 / (s**2 + 0.1 * s + p)

    values = f(S[:, None], Y)
    model, report = jl.approximate(values, [S, Y], degrees=5, weights="full", conjugate=True)
    assert report.error < 1e-9 and model.conjugate
    poles = np.asarray(jl.poles(model, 1.37))
    np.testing.assert_allclose(np.abs(poles[np.isfinite(poles)]), [1.37**0.5] * 2, rtol=1e-8)


def test_float32_stays_float32():
    x, y = X.astype(np.float32), Y.astype(np.float32)
    with jax.enable_x64(False):
        model, report = jl.approximate(np.log(x[:, None] + y), [x, y], degrees=8)
    assert model.dtype == np.float32 and report.error < 1e-4
    assert gap(model, lambda x, y: jnp.log(x + y), [(0, 1), (1, 2)]) < 2e-5


def test_order_and_repeats_of_the_points_do_not_matter():
    x = np.random.default_rng(0).permutation(np.append(X, X[:5]))
    model, report = jl.approximate({"gain": np.cos(3 * x)}, {"t": x}, degrees=10)
    assert report.error < 1e-10
    np.testing.assert_allclose(model(t=0.123)["gain"], np.cos(0.369), rtol=1e-11)


def test_relative_to_weights_the_small_samples():
    x = np.linspace(0, 12, 200)
    plain, relative = (
        jl.approximate(np.exp(-x), [x], degrees=5, relative_to=sizes).model
        for sizes in ("peak", "value")
    )
    given = jl.approximate(np.exp(-x), [x], degrees=5, relative_to=np.exp(-x)).model
    worst = [np.abs(model(x) * np.exp(x) - 1).max() for model in (plain, relative, given)]
    assert max(worst[1:]) < worst[0] / 5


def test_status_shows_missing_samples_and_a_poor_fit():
    rows = np.stack([np.exp(X), np.where(np.arange(41) == 7, np.nan, np.exp(X)), np.sin(90 * X)])
    models, reports = jax.vmap(lambda row: jl.approximate(row, [X], degrees=5))(rows)
    status = jl.Status
    assert reports.status.tolist() == [status.SUCCESS, status.NOT_FINITE, status.INACCURATE]
    np.testing.assert_allclose(jax.vmap(lambda model: model(X[7]))(models)[1], np.exp(X[7]), 1e-9)


def test_no_node_of_a_train_lies_on_a_missing_sample():
    def f(x, y, z):
        return jnp.log(1 + x + y * z)

    x = np.linspace(0, 1, 20)
    values = np.tile(f(*np.ix_(x, x, x)), (12, 1, 1, 1))
    for each, place in zip(values, np.random.default_rng(0).choice(20, (12, 3)), strict=True):
        each[*place] = each[0, 0, place[0]] = np.nan
    fitted = jax.vmap(lambda each: jl.approximate(each, [x] * 3, degrees=6, rank=6).model)
    actual = jax.vmap(lambda model: model.on_grid([x] * 3))(fitted(values))
    assert np.abs(actual - f(*np.ix_(x, x, x))).max() < 1e-5


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_constant_has_a_finite_gradient(level):
    def predicted(a):
        return jl.approximate(a + 0 * X[:, None] * Y, [X, Y], degrees=3).model(0.3, 1.4)

    assert jax.value_and_grad(predicted)(level) == pytest.approx((level, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": [X[:-1], Y]}, "`grid`"),
        ({"degrees": [3]}, "`degrees` has 1 entries"),
        ({"degrees": -1}, "`degrees`"),
        ({"degrees": None}, "`degrees`"),
        ({"rank": 0}, "`rank`"),
        ({"weights": "tensor-train"}, "Without `rank`"),
        ({"weights": "full", "rank": 2}, "With `rank`"),
        ({"conjugate": True}, "complex first variable"),
        ({"relative_to": np.ones(5)}, "`relative_to` has shape"),
    ],
)
def test_wrong_arguments_raise_when_traced(changes, message):
    arguments = {"grid": [X, Y], "degrees": 3} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(lambda values: jl.approximate(values, **arguments), X[:, None] * Y)


def test_a_dense_model_of_many_variables_is_refused_at_once():
    with pytest.raises(MemoryError, match="`rank`"):
        jl.approximate(lambda *x: sum(x), bounds=[(0, 1)] * 30, degrees=4)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators(platform):
    x = X.astype(np.float32)

    def fitted(a):
        return jl.approximate(lambda *p: a / (4 + sum(p)), [x] * 3, degrees=3, rank=2)

    with jax.enable_x64(False):
        program = jax.jit(fitted).trace(np.float32(1)).lower(lowering_platforms=(platform,))
    assert "f64" not in program.as_text() and "lapack" not in program.as_text()
