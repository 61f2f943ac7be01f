"""`fit` with `stable=True` and `passive=True`."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import skrf
from modal import largest_gain, modal_response, pencil_poles, random_modes, transfer
from numpy.polynomial.chebyshev import chebfit
from truth import sample

import jloewner as jl
from bench import stable as bench
from jloewner._solvers.stability_proof import is_always_stable
from jloewner._solvers.stable import Denominator

BAND, FINE = 1j * np.linspace(0.1, 12, 200), 1j * np.linspace(0.1, 12, 1501)
EVERYWHERE = 1j * np.append(np.linspace(0, 30, 6001), np.geomspace(30, 1e7, 300))


def noisy(values, level, seed=0):
    noise = np.random.default_rng(seed).standard_normal((*values.shape, 2)) @ [1, 1j]
    return values + level * np.abs(values).max() * noise / 2**0.5


def error_of(model, expected, grid):
    axes = tuple(range(len(grid)))
    gaps = np.abs(np.asarray(model.on_grid(grid)) - expected)
    return (gaps.max(axes) / np.abs(expected).max(axes)).max()


def assert_stable(model, *parameters):
    """By an eigenvalue solve of its own, in double precision."""
    weights = np.asarray(model.weights).astype(complex)
    for value, nodes in zip(parameters[::-1], model.nodes[:0:-1], strict=True):
        weights = weights @ (1 / (value - np.asarray(nodes, float)))
    poles = pencil_poles(model.nodes[0] / abs(model.bounds[0][1]), weights)
    assert (poles.real < 0).all() and (np.abs(poles) < 1e4).all()


def mode(s, w, damping=0.01):
    xp = jnp if isinstance(s, jax.Array) else np
    return xp.exp(-1.5 * s) * w * w / (s * s + 2 * damping * w * s + w * w)


@pytest.mark.parametrize(
    ("function", "level", "most"),
    [
        (lambda s: np.exp(-s) / (1 + s), 0, 1e-10),
        (lambda s: np.exp(-np.sqrt(s)), 1e-4, 5e-4),
        (lambda s: 1 / (s + 1) ** 3, 0, 1e-12),
        (lambda s: 1 / s, 0, 1e-7),
        (lambda s: 1 + s, 0, 1e-5),
        (lambda s: 0 * s + 2, 0, 1e-14),
        (lambda s: 0 * s, 0, 1e-14),
    ],
    ids=["delay", "diffusion", "triple pole", "integrator", "improper", "constant", "zero"],
)
def test_one_variable(function, level, most):
    model, report = jl.fit(noisy(function(BAND), level), [BAND], stable=True)
    error = np.abs(model(FINE) - function(FINE)).max() / (np.abs(function(FINE)).max() or 1)
    assert error < most
    assert error < 5 * report.error + 1e-13
    assert model.conjugate and jl.stability(model)
    assert_stable(model)


@pytest.mark.parametrize("level", [0, 1e-4])
def test_ten_modes_of_rank_one_give_twenty_states(level):
    parts = random_modes(10, (4, 4), 1)
    model, report = jl.fit(noisy(modal_response(*parts, BAND), level), [BAND], stable=True)
    system = jl.state_space(model, standard=True, minimal=True)
    assert model.degrees == (20,) and system.A.shape == (20, 20)
    expected = modal_response(*parts, BAND)
    errors = np.abs(transfer(system, BAND) - expected).max(0) / np.abs(expected).max(0)
    assert errors.max() < 2 * report.error + 1e-11


@pytest.mark.parametrize("x64", [True, False])
def test_a_mode_whose_frequency_doubles(x64):
    grid = [1j * np.linspace(0.1, 3, 150), np.linspace(1, 2, 11)]
    fine = [1j * np.linspace(0.1, 3, 1500), np.linspace(1, 2, 83)]
    with jax.enable_x64(x64):
        model, report = jl.fit(noisy(sample(mode, grid), 1e-4), grid, stable=True)
        error = error_of(model, sample(mode, fine), fine)
        _, *matrices = jl.state_space(model, 1.43, standard=True)
    assert report.algorithm == "moving poles"
    assert error < 1e-3 and error / 3 < report.error < 1e-3
    for w in np.random.default_rng(0).uniform(1, 2, 50):
        assert_stable(model, w)
    _, steps = scipy.signal.step(
        [np.asarray(m, float) for m in matrices], T=np.linspace(0, 900, 901)
    )
    assert np.abs(steps).max() < 3 and abs(steps[-1] - 1) < 0.05


@pytest.mark.parametrize("source", ["function", "black box"])
@pytest.mark.parametrize("domain", ["grid", "bounds"])
@pytest.mark.standard_promotion
def test_functions_and_black_boxes(source, domain):
    def function(s, w):
        return mode(s, w, 0.05)

    values = function if source == "function" else jl.BlackBox(lambda x: function(*x.T))
    fine = [1j * np.linspace(0.1, 3, 400), np.linspace(1, 2, 47)]
    where = [
        axis[[0, -1]] if domain == "bounds" else axis[:: 1 + (len(axis) > 50) * 2] for axis in fine
    ]
    model, report = jl.fit(values, **{domain: where}, stable=True, tol=1e-6)
    error = error_of(model, sample(function, fine), fine)
    assert error < 2e-6 and report.error < 1e-6
    assert jl.stability(model)


def test_common_poles_with_two_parameters_and_a_gap():
    def function(s, a, b):
        return np.exp(a * b) / (s + 1) + np.sqrt(a) / (b + 0.1) / (s * s + 0.3 * s + 9)

    grid = [BAND[::4], np.linspace(1, 2, 12), np.linspace(0, 1, 13)]
    values = sample(function, grid)
    values[7, 3, 4] = np.nan
    with pytest.warns(jl.FitWarning, match="left out"):
        model, report = jl.fit(values, grid, stable=True)
    fine = [FINE[:1400:10], np.linspace(1, 2, 17), np.linspace(0, 1, 19)]
    assert error_of(model, sample(function, fine), fine) < min(1e-4, 5 * report.error + 1e-12)
    assert_stable(model, 1.234, 0.567)


def test_tol_and_max_degrees():
    values = np.exp(-BAND) / (1 + BAND)
    loose, tight = (jl.fit(values, [BAND], stable=True, tol=tol) for tol in (1e-3, 1e-8))
    assert loose.model.degrees < tight.model.degrees
    assert error_of(loose.model, np.exp(-FINE) / (1 + FINE), [FINE]) < 1e-3
    assert jl.fit(values, [BAND], stable=True, max_degrees=9).model.degrees[0] <= 9


def test_poles_that_cross_the_axis_within_the_box_are_kept_out():
    grid = [1j * np.linspace(0.1, 3, 80), np.linspace(-0.1, 0.5, 8)]
    with pytest.warns(jl.FitWarning) as caught:
        model, report = jl.fit(
            sample(lambda s, c: 1 / (s * s + c * s + 2), grid), grid, stable=True
        )
    assert any("data are unstable" in str(each.message) for each in caught)
    assert not report.converged
    for c in np.linspace(-0.0999, 0.4999, 30):
        assert_stable(model, c)


def test_unstable_data_are_named():
    with pytest.warns(jl.FitWarning) as caught:
        model, report = jl.fit(1 / ((BAND - 0.5) ** 2 + 25), [BAND], stable=True)
    (message,) = (str(each.message) for each in caught if "unstable" in str(each.message))
    assert "0.5+5j" in message and f"{report.error:.1e}" in message
    assert_stable(model)


@pytest.mark.parametrize(("depth", "is_stable"), [(1e-5, True), (-1e-5, False)])
def test_the_proof_sees_a_narrow_dip_in_the_damping(depth, is_stable):
    reference = Denominator(np.array([-0.1 + 0.5j, -0.1 - 0.5j]))
    s, p = reference.nodes, np.linspace(-1, 1, 3)[:, None]
    values = (s * s + (depth + (p - 0.3137) ** 2) * s + 0.3 + p / 5) / ((s + 0.1) ** 2 + 0.25)
    coefficients = chebfit(p[:, 0], (values @ reference.to_values.conj()).real, 2)
    assert is_always_stable(reference, coefficients, 2e-16) == is_stable


def test_the_proof_sees_instability_between_two_stable_ends():
    reference = Denominator(np.array([-1, -0.5 + 1j, -0.5 - 1j]))
    ends = np.array([[1, 0.1, 0.1, 0.009], [1, 3, 3, 8.9]])
    assert [np.roots(c).real.max() < 0 for c in (*ends, ends.mean(axis=0))] == [True, True, False]
    below = np.prod(reference.nodes[:, None] - reference.poles, axis=1)
    values = np.array([np.polyval(c, reference.nodes) / below for c in ends])
    coefficients = chebfit([-1, 1], (values @ reference.to_values.conj()).real, 1)
    assert not is_always_stable(reference, coefficients, 2e-16)


def lossless_line(s, length=1.0):
    """A mismatched line: both singular values are 1 at every frequency."""
    through = np.exp(-s * length / 2)
    reflected, passed = 0.4 * (1 - through**2), 0.84 * through
    matrix = np.stack([np.stack([reflected, passed], -1), np.stack([passed, reflected], -1)], -1)
    return matrix / (1 - 0.16 * through**2)[..., None, None]


@pytest.mark.parametrize(("level", "x64"), [(1e-3, True), (1e-3, False), (0, True)])
def test_lossless_data_are_made_passive_at_little_cost(level, x64):
    values = noisy(lossless_line(BAND), level)
    with jax.enable_x64(x64):
        stable, _ = jl.fit(values, [BAND], stable=True)
        model, report = jl.fit(values, [BAND], passive=True)
        assert jl.passivity(model) and not jl.passivity(stable)
        error = error_of(model, lossless_line(FINE), [FINE])
        system = jl.state_space(model, minimal=True)
    assert largest_gain(model(EVERYWHERE)) <= 1
    assert largest_gain(transfer(system, EVERYWHERE[::5])) <= 1
    assert error < (5 * level or 1e-7) and report.error >= 0.999 * error_of(model, values, [BAND])


@pytest.mark.filterwarnings("ignore:The model's error:jloewner.FitWarning")
def test_passive_over_a_parameter():
    grid = [BAND[:100:2], np.linspace(0.8, 1.2, 9)]
    model, _ = jl.fit(noisy(sample(lossless_line, grid), 1e-3), grid, passive=True)
    fine = [EVERYWHERE[::4], np.linspace(0.8, 1.2, 61)]
    assert largest_gain(model.on_grid(fine)) <= 1
    fine[0] = FINE[:700:5]
    assert error_of(model, sample(lossless_line, fine), fine) < 5e-3


def test_active_data_are_named_with_their_cost():
    values = 0.3 * BAND / (BAND**2 + 0.2 * BAND + 4) + 0.5 * BAND / (BAND**2 + BAND + 64)
    with pytest.warns(jl.FitWarning) as caught:
        model, report = jl.fit(values, [BAND], passive=True)
    (message,) = (str(each.message) for each in caught if "active" in str(each.message))
    assert f"{np.abs(values).max():.3f}"[:4] in message and f"to {report.error:.1e}" in message
    assert np.abs(model(EVERYWHERE)).max() <= 1
    assert report.error == pytest.approx(error_of(model, values, [BAND]))
    # Scaling the whole response down would be passive too, but a larger change.
    assert np.linalg.norm(model(BAND) - values) < 0.9 * np.linalg.norm(values / 3)


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        (BAND.imag, {"stable": True}, r"`stable=True` needs.*1j \* omega"),
        (np.exp(BAND / 5), {"stable": True}, r"`stable=True` needs.*1j \* omega"),
        (BAND, {"stable": True, "degrees": 3}, "`degrees`.*`max_degrees`"),
        (BAND, {"passive": True, "weights": "full"}, "`passive=True`.*`weights`"),
        (BAND, {"stable": True, "algorithm": "direct"}, "`algorithm`"),
        (BAND, {"passive": True}, r"square matrix.*\(3,\)"),
    ],
)
def test_refusals(grid, options, message):
    with pytest.raises(ValueError, match=message):
        jl.fit(np.ones((len(BAND), 3)), [grid], **options)


@pytest.mark.parametrize("roundings", [1, 3, 6])
def test_passivity_is_not_paid_for_with_poles_that_fit_the_last_digits(roundings):
    network = skrf.data.ring_slot
    s = 2j * np.pi * network.f
    model, _ = jl.fit(network.s * (1 - roundings * 1e-13), [s], passive=True)
    assert np.abs(model(s) - network.s).max() < 3e-5
    assert jl.passivity(model)


@pytest.mark.skipif(not bench.FOLDER.exists(), reason="the real data are not in this repository")
@pytest.mark.filterwarnings("ignore:The model's error", "ignore:The data are unstable")
@pytest.mark.parametrize("name", ["tx190", "splitter", "cdplayer"])
def test_real_data(name):
    model, rms, _ = bench.HoldOut(name).fitted(stable=True)
    assert rms < bench.RESPONSES[name]
    assert bench.can_be_simulated(model)


@pytest.mark.parametrize("size", [1, 1 + 5e-14])
def test_residues_far_from_the_band_come_in_conjugate_pairs(size):
    network = skrf.data.ring_slot
    s = 2j * np.pi * network.f
    model, report = jl.fit(size * network.s, [s], stable=True)
    poles, residues = np.asarray(jl.poles(model)), np.asarray(jl.residues(model))
    assert set(poles) == set(poles.conj())
    # A circuit takes one pole of each pair, and supplies its mirror image itself.
    is_real = np.abs(poles.imag) < 1e-9 * np.abs(poles)
    shares = np.where(is_real, 0.5, poles.imag > 0)[:, None, None]
    rest = np.asarray(model(s)) - modal_response(poles, residues * shares, s)
    assert np.abs(rest - rest[0]).max() < max(report.error, 1e-8)


@pytest.mark.parametrize("relative_to", ["value", "sizes"])
def test_minimal_keeps_the_accuracy_that_was_asked_for(relative_to, tmp_path):
    s = 1j * np.logspace(0, 8, 200)
    values = 1 / ((1 + s / 10) * (1 + s / 1e3) * (1 + s / 1e7))
    sizes = abs(values) if relative_to == "sizes" else relative_to
    jl.save(tmp_path / "model.npz", jl.fit(values, [s], stable=True, relative_to=sizes).model)
    system = jl.state_space(jl.load(tmp_path / "model.npz"), standard=True, minimal=True)
    _, a, b, c, d = map(np.asarray, system)
    found = [(c @ np.linalg.solve(x * np.eye(len(a)) - a, b) + d).item() for x in s]
    assert len(a) == 3 and abs(found / values - 1).max() < 1e-3


@pytest.mark.parametrize("quality", [1e4, 5e4, 6e4, 2e5, 1e6])
def test_a_narrow_all_pass_is_passive_at_its_own_degree(quality):
    s = 1j * (1 + np.linspace(-4, 4, 201) / quality)
    p = quality * (s + 1 / s)
    model, report = jl.fit((p * p - 2 * p + 2) / (p * p + 2 * p + 2), [s], passive=True)
    assert model.degrees == (4,) and report.error < 1e-7 and jl.passivity(model)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
@pytest.mark.parametrize("kind", ["fast", "constant", "measured"])
def test_ngspice_simulates_the_manuals_subcircuit(kind):
    network = skrf.data.ring_slot
    s, values = 2j * np.pi * network.f, network.s
    if kind != "measured":
        poles = 0.3 / (1 + s / 5e12) + 1e22 / ((s + 3e10) ** 2 + 36e22) if kind == "fast" else 0 * s
        values = (0.1 + poles)[:, None, None] * np.array([[1, 0.5], [-0.2, 0.7]])
        network = skrf.Network(frequency=network.frequency, s=values, z0=[50, 75])
    model, _ = jl.fit(values, [s], stable=True)
    assert (model.degrees == (0,)) == (kind == "constant")
    assert kind != "fast" or jl.poles(model).real.min() < -1e12
    assert bench.spice_error(model, network) < 1e-8
