"""xarray and column names, on the way in and on the way out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jloewner as jl

A = xr.DataArray(np.linspace(0, 1, 7), dims="a")
B = xr.DataArray(np.linspace(1, 2, 7), dims="b")
A, B = A.assign_coords(a=A), B.assign_coords(b=B)
TABLE = xr.Dataset({"ratio": A / B, "sum": B + A})


@pytest.fixture(scope="module")
def model():
    return jl.fit(TABLE["ratio"]).model


def test_labels_broadcast_by_name_and_a_plain_call_by_position(model):
    xr.testing.assert_allclose(model.on_labels(b=B, a=A), A / B)
    xr.testing.assert_allclose(model.on_labels(A.values, 1.5).drop_vars("b"), A / 1.5)
    assert_allclose(model(A, B), A.values / B.values, atol=1e-12)
    a = xr.DataArray([0.1, 0.2], {"run": ["x", "y"]})
    b = xr.DataArray([[1.0, 1.5], [2.0, 1.2]], {"day": [1, 2], "run": ["x", "y"]})
    xr.testing.assert_allclose(model.on_labels(a, b), a / b)


def test_labels_that_disagree_are_refused(model):
    with pytest.raises(ValueError, match="differ in its length or labels"):
        model.on_labels(A, A.assign_coords(a=A.values + 1))
    with pytest.raises(ValueError, match="no names for its axes"):
        model.on_labels(np.ones((2, 2)), 1.0)


def test_a_dataset_and_labelled_outputs_come_back(tmp_path):
    for data in (TABLE, TABLE.to_dataarray("quantity")):
        jl.save(tmp_path / "model", jl.fit(data).model)
        found = jl.load(tmp_path / "model").on_labels(a=A, b=B)
        xr.testing.assert_allclose(found, data.transpose("a", "b", ...), atol=1e-10)
    with pytest.raises(ValueError, match="not on one grid"):
        jl.fit(TABLE.assign(short=A))


@pytest.mark.parametrize("dtype", [object, "Float64", "category"])
def test_numbers_of_any_dtype_are_a_variable(dtype):
    data = TABLE["ratio"].assign_coords(b=pd.Index(B.values).astype(dtype))
    model, _ = jl.fit(data)
    assert_allclose(model(a=0.3, b=1.25), 0.24)


@pytest.mark.parametrize(
    ("coordinate", "message"),
    [
        (pd.period_range("2020", periods=7, freq="M"), "times or periods"),
        (pd.date_range("2020", periods=7).date, "times or periods"),
        (pd.interval_range(0, 7), "intervals"),
        (pd.Index([0, 1, 2, None, 4, 5, 6], dtype="Int64"), "variable b.*NaN"),
    ],
)
def test_coordinates_that_are_no_numbers(coordinate, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.fit(TABLE["ratio"].assign_coords(b=coordinate))


def test_column_names_reach_the_model():
    frame = TABLE.to_dataframe().reset_index()
    model, _ = jl.fit(*jl.from_table(frame, frame.columns[:2], frame.columns[2:], named=True))
    assert model(b=1.25, a=0.3) == pytest.approx({"ratio": 0.24, "sum": 1.55})
