"""Lets `jax.export` serialise a program that takes or returns a model or another record."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.export
import numpy as np

from .._kernels.modules import assembled
from .compressed import CompressedModel
from .forms import DenseModel, TensorTrainModel
from .layout import Layout

# By the name of a static field: what makes its value from the tuples and strings of JSON.
Readers = Mapping[str, Callable[[Any], Any]]


def register_models() -> None:
    for form in (DenseModel, TensorTrainModel, CompressedModel):
        register_module(form)


def register_module(kind: type, **readers: Callable[[Any], Any]) -> None:
    """An Equinox module whose static fields JSON can hold. A `_layout` needs no reader."""
    # A notebook may reload the library, and a name can be registered once.
    with contextlib.suppress(ValueError):
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=f"jloewner.{kind.__name__}",
            serialize_auxdata=functools.partial(_to_bytes, kind),
            deserialize_auxdata=functools.partial(
                _from_bytes, kind, {"_layout": Layout.from_json, **readers}
            ),
        )


def register_tuple(kind: type) -> None:
    """A named tuple."""
    with contextlib.suppress(ValueError):
        jax.export.register_namedtuple_serialization(
            kind, serialized_name=f"jloewner.{kind.__name__}"
        )


def _fields(kind: type, *, static: bool) -> list[str]:
    return [f.name for f in dataclasses.fields(kind) if f.metadata.get("static", False) == static]


def _to_bytes(kind: type, auxiliary: Any) -> bytes:
    # After one entry of its own, Equinox lists the values of the static fields.
    static = dict(zip(_fields(kind, static=True), auxiliary[1:], strict=True))
    return json.dumps(static, default=_for_json).encode()


def _for_json(value: Layout | np.generic) -> Any:
    return value.to_json() if isinstance(value, Layout) else value.item()


def _from_bytes(kind: type, readers: Readers, data: bytes) -> Any:
    static = {name: _as_tuples(value) for name, value in json.loads(data).items()}
    for name, read in readers.items():
        if static.get(name):
            static[name] = read(static[name])
    module = assembled(kind, static | dict.fromkeys(_fields(kind, static=False)))
    return jax.tree.structure(module).node_data()[1]  # pyright: ignore[reportOptionalSubscript]


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
