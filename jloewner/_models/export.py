"""Lets `jax.export` serialise a program that takes or returns a model."""

import contextlib
import dataclasses
import functools
import json
from typing import Any

import jax
import jax.export

from .._kernels.modules import assembled
from .base import Model
from .compressed import CompressedModel
from .forms import DenseModel, TensorTrainModel
from .layout import Layout


def register_models() -> None:
    for form in (DenseModel, TensorTrainModel, CompressedModel):
        # A notebook may reload the library, and a name can be registered once.
        with contextlib.suppress(ValueError):
            jax.export.register_pytree_node_serialization(
                form,
                serialized_name=f"jloewner.{form.__name__}",
                serialize_auxdata=functools.partial(_to_bytes, form),
                deserialize_auxdata=functools.partial(_from_bytes, form),
            )


def _fields(form: type[Model], *, static: bool) -> list[str]:
    return [f.name for f in dataclasses.fields(form) if f.metadata.get("static", False) == static]


def _to_bytes(form: type[Model], auxiliary: Any) -> bytes:
    # After one entry of its own, Equinox lists the values of the static fields.
    static = dict(zip(_fields(form, static=True), auxiliary[1:], strict=True))
    return json.dumps(static, default=Layout.to_json).encode()


def _from_bytes(form: type[Model], data: bytes) -> Any:
    static = {key: tuple(x) if isinstance(x, list) else x for key, x in json.loads(data).items()}
    if static["_layout"]:
        static["_layout"] = Layout.from_json(str(static["_layout"]))
    model = assembled(form, static | dict.fromkeys(_fields(form, static=False)))
    return jax.tree.structure(model).node_data()[1]  # pyright: ignore[reportOptionalSubscript]
