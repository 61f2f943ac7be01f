"""Finding a table's columns, and reading them as numbers."""

import contextlib
import difflib
import re
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Inexact

from .._data.inputs.checks import real_if_possible
from .._data.inputs.table import as_dict
from .._models.display import abbreviated

_BLANKS = ("", "none", "null", "<na>", "na", "n/a", "#n/a")
_SIGNS = str.maketrans("\N{MINUS SIGN}\N{FULLWIDTH FULL STOP}", "-.")
# In a shorter name the case carries meaning, as in `t` and `T`.
_LEAST_CASELESS = 3


def read_columns(table: Any, names: Sequence[Any]) -> dict[Any, Inexact[np.ndarray, " rows"]]:
    """The named columns, with NaN in blank cells."""
    table = as_dict(table)
    if not isinstance(table, Mapping):
        raise TypeError(
            "`table` must be a data frame, a dict of columns or a structured array, got "
            f"{type(table).__name__}. Read a file with `pandas.read_csv` first."
        )
    found = [_matching(name, list(table)) for name in names]
    if len(set(found)) < len(found):
        raise ValueError("`inputs` and `outputs` must name no column twice.")
    columns = {name: _numbers(table[key], name) for name, key in zip(names, found, strict=True)}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns must be equally long, got {lengths}.")
    return columns


def _matching(name: Any, known: Sequence[Any]) -> Any:
    """The column of this name, or the only one that differs by case or surrounding spaces."""
    if name in known:
        return name

    def plain(label: Any) -> str:
        text = str(label).replace("\ufeff", "").strip()
        return text.casefold() if len(text) >= _LEAST_CASELESS else text

    matches = [label for label in known if plain(label) == plain(name)]
    if len(matches) == 1:
        return matches[0]
    listed = abbreviated(map(reprlib.repr, known))
    raise ValueError(f"`table` has no column {name!r}; it has {listed}.{_cause(name, known)}")


def _cause(name: Any, known: Sequence[Any]) -> str:
    """What went wrong when the file was read, where its header shows it."""
    labels = [str(label) for label in known]
    header = "".join(labels)
    if "\x00" in header:
        return ' The file is in UTF-16: read it with `encoding="utf-16"`.'
    separator = re.search(r"[;\t|,]", header)
    if separator and len(labels) == 1:
        return f" Its fields were not split: read the file with `sep={separator[0]!r}`."
    unnamed = [label for label in labels if re.fullmatch(r"Unnamed: \d+|_duplicated_\d+|", label)]
    if len(labels) - len(unnamed) <= 2 and (unnamed or len(labels) == 1):
        return " If lines stand above the header, read the file with `skiprows=`."
    by_spelling = {label.casefold(): label for label in labels}
    close = difflib.get_close_matches(str(name).casefold(), by_spelling, 1)
    return f" Did you mean {by_spelling[close[0]]!r}?" if close else ""


def _numbers(given: Any, name: Any) -> Inexact[np.ndarray, " rows"]:
    column = np.asarray(given.tolist() if np.ma.is_masked(given) else given)
    if column.ndim != 1:
        raise ValueError(f"Column {name!r} must be 1-D, got shape {column.shape}.")
    if column.dtype.kind in "biufc":
        return column.astype(np.result_type(column, 1.0))
    parsed = np.array([_number(entry, name, row) for row, entry in enumerate(column)], complex)
    return real_if_possible(parsed)


def _number(entry: Any, name: Any, row: int) -> complex:
    text = entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry)
    text = text.strip()
    if text.casefold() in _BLANKS:
        return np.nan
    with contextlib.suppress(ValueError):
        return complex(text.translate(_SIGNS))
    advice = "Correct the cell, or drop its row."
    if re.fullmatch(r"[-+]?[\d.,\s]*\d(e[-+]?\d+)?", text, re.IGNORECASE):
        # 1,234 is two different numbers, depending on where the file was written.
        advice = "Read the file with the `decimal=` and `thousands=` that it uses."
    elif row == 0 and not re.search(r"\d", text):
        advice = "If this row holds the units, drop it."
    raise ValueError(f"Column {name!r} has {text!r} in row {row}, not a number. {advice}")
