"""Dear runs: fresh evidence, shared runs, sweeps, sums and products, and every option."""

import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from truth import random_points, relative_error

import jloewner as jl
from bench.black_boxes import BAND, columns, corner_bump, kink, moving_pole, resonances, squares
from bench.simulators import SIMULATORS

pytestmark = [
    pytest.mark.standard_promotion,
    pytest.mark.filterwarnings("ignore:The model's error:jloewner.FitWarning"),
]
SQUARE = [(0, 1)] * 2
PISTON = next(case for case in SIMULATORS if case.name == "Piston")


def black_box(function, **options):
    return jl.BlackBox(lambda points: function(*columns(points)), **options)


def points_in(bounds, count=1000):
    low, high = np.transpose(bounds)
    return columns(low + (high - low) * np.random.default_rng(0).random((count, len(bounds))))


def is_honest_at(model, report, function, point, peak):
    return abs(model(*point) - function(*point)) <= 10 * report.error * peak


@pytest.mark.parametrize("options", [{"tol": 0.05}, {"max_samples": 8}, {"max_samples": 60}])
@pytest.mark.parametrize("part", [0.5, 0.59])
def test_added_runs_vouch_only_for_their_part(options, part):
    added = part * np.random.default_rng(0).random((40, 2))
    box = black_box(kink)
    box.add(added, kink(*added.T))
    model, report = jl.fit(box, bounds=SQUARE, **options)
    assert len(box.points) > 40
    assert is_honest_at(model, report, kink, (1.0, 1.0), peak=1.2)


@pytest.mark.parametrize("budget", [20, 40, 200])
def test_wider_bounds_on_a_used_box_get_new_runs(budget):
    box = black_box(kink)
    assert jl.fit(box, bounds=[(0, 0.5)] * 2, max_samples=40).report.converged
    model, report = jl.fit(box, bounds=SQUARE, max_samples=budget, tol=1e-3)
    assert not report.converged
    assert is_honest_at(model, report, kink, (1.0, 1.0), peak=1.2)


def test_failed_added_runs_vouch_for_nothing():
    added = np.random.default_rng(0).random((400, 2))
    box = black_box(kink)
    box.add(added, np.where(added.sum(axis=1) < 1.2, kink(*added.T), np.nan))
    with pytest.warns(jl.FitWarning, match="left out"):
        model, report = jl.fit(box, bounds=SQUARE, tol=1e-3, max_samples=30)
    assert len(box.points) > 400
    assert is_honest_at(model, report, kink, (1.0, 1.0), peak=1.2)


def test_a_bump_in_a_corner_is_found_and_fitted():
    model, report = jl.fit(black_box(corner_bump), bounds=SQUARE, tol=1e-3, max_samples=500)
    assert report.converged
    assert model(1.0, 1.0) == pytest.approx(3, abs=3e-3)


@pytest.mark.parametrize("corner", [(0,), (0, 1, 1), (1, 0, 0, 1), (0, 1, 0, 0)])
@pytest.mark.parametrize("options", [{"max_samples": 48}, {"max_samples": 80, "tol": 1e-2}])
def test_no_corner_is_overlooked(corner, options):
    def function(*x):
        return sum(x) + np.exp(
            -2000 * sum((v - end) ** 2 for v, end in zip(x, corner, strict=True))
        )

    bounds = [(0, 1)] * len(corner)
    model, report = jl.fit(black_box(function), bounds=bounds, **options)
    point = np.abs(np.subtract(corner, 1e-3))
    assert is_honest_at(model, report, function, point, peak=len(corner) + 1)


def test_the_last_runs_check_the_model_and_do_not_change_it():
    def function(x, y, z):
        return np.exp(x * y) * np.cos(z)

    def spoilt(points):
        is_last = np.isin(points[:, 0], last[:, 0]) & np.isin(points[:, 1], last[:, 1])
        return function(*points.T) + is_last

    bounds = [(0, 1)] * 3
    box = black_box(function)
    model, report = jl.fit(box, bounds=bounds, max_samples=64)
    last = box.points[-1:]
    other, refuted = jl.fit(jl.BlackBox(spoilt), bounds=bounds, max_samples=64)
    assert report.converged and not refuted.converged
    assert model(0.3, 0.4, 0.5) == other(0.3, 0.4, 0.5)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-2}, {"max_samples": 50, "tol": 1e-9}])
