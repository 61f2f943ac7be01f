"""A failed run fixes no shape, and can be run again or replaced."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jloewner as jl

SQUARE = [(0, 1)] * 2
NAN = float("nan")


def vector(x, y):
    return np.stack([x / (2 + y), x * y, 1 + 0 * x + y], axis=-1)


def named(x, y):
    return {"lift": x / (2 + y), "all": vector(x, y)}


def flat(output):
    return output["all"] if isinstance(output, dict) else output


def batched(f):
    return lambda points: f(*points.T)


OUTAGES = {
    "number": lambda path: jl.BlackBox.pointwise(lambda x, y: NAN, store=path),
    "float32": lambda path: jl.BlackBox.pointwise(lambda x, y: np.float32(NAN), store=path),
    "status": lambda path: jl.BlackBox.pointwise(lambda x, y: {"a": NAN, "code": 3}, store=path),
    "batch": lambda path: jl.BlackBox(lambda x: np.full(len(x), NAN), store=path),
    "list": lambda path: jl.BlackBox(lambda x: [NAN] * len(x), store=path),
    "one for a batch": lambda path: jl.BlackBox(lambda x: NAN, store=path),
    "tuple for a batch": lambda path: jl.BlackBox(lambda x: (NAN, np.array(NAN)), store=path),
    "dict for a batch": lambda path: jl.BlackBox(lambda x: {"a": NAN, "b": NAN}, store=path),
}


@pytest.mark.parametrize("f", [vector, named])
@pytest.mark.parametrize("outage", OUTAGES)
def test_a_fit_resumes_after_an_outage(outage, f, tmp_path):
    path = tmp_path / "runs.db"
    with pytest.raises(ValueError, match=r"(?s)NaN.*forget_failed"):
        jl.fit(OUTAGES[outage](path), bounds=SQUARE, max_samples=12)
    box = jl.BlackBox(batched(f), store=path)
    failed = box.points
    assert box.forget_failed() == len(failed) > 0
    assert len(box.points) == len(jl.BlackBox(batched(f), store=path).points) == 0
    model, _ = jl.fit(box, bounds=SQUARE, max_samples=40)
    assert_allclose(flat(model(0.5, 0.5)), vector(0.5, 0.5), rtol=1e-6)
    again = jl.BlackBox(batched(f), store=path)
    assert np.array_equal(flat(again.values), vector(*box.points.T))
    assert again.forget_failed() == 0


@pytest.mark.parametrize("f", [vector, named])
@pytest.mark.parametrize("is_pointwise", [False, True])
def test_the_first_batches_may_fail(f, is_pointwise, tmp_path):
    calls = []

    def simulator(*x):
        calls.append(x)
        return NAN if len(calls) in (1, 2, 9) else f(*x)

    def make():
        if is_pointwise:
            return jl.BlackBox.pointwise(simulator, batch_size=1, store=tmp_path / "runs.db")
        return jl.BlackBox(batched(simulator), batch_size=1, store=tmp_path / "runs.db")

    for _ in range(2):
        with pytest.warns(jl.FitWarning, match="left out"):
            model, _ = jl.fit(box := make(), bounds=SQUARE, max_samples=40)
        assert_allclose(flat(model(0.5, 0.5)), vector(0.5, 0.5), rtol=1e-6)
        assert np.flatnonzero(np.isnan(flat(box.values)).all(axis=1)).tolist() == [0, 1, 8]
        assert len(calls) == len(box.points)
    assert box.forget_failed() == 3
    jl.fit(box, bounds=SQUARE, max_samples=40)
    assert np.ravel(calls[0]).tolist() in box.points.tolist()
    assert np.array_equal(flat(make().values), vector(*box.points.T))


def test_a_failure_keeps_the_precision_and_the_kind_of_the_others():
    box = jl.BlackBox(batched(vector))
    box.add([[0, 0]], [complex(NAN)])
    box.add([[0, 1]], np.float32([[1, 2]]))
    assert box.values.dtype == np.float32
    assert np.array_equal(box.values, [[NAN, NAN], [1, 2]], equal_nan=True)


def test_a_list_of_results_may_have_one_nan_for_a_vector():
    box = jl.BlackBox(lambda points: [NAN if x > 0.98 else vector(x, y) for x, y in points])
    with pytest.warns(jl.FitWarning, match="left out"):
        model, _ = jl.fit(box, bounds=SQUARE, max_samples=60)
    assert_allclose(model(0.5, 0.5), vector(0.5, 0.5), rtol=1e-6)


@pytest.mark.parametrize("kind", [list, tuple])
@pytest.mark.parametrize("by_output", [False, True])
def test_as_many_runs_to_repeat_as_outputs_are_not_transposed(kind, by_output):
    grid = [np.linspace(0, 1, 7)] * 2
    points = np.stack(np.meshgrid(*grid), axis=-1).reshape(-1, 2)
    values = vector(*points.T)
    values[[10, 20, 30]] = NAN
    box = jl.BlackBox(lambda x: kind(vector(*x.T).T if by_output else vector(*x.T)))
    box.add(points, values)
    box.forget_failed()
    assert np.array_equal(box._sample(points), vector(*points.T))


def test_add_replaces_failed_runs_and_no_others(tmp_path):
    def make():
        return jl.BlackBox(lambda x: 1 / 0, store=tmp_path / "runs.db")

    box = make()
    box.add([[0, 0], [0, 1], [1, 1]], [NAN] * 3)
    box.add([[0, 1], [1, 0]], [[1, 2], [3, NAN]])
    box.add([[1, 0], [0, 0]], [[3, 4], [5, 6]])
    with pytest.raises(ValueError, match="another value"):
        box.add([[0, 1]], [[1, 3]])
    for failure in ([[7, NAN]], [NAN]):
        box.add([[0, 1]], failure)
    for each in (box, make()):
        assert each.points.tolist() == [[0, 0], [0, 1], [1, 1], [1, 0]]
        assert np.array_equal(each.values, [[5, 6], [1, 2], [NAN, NAN], [3, 4]], equal_nan=True)
    assert box.forget_failed() == 1
    for each in (box, make()):
        runs = zip(each.points.tolist(), each.values.tolist(), strict=True)
        assert sorted(runs) == [([0, 0], [5, 6]), ([0, 1], [1, 2]), ([1, 0], [3, 4])]


def test_a_table_may_list_a_failure_and_its_repeat():
    box = jl.BlackBox(lambda x: 1 / 0)
    for _ in range(2):
        box.add([0, 0, 1, 1], [NAN, 5, 6, NAN])
        assert box.values.tolist() == [5, 6]
    with pytest.raises(ValueError, match=r"Row 2 .* another value"):
        box.add([2, 2, 2], [NAN, 1, 2])


def test_a_value_that_is_infinite_is_no_failure():
    box = jl.BlackBox(lambda x: 1 / 0)
    box.add([0, 1], [np.inf, 1])
    assert box.forget_failed() == 0


def test_a_real_point_is_known_beside_complex_ones():
    box = jl.BlackBox(lambda x: 1 / 0)
    box.add([2.0], [NAN])
    box.add([1j, 2.0], [1, 3])
    assert (box.points.tolist(), box.values.tolist()) == ([[2], [1j]], [3, 1])
