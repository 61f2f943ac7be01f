"""Outputs that come as a dict. Inside the library they are one vector, entry after entry."""

import dataclasses
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._kernels.arrays import AnyArray, namespace, to_common_dtype
from .display import abbreviated

Path = tuple[str | int, ...]
Output = int | str | Path | None
# An output axis's name, and its labels if it has any.
LabelledAxis = tuple[str, tuple[str | bool, ...] | None]


class Entry(NamedTuple):
    """One array of the output: the keys that lead to it, and its xarray axes if it had any."""

    path: Path
    shape: tuple[int, ...]
    is_real: bool
    axes: tuple[LabelledAxis, ...] = ()

    @property
    def label(self) -> str:
        return ".".join(map(str, self.path))


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of an output. One entry with no keys is a plain array with labelled axes."""

    entries: tuple[Entry, ...]

    @property
    def is_dict(self) -> bool:
        return bool(self.entries[0].path)

    @property
    def output_shape(self) -> tuple[int, ...]:
        if not self.is_dict:
            return self.entries[0].shape
        return (sum(math.prod(entry.shape) for entry in self.entries),)

    def split(self, values: Inexact[AnyArray, "... outputs"], keep_complex: bool) -> Any:
        """The dict of a model's flat values. Entries that were real are real again."""
        if not self.is_dict:
            return values
        ends = np.cumsum([math.prod(entry.shape) for entry in self.entries])[:-1].tolist()
        pieces = namespace(values).split(values, ends, axis=-1)
        arrays = []
        for entry, piece in zip(self.entries, pieces, strict=True):
            array = piece.reshape(values.shape[:-1] + entry.shape)
            arrays.append(array.real if entry.is_real and not keep_complex else array)
        return self.nested(arrays)

    def nested(self, arrays: Sequence[Any]) -> dict[Any, Any]:
        """The dict that holds one of `arrays` per entry."""
        return nested({e.path: array for e, array in zip(self.entries, arrays, strict=True)})

    def as_complex(self) -> "Layout":
        return Layout(tuple(entry._replace(is_real=False) for entry in self.entries))

    @property
    def places(self) -> list[tuple[Any, ...]]:
        """The keys and indices of each number in the flat output."""
        return [(*entry.path, *at) for entry in self.entries for at in np.ndindex(entry.shape)]

    def to_json(self) -> str:
        return json.dumps([entry._asdict() for entry in self.entries])

    @classmethod
    def from_json(cls, text: str) -> "Layout":
        def frozen(item: Any) -> Any:
            return tuple(map(frozen, item)) if isinstance(item, list) else item

        fields = ({key: frozen(item) for key, item in each.items()} for each in json.loads(text))
        return cls(tuple(Entry(**each) for each in fields))

    def __str__(self) -> str:
        listed = (f"{entry.label} {entry.shape or ''}".strip() for entry in self.entries)
        return f"{{{abbreviated(listed)}}}" if self.is_dict else str(self.output_shape)


def leaves_of(output: Any, label: str, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The keys and the array of each entry of a nested dict, in its own order."""
    if not isinstance(output, Mapping):
        yield path, output
        return
    if not output:
        raise ValueError(f"{label}{subscripts(path)} is an empty dict: it has no output.")
    for key, item in output.items():
        key = key.item() if isinstance(key, np.generic) else key
        if not isinstance(key, str | int):
            raise TypeError(f"{label} has the key {key!r}; keys must be strings or integers.")
        yield from leaves_of(item, label, (*path, key))


def nested(arrays: Mapping[Path, Any]) -> dict[Any, Any]:
    """The dict whose `leaves_of` these are."""
    whole: dict[Any, Any] = {}
    for (*parents, key), array in arrays.items():
        part = whole
        for parent in parents:
            part = part.setdefault(parent, {})
        part[key] = array
    return whole


def subscripts(path: Path) -> str:
    return "".join(f"[{key!r}]" for key in path)


def joined(arrays: Mapping[Path, AnyArray], leading: int, label: str) -> tuple[AnyArray, Layout]:
    """The entries side by side on one last axis, behind the `leading` axes that they share."""
    first = next(iter(arrays))
    batch = arrays[first].shape[:leading]
    for path, array in arrays.items():
        if array.ndim < leading or array.shape[:leading] != batch:
            raise ValueError(
                f"{label}{subscripts(path)} has shape {array.shape}, and {subscripts(first)} has "
                f"{arrays[first].shape}: all must start with the same {leading} axes of samples."
            )
    entries = []
    flat = []
    for path, array in arrays.items():
        shape = array.shape[leading:]
        entries.append(Entry(path, shape, is_real=array.dtype.kind != "c"))
        flat.append(array.reshape(*batch, math.prod(shape)))
    values = namespace(*flat).concatenate(to_common_dtype(*flat), axis=-1)
    return values, Layout(tuple(entries))


def find_output(model: Any, output: Output) -> tuple[int, Entry, str]:
    """One output's place in the flat output, its entry and its label. By default the first.

    `output` lists keys, then indices or labels.
    """
    layout = model._layout or Layout((Entry((), model.output_shape, is_real=False),))
    places = layout.places
    asked = places[0] if output is None else tuple(np.ravel(np.array(output, object)))
    for entry in layout.entries:
        keys = asked[: len(entry.path)]
        rest = asked[len(entry.path) :]
        if keys != entry.path or len(rest) != len(entry.shape):
            continue
        labels = [own for _, own in entry.axes] or [None] * len(rest)
        index = tuple(map(_position, rest, entry.shape, labels))
        if (*keys, *index) in places:
            shown = [str(own[at] if own else at) for at, own in zip(index, labels, strict=True)]
            label = f"{entry.label or 'output'}[{', '.join(shown)}]" if shown else entry.label
            return places.index((*keys, *index)), entry, label
    kind = "is" if layout.is_dict else "has shape"
    raise ValueError(f"`output` is {output}, but the output {kind} {layout}.")


def _position(index: Any, length: int, labels: Sequence[Any] | None) -> Any:
    if isinstance(index, str):
        return labels.index(index) if labels and index in labels else None
    return index + length if index < 0 else index
