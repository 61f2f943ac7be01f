"""A simulator's runs, and the form that all runs of one simulator share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._models.display import abbreviated
from ..._models.layout import Layout, Path
from .memo import Points, RawValues

Names = tuple[str, ...]


class FormError(ValueError):
    """Runs or variables do not go with the runs that are there."""


class Form(NamedTuple):
    """What is known of a simulator. Each field is None until something shows it.

    Attributes:
        inputs: the number of variables.
        names: the variables' names.
        is_ordered: whether `names` has the order in which the simulator takes them. A fit tells
            that. A table of added runs does not.
        shape: that of one run's flat output.
        layout: the entries of that output, if it is a dict.
    """

    inputs: int | None = None
    names: Names | None = None
    is_ordered: bool = False
    shape: tuple[int, ...] | None = None
    layout: Layout | None = None

    @property
    def variables(self) -> "Form":
        """What it tells of the inputs alone."""
        return Form(self.inputs, self.names, self.is_ordered)

    @property
    def shapes(self) -> dict[Path, tuple[int, ...] | None]:
        """Each output's shape, by its keys. A plain array has none."""
        if self.layout is None:
            return {(): self.shape}
        return {entry.path: entry.shape for entry in self.layout.entries}

    def merged(self, new: "Form", holder: str, subject: str) -> "Form":
        """All that the two forms tell. `holder` and `subject` name their owners, for an error."""
        if new == self:
            return self
        _check_variables(self, new, holder, subject)
        _check_outputs(self, new, holder, subject)
        naming = self
        if not self.names or (new.is_ordered and not self.is_ordered):
            naming = new
        return Form(
            inputs=self.inputs or new.inputs,
            names=naming.names,
            is_ordered=naming.is_ordered,
            shape=new.shape if self.shape is None else self.shape,
            layout=_merged_layout(self.layout, new.layout),
        )


class Runs(NamedTuple):
    """Points, and the results there with flat outputs.

    Attributes:
        layout: the entries of the outputs, if they were a dict.
        are_added: whether the user brought them.
        names: those of the columns of `points`. Without them they are in the simulator's order.
    """

    points: Points
    values: RawValues
    layout: Layout | None = None
    are_added: bool = False
    names: Names | None = None

    @property
    def have_failed(self) -> Bool[np.ndarray, " m"]:
        """NaN in one output is enough, since a fit leaves the whole run out."""
        return any_in_row(np.isnan(self.values))

    @property
    def form(self) -> Form:
        """A failure may have any shape, such as one NaN for a dict, and so it tells none."""
        if self.have_failed.all():
            return Form(self.points.shape[1], self.names)
        return self.own_form

    @property
    def own_form(self) -> Form:
        """Also of failures."""
        shape = self.values.shape[1:]
        return Form(self.points.shape[1], self.names, shape=shape, layout=self.layout)

    def at(self, rows: np.ndarray) -> "Runs":
        return self._replace(points=self.points[rows], values=self.values[rows])

    def arranged(self, form: Form) -> "Runs":
        """With named variables in the order of `form`, which must have the same."""
        if not (self.names and form.names):
            return self
        points = self.points[:, _positions(form.names, self.names)]
        return self._replace(points=points, names=None if form.is_ordered else form.names)

    def values_as(self, form: Form) -> RawValues:
        """With a dict's entries in the order of `form`. Failures of another shape become NaN."""
        if self.own_form.shapes != form.shapes:
            return np.full((len(self.values), *(form.shape or ())), np.nan, np.float32)
        if not (self.layout and form.layout) or self.layout == form.layout:
            return self.values
        return self.values[:, _positions(form.layout.places, self.layout.places)]


def any_in_row(flags: Bool[np.ndarray, "m ..."]) -> Bool[np.ndarray, " m"]:
    return np.asarray(flags.any(axis=tuple(range(1, flags.ndim))))


def names_among(table: Mapping[Any, Any]) -> Names | None:
    """The keys, if they are names. The columns of a matrix, or of a bare frame, have numbers."""
    if all(isinstance(key, str) for key in table):
        return tuple(map(str, table))
    return None


def _positions(wanted: Any, given: Any) -> list[int]:
    position = {item: at for at, item in enumerate(given)}
    return [position[item] for item in wanted]


def _check_variables(old: Form, new: Form, holder: str, subject: str) -> None:
    if old.names and new.names and old.names != new.names:
        held = abbreviated(map(repr, old.names))
        given = abbreviated(map(repr, new.names))
        if set(old.names) != set(new.names):
            raise FormError(
                f"{holder} has runs of the variables ({held}), not ({given}) as in {subject}. "
                "Use its names: `fit` can give the model others, as `names`. Or use none, to go by "
                "position."
            )
        if old.is_ordered and new.is_ordered:
            raise FormError(
                f"{holder} has runs of the variables in the order ({held}), not ({given}) as in "
                f"{subject}. The simulator is called by position, so list them in its order."
            )
    if old.inputs and new.inputs and old.inputs != new.inputs:
        raise FormError(
            f"{holder} has runs of {old.inputs} inputs, not {new.inputs} inputs as in {subject}."
        )


def _check_outputs(old: Form, new: Form, holder: str, subject: str) -> None:
    if old.shape is None or new.shape is None or old.shapes == new.shapes:
        return
    raise FormError(
        f"{holder} cannot take {subject}, which changed from outputs {old.layout or old.shape} "
        f"to outputs {new.layout or new.shape}."
    )


def _merged_layout(old: Layout | None, new: Layout | None) -> Layout | None:
    """In the old order. An entry is real only if it always was."""
    if old is None or new is None:
        return old or new
    real = {entry.path for entry in new.entries if entry.is_real}
    entries = (each._replace(is_real=each.is_real and each.path in real) for each in old.entries)
    return Layout(tuple(entries))
