"""A simulator's runs in an SQLite file. The format is described in docs/data.md.

It uses SQLite's rollback journal, in which a reader holds up a writer. The write-ahead log would
not, but it is unsafe on the network drives of clusters, and keeps runs in a second file.
"""

import contextlib
import itertools
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from ..._models.layout import Layout
from .runs import Form, Runs

VERSION = 2
_APPLICATION = int.from_bytes(b"jlow")
_RUNS = "CREATE TABLE runs (point BLOB NOT NULL, value BLOB NOT NULL, form TEXT NOT NULL)"
_SIMULATOR = "CREATE TABLE simulator (form TEXT NOT NULL)"
# Seconds to wait for another process that is writing, when the store is opened.
_PATIENCE = 60


class Store:
    """No connection stays open, so it serves any thread, and leaves no second file behind.

    Its methods raise `OSError` if the file cannot be used, and `ValueError` if it is damaged.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        # A simulator may change the working directory.
        self.path = Path(path).expanduser().resolve()
        self.label = f"`store` {self.path}"
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"`store` is {self.path}, which is no regular file.")
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"`store` is {self.path}, whose folder does not exist.")
        if not self.path.exists() or not self.path.stat().st_size:
            self._create()

    def read(self) -> tuple[Form, list[Runs]]:
        with self._opened("DEFERRED", _PATIENCE) as connection:
            log = list(self._runs(connection))
            return self._form(connection, log), log

    def form(self, patience: float) -> Form:
        """Another box may have written since this one read."""
        with self._opened("DEFERRED", patience) as connection:
            return self._form(connection)

    def write(self, log: Iterable[Runs], form: Form, patience: float) -> None:
        """Append runs of this form. They are on disk when it returns."""
        with self._writing(patience) as connection:
            stored = self._form(connection)
            form = stored.merged(form, self.label, "this box's runs")
            for runs in log:
                connection.executemany("INSERT INTO runs VALUES (?, ?, ?)", _rows(runs))
            if form != stored:
                _set_form(connection, form)

    def delete_failed(self, patience: float) -> None:
        with self._writing(patience) as connection:
            failed = [flag for runs in self._runs(connection) for flag in runs.have_failed]
            rowids = connection.execute("SELECT rowid FROM runs ORDER BY rowid").fetchall()
            doomed = itertools.compress(rowids, failed)
            connection.executemany("DELETE FROM runs WHERE rowid = ?", doomed)

    def _create(self) -> None:
        with self._transaction("EXCLUSIVE", _PATIENCE) as connection:
            # Another process may have been first.
            if not self.path.stat().st_size:
                connection.execute(f"PRAGMA application_id = {_APPLICATION}")
                _create_tables(connection)

    @contextlib.contextmanager
    def _opened(self, kind: str, patience: float) -> Iterator[sqlite3.Connection]:
        # SQLite would begin a new file.
        if not self.path.exists():
            raise FileNotFoundError(f"{self.label} is gone.")
        with self._transaction(kind, patience) as connection:
            self._check(connection)
            yield connection

    @contextlib.contextmanager
    def _writing(self, patience: float) -> Iterator[sqlite3.Connection]:
        # A lesser lock would meet a reader only at the commit, after all the work.
        with self._opened("EXCLUSIVE", patience) as connection:
            if _pragma(connection, "user_version") == 1:
                self._upgrade(connection)
            yield connection

    @contextlib.contextmanager
    def _transaction(self, kind: str, patience: float) -> Iterator[sqlite3.Connection]:
        try:
            connection = sqlite3.connect(self.path, timeout=patience)
            with contextlib.closing(connection), connection:
                connection.execute(f"BEGIN {kind}")
                yield connection
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot use {self.label}: {error}.") from None
        except sqlite3.DatabaseError as error:
            raise self._damaged(error) from None

    def _check(self, connection: sqlite3.Connection) -> None:
        if _pragma(connection, "application_id") != _APPLICATION:
            raise ValueError(f"{self.label} is no store of runs.")
        version = _pragma(connection, "user_version")
        if version > VERSION:
            raise ValueError(
                f"{self.label} has format version {version}, and this release reads up to "
                f"{VERSION}. A newer jloewner wrote it: upgrade."
            )
        # SQLite misses whole pages, but reads the lost part of the last one as zeros.
        if self.path.stat().st_size % _pragma(connection, "page_size"):
            raise self._damaged("it ends in the middle of a page")

    def _damaged(self, cause: object) -> ValueError:
        return ValueError(f"{self.label} is cut short, damaged, or no store of runs: {cause}.")

    @contextlib.contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, LookupError) as error:
            raise self._damaged(f"a row cannot be read ({error})") from None

    def _runs(self, connection: sqlite3.Connection) -> Iterator[Runs]:
        rows = connection.execute("SELECT point, value, form FROM runs ORDER BY rowid")
        with self._decoding():
            for text, group in itertools.groupby(rows, lambda row: row[2]):
                yield _decoded(list(group), text)

    def _form(self, connection: sqlite3.Connection, log: Sequence[Runs] = ()) -> Form:
        """Format 1 tells it only by its runs. `log` has them, if they are read already."""
        if _pragma(connection, "user_version") == 1:
            form = Form()
            for runs in log or self._runs(connection):
                form = form.merged(runs.form, self.label, "its later rows")
            return form
        row = connection.execute("SELECT form FROM simulator").fetchone()
        if row is None:
            return Form()
        with self._decoding():
            fields = json.loads(row[0])
            return Form(
                inputs=fields["inputs"],
                names=_as_tuple(fields["names"]),
                is_ordered=fields["ordered"],
                shape=_as_tuple(fields["shape"]),
                layout=fields["outputs"] and Layout.from_json(fields["outputs"]),
            )

    def _upgrade(self, connection: sqlite3.Connection) -> None:
        """Format 1 allows a point only once, and SQLite cannot lift that in place."""
        form = self._form(connection)
        connection.execute("ALTER TABLE runs RENAME TO old")
        _create_tables(connection)
        connection.execute("INSERT INTO runs SELECT point, value, form FROM old ORDER BY rowid")
        connection.execute("DROP TABLE old")
        _set_form(connection, form)


def _pragma(connection: sqlite3.Connection, name: str) -> int:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]


def _create_tables(connection: sqlite3.Connection) -> None:
    connection.execute(f"PRAGMA user_version = {VERSION}")
    connection.execute(_RUNS)
    connection.execute(_SIMULATOR)


def _set_form(connection: sqlite3.Connection, form: Form) -> None:
    fields = {
        "inputs": form.inputs,
        "names": form.names,
        "ordered": form.is_ordered,
        "shape": form.shape,
        "outputs": form.layout and form.layout.to_json(),
    }
    connection.execute("REPLACE INTO simulator (rowid, form) VALUES (1, ?)", [json.dumps(fields)])


def _rows(runs: Runs) -> Iterator[tuple[bytes, bytes, str]]:
    points = _little_endian(runs.points)
    values = _little_endian(runs.values)
    fields = {
        "dtypes": [points.dtype.str, values.dtype.str],
        "shape": values.shape[1:],
        "outputs": runs.layout and runs.layout.to_json(),
        "added": runs.are_added,
        "names": runs.names,
    }
    text = json.dumps(fields)
    for point, value in zip(points, values, strict=True):
        yield point.tobytes(), value.tobytes(), text


def _decoded(rows: list[tuple[bytes, bytes, str]], text: str) -> Runs:
    fields = json.loads(text)
    point_dtype, value_dtype = fields["dtypes"]
    if value_dtype == "<V2":
        # NumPy has no code of its own for JAX's two-byte float.
        value_dtype = jnp.bfloat16
    points = np.frombuffer(b"".join(row[0] for row in rows), point_dtype)
    values = np.frombuffer(b"".join(row[1] for row in rows), value_dtype)
    return Runs(
        points=points.reshape(len(rows), -1),
        values=values.reshape(len(rows), *fields["shape"]),
        layout=fields["outputs"] and Layout.from_json(fields["outputs"]),
        are_added=fields["added"],
        # Rows of format 1 have none.
        names=_as_tuple(fields.get("names")),
    )


def _little_endian(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("<"), copy=False)


def _as_tuple(items: list | None) -> tuple | None:
    return None if items is None else tuple(items)