@pytest.mark.parametrize("earlier", [None, {"max_samples": 30, "seed": 1}])
def test_a_repeated_fit_pays_for_nothing(options, earlier):
    box = black_box(lambda x, y: np.exp(x * np.sin(y)))
    if earlier:
        jl.fit(box, bounds=SQUARE, **earlier)
    first = jl.fit(box, bounds=SQUARE, **options)
    count = len(box.points)
    again = jl.fit(box, bounds=SQUARE, **options)
    assert len(box.points) == count
    assert again.model(0.3, 0.4) == first.model(0.3, 0.4)
    assert again.report.error == first.report.error


def test_the_points_do_not_depend_on_the_executor():
    def function(x, y, z):
        return np.sin(3 * x * y + z)

    boxes = []
    for workers in (1, 7):
        with ThreadPoolExecutor(workers) as pool:
            boxes.append(jl.BlackBox.pointwise(function, pool))
            jl.fit(boxes[-1], bounds=[(0, 1)] * 3, max_samples=400, tol=1e-5)
    assert np.array_equal(boxes[0].points, boxes[1].points)


def test_no_accuracy_is_lost_where_a_cross_becomes_affordable():
    models = [jl.fit(jl.BlackBox(PISTON), bounds=PISTON.bounds, max_samples=b) for b in (890, 900)]
    before, after = (PISTON.score(result.model) for result in models)
    assert after < 2 * before < 1e-2


@pytest.mark.parametrize(
    "options", [{"tol": 1e-3}, {"passive": True, "tol": 1e-3}, {"passive": True, "max_samples": 80}]
)
def test_a_filter_takes_few_solves(options):
    box = black_box(resonances)
    model, report = jl.fit(box, bounds=BAND, **options)
    assert report.converged and len(box.points) <= 30
    assert relative_error(model, resonances, points_in(BAND)) < 1e-3
    assert not options.get("passive") or jl.passivity(model)


def test_a_sweep_spreads_over_decades():
    def function(s):
        return 1 / (1 + np.sqrt(s))

    box = black_box(function)
    model, _ = jl.fit(box, bounds=[(1e-3j, 1e4j)], max_samples=60)
    per_decade, _ = np.histogram(np.log10(abs(box.points)), np.linspace(-3.01, 4.01, 8))
    assert per_decade.min() >= 4 and per_decade.max() <= 20
    assert relative_error(model, function, [1j * np.logspace(-3, 4, 500)]) < 1e-7


def test_sweeps_at_several_parameters_share_their_frequencies():
    def function(s, p):
        return sum(0.01 * s / (s * s + 0.01 * s + w * w + p / 10) for w in np.linspace(1, 2, 6))

    bounds = [(0.8j, 2.2j), (0, 1)]
    box = black_box(function)
    model, report = jl.fit(box, bounds=bounds, conjugate=True, tol=1e-3)
    assert report.converged and len(box.points) < 700
    assert relative_error(model, function, points_in(bounds)) < 1e-3


def test_a_noisy_sweep_ends_near_the_noise():
    random = np.random.default_rng(0)
    box = black_box(lambda s: resonances(s) + 1e-3 * random.standard_normal(len(s)))
    model, report = jl.fit(box, bounds=BAND, max_samples=200)
    assert relative_error(model, resonances, points_in(BAND)) < min(3e-3, report.error)


def test_a_stable_model_from_few_runs():
    bounds = [(0.1j, 10j), (0.1, 1), (0.1, 1)]
    model, report = jl.fit(black_box(moving_pole), bounds=bounds, stable=True, max_samples=300)
    assert report.converged and report.samples <= 300 and jl.stability(model)
    assert relative_error(model, moving_pole, points_in(bounds)) < 1e-6


def test_unstable_runs_are_named():
    box = black_box(lambda s: 1 / (s * s - 0.1 * s + 1))
    with pytest.warns(jl.FitWarning, match="unstable"):
        model, report = jl.fit(box, bounds=[(0.5j, 2j)], stable=True, max_samples=40)
    assert jl.stability(model) and not report.converged and report.samples <= 40


SEPARATED = {
    "sum": squares,
    "product": lambda *x: np.prod([1 + v / 50 for v in x], axis=0),
    "product and constant": lambda *x: 3 - np.prod([1 + 1j * v * v / 500 for v in x], axis=0),
    "both": lambda *x: np.stack([squares(*x), np.prod([1 + v / 50 for v in x], axis=0)], axis=-1),
}


@pytest.mark.parametrize("kind", SEPARATED)
def test_a_sum_or_a_product_takes_a_few_runs_per_variable(kind):
    bounds = [(-5, 5)] * 100
    model, report = jl.fit(black_box(SEPARATED[kind]), bounds=bounds, max_samples=1000)
    assert report.converged and report.samples < 800
    assert relative_error(model, SEPARATED[kind], random_points(bounds, 100)) < 1e-10


