import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import rational, sample

import jloewner as jl

GRID = [np.linspace(0, 1, 8), np.logspace(-6, 0, 7)]


@pytest.fixture
def rows():
    x, y = (axis.ravel() for axis in np.meshgrid(*GRID))
    order = np.random.default_rng(0).permutation(len(x))
    return {"x": x[order], "y": y[order], "f": rational(x, y)[order], "g": (x * y)[order]}


@pytest.mark.parametrize(
    "convert",
    [
        dict,
        pd.DataFrame,
        pl.DataFrame,
        lambda rows: pd.DataFrame(rows).to_records(),
        lambda rows: pd.DataFrame(rows).astype(str),
    ],
)
def test_kinds_of_table(rows, convert):
    values, grid = jl.from_table(convert(rows), ["x", "y"], ["g", "f"])
    assert_array_equal(values, np.stack([sample(np.multiply, GRID), sample(rational, GRID)], -1))
    assert_array_equal(np.concatenate(grid), np.concatenate(GRID))


def test_jitter_is_merged_but_a_logarithmic_axis_is_not(rows):
    noise = np.random.default_rng(1).uniform(-1, 1, (2, 56))
    rows["x"] += 1e-5 * noise[0]
    rows["y"] *= 1 + 1e-4 * noise[1]
    with pytest.warns(jl.FitWarning) as caught:
        values, grid = jl.from_table(rows, ["x", "y"], "f")
    assert [str(warning.message)[:25] for warning in caught] == [
        f"Column '{c}': merged jitter" for c in "xy"
    ]
    assert_array_equal(values, sample(rational, GRID))
    assert_allclose(grid[0], GRID[0], atol=1e-5)
    assert_allclose(grid[1], GRID[1], rtol=1e-4)


def test_missing_rows_blanks_and_repeats(rows):
    frame = pd.DataFrame(rows).astype("Float64")
    frame.loc[5, "f"] = pd.NA
    values, grid = jl.from_table(pd.concat([frame[2:], frame[10:12]]), ["x", "y"], "f")
    with pytest.warns(jl.FitWarning, match="^3 NaN"):
        assert_allclose(jl.fit(values, grid).model(0.3, 0.4), rational(0.3, 0.4))


@pytest.mark.parametrize(
    ("column", "entry", "message"),
    [
        ("f", "failed", "'f' has 'failed' in row 7"),
        ("x", "0,5", "'x' has '0,5' in row 7"),
        ("y", None, "'y' has no finite coordinate in row 7"),
    ],
)
def test_bad_cells(rows, column, entry, message):
    rows[column] = rows[column].tolist()
    rows[column][7] = entry
    with pytest.raises(ValueError, match=message):
        jl.from_table(rows, ["x", "y"], "f")


def test_conflicting_duplicates(rows):
    rows = {name: np.append(column, column[3] + (name == "f")) for name, column in rows.items()}
    with pytest.raises(ValueError, match="Row 56 repeats the point of row 3, but column 'f'"):
        jl.from_table(rows, ["x", "y"], ["g", "f"])


def test_scattered_rows(rows):
    rows["y"] = np.random.default_rng(0).random(56)
    with pytest.raises(ValueError, match=r"scattered.*column 'y'.*in row \d+.*points=rows"):
        jl.from_table(rows, ["x", "y"], "f")


def test_unknown_column(rows):
    with pytest.raises(ValueError, match="no column 'z'"):
        jl.from_table(rows, ["x", "z"], "f")


CSV = "mach,height,thrust\n0,1,5\n0,2,6\n0.5,1,7\n0.5,2,-8.5\n"


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize(
    "text",
    [
        CSV + ",,\n,,\n",
        CSV.replace("\n0.5,1", "\n,,\n0.5,1"),
        CSV.replace(",", ", "),
        CSV.upper(),
        CSV.replace("-", "\N{MINUS SIGN}"),
        CSV + "0,1,#N/A\n",
    ],
)
def test_as_spreadsheets_save_it(read, text):
    frame = read(io.StringIO(text))
    values, grid = jl.from_table(frame, ["mach", "height"], frame.columns[2:])
    assert values.tolist() == [[[5], [6]], [[7], [-8.5]]]
    assert [axis.tolist() for axis in grid] == [[0, 0.5], [1, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace(",", ";"), "sep=';'"),
        ("Engine deck,,\n" + CSV, "skiprows="),
        (CSV.replace("thrust", "Thrust N"), "Did you mean 'Thrust N'"),
        (CSV.replace("thrust\n", "thrust\n-,km,kN\n"), "holds the units"),
        (CSV.replace("-8.5", '"-8,5"'), "'-8,5' in row 3.*decimal="),
        (CSV.replace("\n0.5,1", "\n,,\n,1"), "no finite coordinate in row 3"),
        (CSV + ",,\n0,1,9\n", "Row 5 repeats the point of row 0"),
        ("mach,height,thrust\n0,1,\n", "'thrust' is empty"),
    ],
)
def test_a_misread_file_is_told_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        jl.from_table(pd.read_csv(io.StringIO(text)), ["mach", "height"], "thrust")


def test_a_short_name_keeps_its_case():
    with pytest.raises(ValueError, match="no column 'T'"):
        jl.from_table({"t": [0, 1], "f": [1, 2]}, "T", "f")
