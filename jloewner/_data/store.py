"""A simulator's runs in an SQLite file. The format is described in docs/data.md."""

import contextlib
import itertools
import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._models.layout import Layout
from .memo import Points, Values

_APPLICATION, VERSION = int.from_bytes(b"jlow"), 1
_TABLE = "CREATE TABLE runs (point BLOB NOT NULL UNIQUE, value BLOB NOT NULL, form TEXT NOT NULL)"
# Seconds to wait for another process that is writing.
_PATIENCE = 60


class Runs(NamedTuple):
    """Results with flat outputs. `are_added` if the user brought them."""

    points: Points
    values: Values
    layout: Layout | None
    are_added: bool

    @property
    def form(self) -> str:
        """What all runs of one simulator share, in words."""
        return f"{self.points.shape[1]} inputs and outputs {self.layout or self.values.shape[1:]}"


class Store:
    """No connection stays open, so it serves any thread, and leaves no second file behind."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        # A simulator may change the working directory.
        self.path = Path(path).expanduser().resolve()
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"`store` is {self.path}, which is no regular file.")
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"`store` is {self.path}, whose folder does not exist.")
        with self._transaction() as connection:
            query = "SELECT * FROM pragma_application_id, pragma_user_version"
            application, version = connection.execute(query).fetchone()
            if not self.path.stat().st_size:
                connection.execute(f"PRAGMA application_id = {_APPLICATION}")
                connection.execute(f"PRAGMA user_version = {VERSION}")
                connection.execute(_TABLE)
            elif application != _APPLICATION:
                raise ValueError(f"`store` {self.path} is no store of runs.")
            elif version != VERSION:
                raise ValueError(
                    f"`store` {self.path} has format version {version}, and this release reads "
                    f"{VERSION}. A newer jloewner wrote it: upgrade."
                )

    def read(self) -> list[Runs]:
        with self._transaction() as connection:
            return list(_runs(connection.execute("SELECT * FROM runs ORDER BY rowid")))

    def write(self, runs: Runs) -> None:
        """On disk when it returns. A point that is there already keeps its value."""
        points, values = (x.astype(x.dtype.newbyteorder("<")) for x in runs[:2])
        form = {"dtypes": [points.dtype.str, values.dtype.str], "shape": values.shape[1:]}
        form |= {"outputs": runs.layout and runs.layout.to_json(), "added": runs.are_added}
        text = json.dumps(form)
        rows = ((x.tobytes(), y.tobytes(), text) for x, y in zip(points, values, strict=True))
        with self._transaction() as connection:
            connection.executemany("INSERT OR IGNORE INTO runs VALUES (?, ?, ?)", rows)
            # Another box may have begun the store since this one read it.
            first = next(_runs(connection.execute("SELECT * FROM runs ORDER BY rowid LIMIT 1")))
            if first.form != runs.form:
                raise ValueError(f"`store` {self.path} has {first.form}, not {runs.form}.")

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with (
                contextlib.closing(sqlite3.connect(self.path, _PATIENCE)) as connection,
                connection,
            ):
                connection.execute("BEGIN IMMEDIATE")
                yield connection
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot use `store` {self.path}: {error}.") from None
        except sqlite3.DatabaseError as error:
            raise ValueError(f"`store` {self.path} is no store of runs: {error}.") from None


def _runs(rows: sqlite3.Cursor) -> Iterator[Runs]:
    for text, group in itertools.groupby(rows, lambda row: row[2]):
        form, columns = json.loads(text), list(zip(*group, strict=True))
        points, values = map(np.frombuffer, map(b"".join, columns[:2]), form["dtypes"])
        count, layout = len(columns[0]), form["outputs"] and Layout.from_json(form["outputs"])
        values = values.reshape(count, *form["shape"])
        yield Runs(points.reshape(count, -1), values, layout, form["added"])