def test_a_sum_with_one_interaction_is_no_sum():
    def function(*x):
        return squares(*x) + x[3] * x[11] / 100

    bounds = [(0, 1)] * 20
    model, report = jl.fit(black_box(function), bounds=bounds, max_samples=400, tol=1e-6)
    assert report.algorithm != "sum or product"
    assert relative_error(model, function, random_points(bounds)) < 1e-6


def reflection(s, p):
    return 0.1 + 0.2 * s / (s * s + 0.25 * s + p) * (1 + 0.1 / (s + 1))


PORT = [(0.2j, 3j), (1, 2)]
GRID = [np.linspace(*PORT[0], 60), np.linspace(*PORT[1], 12)]
OPTIONS = {
    "tol": {"tol": 1e-3},
    "conjugate": {"conjugate": True},
    "stable": {"stable": True},
    "passive": {"passive": True, "tol": 1e-3},
    "relative_to": {"relative_to": "value"},
    "max_degrees": {"max_degrees": 2},
    "max_size": {"max_size": 20},
    "weights": {"weights": "full"},
}
SOURCES = {"function": lambda: reflection, "black box": lambda: black_box(reflection)}
DOMAINS = {"bounds": PORT, "grid": GRID}


def assert_as_asked(model, report, option):
    largest = 0.1 if option.startswith("max") else 1e-3
    assert relative_error(model, reflection, points_in(PORT)) < min(largest, 10 * report.error)
    assert model.conjugate == (option in ("conjugate", "stable", "passive"))
    assert option not in ("stable", "passive") or jl.stability(model)
    assert option != "passive" or jl.passivity(model)
    assert option != "max_degrees" or max(model.degrees) <= 2
    assert option != "max_size" or model.size <= 20
    assert option != "weights" or report.weights == "full"


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("budget", [40, 300, 3000])
@pytest.mark.parametrize(("source", "domain"), list(itertools.product(SOURCES, DOMAINS)))
def test_every_option_works_at_every_budget(source, domain, budget, option):
    given = {domain: DOMAINS[domain], "max_samples": budget, **OPTIONS[option]}
    model, report = jl.fit(SOURCES[source](), **given)
    assert report.samples <= budget
    assert_as_asked(model, report, option)


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_works_on_an_array(option):
    values = reflection(GRID[0][:, None], GRID[1])
    assert_as_asked(*jl.fit(values, GRID, **OPTIONS[option]), option)


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_works_on_rows_or_is_refused(option):
    rows = dict(zip("sp", points_in(PORT, 200), strict=True))
    if option in ("stable", "passive", "weights"):
        with pytest.raises(ValueError, match=f"`{option}` applies to a grid"):
            jl.fit(reflection(**rows), points=rows, **OPTIONS[option])
    else:
        assert_as_asked(*jl.fit(reflection(**rows), points=rows, **OPTIONS[option]), option)


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("budget", [2, 7])
def test_the_least_budgets_end_with_a_warning(option, budget):
    box = black_box(reflection)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _, report = jl.fit(box, bounds=PORT, max_samples=budget, **OPTIONS[option] | {"tol": 0.01})
    assert len(box.points) <= budget and not report.converged
    assert any(each.category is jl.FitWarning for each in caught)


def smooth(*x):
    return np.exp(-sum(x) / len(x)) * np.cos(2 * x[0] * x[-1]) + 1 / (2 + squares(*x))


def unit_grid(*lengths):
    return [np.linspace(0, 1, length) for length in lengths]


def test_wider_bounds_in_many_variables_are_checked_though_the_budget_is_full():
    def function(*x):
        return sum(x) + 5 * np.maximum(0, x[0] - 1.2) ** 2

    box = black_box(function)
    jl.fit(box, bounds=[(0, 1)] * 5, max_samples=100)
    assert not jl.fit(box, bounds=[(0, 1.5), *[(0, 1)] * 4], max_samples=30).report.converged


def test_added_runs_do_not_vouch_for_decades_that_they_miss():
    def function(s):
        return 1 / (1 + s / 1e5) + 1 / (1 + s / 30) ** 8

    added = 1j * np.linspace(1e4, 1e6, 100)
    box = black_box(function)
    box.add(added, function(added))
    model, _ = jl.fit(box, bounds=[(1j, 1e6j)], tol=1e-3, max_samples=100)
    assert relative_error(model, function, [1j * np.logspace(0, 6, 300)]) < 1e-3


