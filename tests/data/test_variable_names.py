"""A black box knows its variables by name, so that none are swapped."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jloewner as jl

BOUNDS = {"p": (0, 1), "q": (0, 1)}
SWAPPED = {"q": (0, 1), "p": (0, 1)}
P, Q = np.random.default_rng(0).random((2, 30))


def truth(p, q):
    return p / (2 + q)


def simulator(points):
    return truth(*points.T)


def never(points):
    raise AssertionError("A run was made.")


def assert_right(box):
    assert np.array_equal(box.values, simulator(box.points))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"bounds": SWAPPED}, r"order \('p', 'q'\), not \('q', 'p'\) as in `bounds`"),
        ({"bounds": {"p": (0, 1), "r": (0, 1)}}, r"\('p', 'q'\), not \('p', 'r'\)"),
        ({"bounds": [(0, 1)] * 2, "names": ["q", "p"]}, "order"),
        ({"bounds": SWAPPED, "names": ["a", "b"]}, "order"),
        ({"grid": {"q": P, "p": P}}, "order .* as in `grid`"),
    ],
)
def test_other_names_are_refused_before_any_run(variables, message, tmp_path):
    path = tmp_path / "runs.db"
    early, in_memory = jl.BlackBox(never, store=path), jl.BlackBox(simulator)
    for box in (jl.BlackBox(simulator, store=path), in_memory):
        jl.fit(box, bounds=BOUNDS, max_samples=20)
    before, in_memory.simulator = path.read_bytes(), never
    for box in (jl.BlackBox(never, store=path), early, in_memory):
        with pytest.raises(ValueError, match=message):
            jl.fit(box, **variables)
    assert path.read_bytes() == before


def test_without_names_position_holds(tmp_path):
    path = tmp_path / "runs.db"
    jl.fit(jl.BlackBox(simulator, store=path), bounds=[(0, 1)] * 2, max_samples=20)
    for bounds in (BOUNDS, [(0, 1)] * 2, BOUNDS):
        model, _ = jl.fit(jl.BlackBox(never, store=path), bounds=bounds, max_samples=20)
        assert model(0.5, 0.0) == pytest.approx(0.25)
    box = jl.BlackBox(never, store=path)
    with pytest.raises(ValueError, match="order"):
        jl.fit(box, bounds=SWAPPED)
    box.add(pd.DataFrame(np.column_stack([P, Q])), truth(P, Q))
    assert_right(box)


def test_names_from_a_fit_with_no_run_do_not_stay(tmp_path):
    box = jl.BlackBox(never, store=tmp_path / "runs.db")
    with pytest.raises(AssertionError):
        jl.fit(box, bounds=SWAPPED)
    box.simulator = simulator
    assert jl.fit(box, bounds=BOUNDS, max_samples=20).report.converged


TABLES = [dict, pd.DataFrame, pl.DataFrame, lambda x: pd.DataFrame(x).to_records(index=False)]


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("is_first", [False, True])
def test_add_matches_by_name(table, is_first, tmp_path):
    def make():
        return jl.BlackBox(simulator, store=tmp_path / "runs.db")

    if not is_first:
        jl.fit(make(), bounds=BOUNDS, max_samples=20)
    make().add(table({"q": Q[:20], "p": P[:20]}), truth(P, Q)[:20])
    box = make()
    box.add(table({"p": P[10:], "q": Q[10:]}), truth(P, Q)[10:])
    model, report = jl.fit(box, bounds=BOUNDS, max_samples=20)
    assert model(p=0.5, q=0.0) == pytest.approx(0.25) and report.samples >= 30
    assert_right(box)
    assert_right(make())


def test_runs_added_by_name_and_by_position_stay_apart(tmp_path):
    box = jl.BlackBox(simulator, store=tmp_path / "runs.db")
    box.add({"q": [0.0], "p": [1.0]}, [0.5])
    box.add([[0.5, 0.0]], [0.25])
    jl.fit(box, dict.fromkeys("pq", np.linspace(0, 1, 5)))
    again = jl.BlackBox(never, store=tmp_path / "runs.db")
    assert np.array_equal(again.points, box.points) and [0, 1] in box.points.tolist()
    assert_right(again)


@pytest.mark.parametrize("names", [("p", "r"), ("p", " q"), ("p", "q", "lift"), ("p",)])
def test_add_refuses_other_names(names):
    box = jl.BlackBox(simulator)
    jl.fit(box, bounds=BOUNDS, max_samples=20)
    count = len(box.points)
    with pytest.raises(ValueError, match=rf"\('p', 'q'\), not \(.*{names[-1]!r}\)"):
        box.add(dict.fromkeys(names, P), P)
    assert len(box.points) == count


def test_a_plain_functions_parameters_are_names_too():
    box = jl.BlackBox.pointwise(truth)
    with pytest.raises(ValueError, match="List them in its order"):
        jl.fit(box, bounds=SWAPPED)
    box.add({"q": Q, "p": P}, truth(P, Q))
    assert_right(box)


def test_outputs_are_matched_by_name(tmp_path):
    first, second = (jl.BlackBox(never, store=tmp_path / "runs.db") for _ in range(2))
    first.add([0], {"a": [1], "b": [[2, 3]]})
    second.add([1], {"b": [[5, 6j]], "a": [4]})
    values = jl.BlackBox(never, store=tmp_path / "runs.db").values
    assert (values["a"].tolist(), values["b"].tolist()) == ([1, 4], [[2, 3], [5, 6j]])
    assert values["a"].dtype == float


def test_outputs_that_differ_only_among_many_are_refused():
    box, keys = jl.BlackBox(never), [f"k{at}" for at in range(40)]
    box.add([0], dict.fromkeys(keys, (1,)))
    keys[20] = "other"
    with pytest.raises(ValueError, match="outputs"):
        box.add([1], dict.fromkeys(keys, (1,)))


def test_a_table_loses_no_row_to_a_run_at_the_transposed_point(tmp_path):
    box = jl.BlackBox(simulator, store=tmp_path / "runs.db")
    box.add([[0.0, 0.37], [0.5, 0.0]], [0.0, 0.25])
    with pytest.raises(ValueError, match="simulator's order"):
        box.add({"q": [0.5], "p": [0.0]}, [0.0])
    box.add({"q": [0.0], "p": [0.37]}, [0.0])
    with pytest.warns(jl.FitWarning):
        jl.fit(box, bounds=BOUNDS, max_samples=6, tol=1e-12)
    for each in (box, jl.BlackBox(never, store=tmp_path / "runs.db")):
        assert [0, 0.37] in each.points.tolist() and [0.37, 0] in each.points.tolist()


def test_stored_names_hold_for_a_box_that_was_not_told(tmp_path):
    path = tmp_path / "runs.db"
    early = jl.BlackBox(never, store=path)
    jl.fit(jl.BlackBox(simulator, store=path), bounds=BOUNDS, max_samples=20)
    early.add({"q": Q, "p": P}, truth(P, Q))
    assert_right(early)
    with pytest.raises(ValueError, match=r"function takes \('q', 'p'\)"):
        jl.fit(jl.BlackBox.pointwise(lambda q, p: 1 / 0, store=path), bounds=[(0, 1)] * 2)


def test_names_reach_the_store_after_failed_runs_are_forgotten(tmp_path):
    path = tmp_path / "runs.db"
    box = jl.BlackBox(never, store=path)
    box.add(np.column_stack([P, Q]), truth(P, Q))
    box.add([[0.5, 0.5]], [np.nan])
    with pytest.raises(AssertionError, match="A run was made"):
        jl.fit(box, dict.fromkeys("pq", np.linspace(0, 1, 5)))
    assert box.forget_failed() == 1
    assert jl.fit(box, bounds=BOUNDS, tol=1e-3).report.converged
    with pytest.raises(ValueError, match="order"):
        jl.fit(jl.BlackBox(never, store=path), bounds=SWAPPED)
