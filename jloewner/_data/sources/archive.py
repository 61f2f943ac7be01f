"""A black box's runs in memory."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, UInt64

from ..._models.layout import Layout
from .lock import CopyableLock
from .memo import Memo, Points, RawValues, listed
from .runs import Form, Runs, any_in_row

Keys = UInt64[np.ndarray, " m"]
# Where runs are in the log: the part, the row in it, and 1 if the run failed.
Places = Int[np.ndarray, "m 3"]


class Archive:
    """A log of runs, with an index by point. Any thread may use it.

    At each point, the first run that succeeded counts, or else the first. Runs are indexed only
    when somebody looks, since that takes far longer for one at a time. An interrupt may leave a
    run in the log twice, which does no harm, and never leaves one out.

    Attributes:
        holder: what to call it in an error.
    """

    def __init__(self, holder: str, form: Form | None = None, log: Sequence[Runs] = ()) -> None:
        self.holder = holder
        self._lock = CopyableLock()
        # A fit that ended before its first run leaves no names behind.
        self._is_blank = form in (None, Form())
        self._restart(log, form or Form())

    def keep(self, runs: Runs, subject: str, position: int = 0) -> None:
        """Runs are listed by their `position` in the batch, in whatever order they finish."""
        with self._lock:
            self.form = self.form.merged(runs.form, self.holder, subject)
            self._arrived.append((position, runs))
            self._is_blank = False

    def expect(self, variables: Form, subject: str) -> None:
        """Learn the variables. Runs that were added by name follow their order."""
        with self._lock:
            self._index_arrived()
            known = Form() if self._is_blank else self.form
            form = known.merged(variables, self.holder, subject)
            if form.names != self.form.names:
                self._restart(self._parts, form)
            self.form = form

    def forget_failed(self) -> int:
        with self._lock:
            count = int(self.have_failed.sum())
            if count:
                parts = [part.at(~part.have_failed) for part in self._parts]
                self._restart([part for part in parts if len(part.points)], self.form)
            return count

    def __len__(self) -> int:
        return len(self._places())

    @property
    def points(self) -> Points:
        with self._lock:
            places = self._places()
            if not len(places):
                return np.empty((0, 0))
            dtype = np.result_type(*{part.points.dtype for part in self._parts})
            points = np.empty((len(places), self._parts[0].points.shape[1]), dtype)
            for part, chosen in self._by_part(places):
                points[chosen] = part.points[places[chosen, 1]]
            return points

    @property
    def values(self) -> Any:
        """An array, or a dict of them."""
        with self._lock:
            values = self._values(self._places())
            return self.layout.split(values, keep_complex=False) if self.layout else values

    @property
    def layout(self) -> Layout | None:
        with self._lock:
            return self._shown_form().layout

    @property
    def have_failed(self) -> Bool[np.ndarray, " m"]:
        return self._places()[:, 2] == 1

    def points_and_origins(self) -> tuple[Points, Bool[np.ndarray, " m"]]:
        """`points`, and which of them were added."""
        with self._lock:
            points = self.points
            are_added = np.array([part.are_added for part in self._parts], bool)
            return points, are_added[self._places()[:, 0]]

    def news_among(self, runs: Runs, subject: str) -> Runs:
        """Of these runs, those at new points and those that mend a failure. Nothing is kept.

        Raises:
            ValueError: if one contradicts another of them, or a run here that succeeded.
        """
        with self._lock:
            form = self.form.merged(runs.form, self.holder, subject)
            runs = runs.arranged(form)
            keys = listed(runs.points).keys
            rows = self.find(keys)
            has_succeeded = np.isin(rows, np.flatnonzero(~self.have_failed))
            # Until a fit tells the order, runs by name and by position may only seem to meet.
            is_known = np.isin(rows, self._rows_given_as(runs))
            # A table may list a failure, and the run that mended it.
            expected = Archive(self.holder, form, [runs]).values_at(keys)
            differs = np.zeros(len(keys), bool)
            if form.shape is not None:
                differs = ~_are_close(runs.values_as(form), expected)
            if has_succeeded.any():
                held = self.values_at(keys[has_succeeded])
                differs[has_succeeded] |= ~_are_close(expected[has_succeeded], held)
            differs &= ~runs.have_failed
            if differs.any():
                row = int(differs.argmax())
                raise _contradiction(row, is_sure=is_known[row] or not has_succeeded[row])
            mends = ~runs.have_failed & ~has_succeeded
            return runs.at(~is_known | mends)

    def end_batch(self) -> None:
        """Later runs are listed after all of these."""
        with self._lock:
            self._index_arrived()

    def find(self, keys: Keys) -> Int[np.ndarray, " m"]:
        """The rows of `points` that have these keys, and -1 where none has."""
        with self._lock:
            self._index_arrived()
            return self._index.find(keys)

    def values_at(self, keys: Keys) -> RawValues:
        """The flat values at points that are all here."""
        with self._lock:
            rows = self.find(keys)
            return self._values(self._places()[rows])

    def _places(self) -> Places:
        with self._lock:
            self._index_arrived()
            return self._index.values if len(self._index) else np.empty((0, 3), int)

    def _rows_given_as(self, runs: Runs) -> Int[np.ndarray, " count"]:
        """The rows of `points` that go by name if these runs do, or else by position."""
        parts = self._places()[:, 0]
        is_alike = np.array([part.names == runs.names for part in self._parts], bool)
        return np.flatnonzero(is_alike[parts])

    def _shown_form(self) -> Form:
        """Until a run succeeds, that of the failure with the most outputs."""
        self._index_arrived()
        if self.form.shape is not None or not self._parts:
            return self.form
        return max(self._parts, key=lambda part: part.values[0].size).own_form

    def _values(self, places: Places) -> RawValues:
        form = self._shown_form()
        # NaN fits the lowest precision, which does not hide that of the numbers.
        has_nan = places[:, 2].any() or not self._dtypes
        dtype = np.result_type(*self._dtypes, *([np.float32] if has_nan else []))
        values = np.empty((len(places), *(form.shape or ())), dtype)
        for part, chosen in self._by_part(places):
            found = part.at(places[chosen, 1]).values_as(form)
            values[chosen] = found if np.iscomplexobj(values) else np.real(found)
        return values

    def _by_part(self, places: Places) -> Iterator[tuple[Runs, np.ndarray]]:
        """Each part that holds some of these places, and which they are."""
        order = np.argsort(places[:, 0], kind="stable")
        parts, starts = np.unique(places[order, 0], return_index=True)
        for part, chosen in zip(parts, np.split(order, starts)[1:], strict=True):
            yield self._parts[part], chosen

    def _restart(self, log: Sequence[Runs], form: Form) -> None:
        """Have these runs alone, and index them anew."""
        arrived = [(-1, runs) for runs in log]
        index = Memo()
        dtypes: set[np.dtype] = set()
        # No call comes between these, so no interrupt does.
        self.form = form
        self._arrived: list[tuple[int, Runs]] = arrived
        self._parts: list[Runs] = []
        self._index = index
        self._dtypes = dtypes

    def _index_arrived(self) -> None:
        if not self._arrived:
            return
        in_order = (runs for _, runs in sorted(self._arrived, key=lambda pair: pair[0]))
        for _, group in itertools.groupby(in_order, _kind):
            self._append(_concatenated(list(group)).arranged(self.form))
        self._arrived = []

    def _append(self, runs: Runs) -> None:
        count = len(runs.points)
        failed = runs.have_failed
        places = np.column_stack([np.full(count, len(self._parts)), np.arange(count), failed])
        self._parts.append(runs)
        if not (failed.all() and np.isnan(runs.values).all()):
            self._dtypes.add(runs.values.dtype)
        rows = self._index.put(listed(runs.points).keys, places)
        indexed = self._index.values
        mending = np.flatnonzero((indexed[rows, 2] == 1) & ~failed)
        mended, first = np.unique(rows[mending], return_index=True)
        indexed[mended] = places[mending[first]]


def _contradiction(row: int, is_sure: bool) -> ValueError:
    message = f"Row {row} of `points` has another value already."
    if not is_sure:
        message += " No fit has named the variables yet: list the columns in the simulator's order."
    return ValueError(message)


def _are_close(values: RawValues, others: RawValues) -> Bool[np.ndarray, " m"]:
    return ~any_in_row(~np.isclose(values, others, atol=0))


def _kind(runs: Runs) -> tuple[Any, ...]:
    """Equal for runs that can share their arrays."""
    dtypes = runs.points.dtype, runs.values.dtype
    return dtypes, runs.values.shape[1:], runs.layout, runs.are_added, runs.names


def _concatenated(group: list[Runs]) -> Runs:
    if len(group) == 1:
        return group[0]
    points = np.concatenate([runs.points for runs in group])
    values = np.concatenate([runs.values for runs in group])
    return group[0]._replace(points=points, values=values)