def test_corners_alone_are_no_evidence():
    def function(*x):
        return np.prod(1 + np.square(x), axis=0)

    bounds = [(0, 1)] * 4
    _, report = jl.fit(black_box(function), bounds=bounds, max_samples=20, tol=1e-4, seed=1)
    assert not report.converged


@pytest.mark.parametrize(
    ("lengths", "budget", "options"),
    [
        ((10, 10, 10), 400, {}),
        ((30, 1), 25, {}),
        ((20, 20), 100, {"relative_to": np.array([1.0, 100.0])}),
    ],
)
def test_a_budget_on_a_grid_keeps_to_its_points(lengths, budget, options):
    def function(*x):
        return np.stack([smooth(*x), 100 * smooth(*x)], axis=-1)

    grid = unit_grid(*lengths)
    box = black_box(function)
    model, _ = jl.fit(box, grid, max_samples=budget, tol=1e-4, **options)
    assert len(box.points) <= budget
    assert all(np.isin(x, axis).all() for x, axis in zip(box.points.T, grid, strict=True))
    assert relative_error(model, function, random_points([x[[0, -1]] for x in grid])) < 1e-3


@pytest.mark.filterwarnings("ignore:.*left out:jloewner.FitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_budget_on_a_grid_with_a_face_that_fails(seed):
    box = black_box(lambda *x: np.where(x[2] == 0, np.nan, smooth(*x)))
    model, _ = jl.fit(box, unit_grid(20, 9, 5), max_samples=80, seed=seed)
    assert model(0.5, 0.5, 0.5) == pytest.approx(smooth(0.5, 0.5, 0.5), abs=1e-2)


@pytest.mark.filterwarnings("ignore:.*left out:jloewner.FitWarning")
def test_failures_in_the_first_batch_do_not_end_a_fit():
    box = black_box(lambda x, y: np.where(x > 0.1, np.nan, smooth(x, y)))
    model, _ = jl.fit(box, bounds=SQUARE, max_samples=150, tol=1e-3)
    assert model(0.05, 0.5) == pytest.approx(smooth(0.05, 0.5), abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*left out:jloewner.FitWarning")
def test_both_ends_may_fail():
    def entropy(x):
        with np.errstate(all="ignore"):
            return x * np.log(x) + (1 - x) * np.log(1 - x)

    model, _ = jl.fit(black_box(entropy), bounds=[(0, 1)], max_samples=60)
    assert model(0.3) == pytest.approx(entropy(0.3), abs=1e-5)


def test_a_large_offset_does_not_end_a_fit_early():
    model, report = jl.fit(black_box(lambda x: 1e9 + smooth(x)), bounds=[(0, 1)], max_samples=60)
    assert report.converged
    assert model(0.3) - 1e9 == pytest.approx(smooth(0.3), abs=1e-3)


@pytest.mark.parametrize(
    ("count", "budget", "options", "largest"),
    [
        (1, 41, {"algorithm": "direct"}, 1e-9),
        (1, 100, {"weights": "tensor-train"}, 1e-9),
        (2, 1700, {"weights": "separable"}, 1e-9),
        (8, 80, {"weights": "full"}, 1),
        (2, 30, {"max_degrees": 0}, 1),
        (2, 5, {"degrees": 3}, 1),
        (3, 120, {"degrees": (3, 3, 20), "tol": 1e-2}, 1e-2),
    ],
)
def test_a_form_that_is_asked_for_suits_any_budget(count, budget, options, largest):
    bounds = [(0, 1)] * count
    with warnings.catch_warnings(action="ignore", category=jl.FitWarning):
        model, report = jl.fit(black_box(smooth), bounds=bounds, max_samples=budget, **options)
    assert report.samples <= budget
    assert relative_error(model, smooth, random_points(bounds)) < min(largest, 10 * report.error)


@pytest.mark.parametrize(
    ("given", "message", "runs"),
    [
        ({"grid": GRID, "degrees": 6}, "Too few points", 0),
        ({"bounds": PORT, "max_size": 11}, "`max_size` is 11", 1),
        ({"bounds": PORT, "passive": True}, "square", 1),
    ],
)
def test_what_cannot_work_is_refused_as_soon_as_that_shows(given, message, runs):
    box = black_box(lambda s, p: np.stack([reflection(s, p)] * 3, axis=-1))
    with pytest.raises(ValueError, match=message):
        jl.fit(box, max_samples=300, **given)
    assert len(box.points) == runs
