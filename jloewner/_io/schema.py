"""A model as named arrays, and back. The format is described in docs/data.md."""

import contextlib

import jax
import numpy as np

from .._models.base import Model
from .._models.compressed import CompressedModel
from .._models.forms import DenseModel, TensorTrainModel
from .._models.layout import Layout, leaves_of

FORMAT = "jloewner"
VERSION = 2

Arrays = dict[str, np.ndarray]


def to_arrays(model: Model) -> Arrays:
    inner = model.inner if isinstance(model, CompressedModel) else model
    if isinstance(inner, TensorTrainModel):
        kind, arrays = "tensor-train", {"output_shape": np.array(inner.output_shape, np.int64)}
        lists = {"denominator": inner.denominator, "numerator": inner.numerator}
    else:
        dense = inner.to_dense()
        kind, lists, arrays = "dense", {}, {"weights": dense.weights, "values": dense.values}
    for label, items in {"nodes": model.nodes, **lists}.items():
        arrays |= {f"{label}_{at}": item for at, item in enumerate(items)}
    if isinstance(model, CompressedModel):
        arrays |= {"basis": model.basis}
    header = {"format": FORMAT, "version": VERSION, "kind": kind}
    labels = {"names": model.names, "conjugate": model.conjugate}
    layout = model._layout and model._layout.to_json()
    optional = {"bounds": model._box, "error": model._error, "outputs": layout}
    everything = header | labels | jax.device_get(arrays) | optional
    return {key: np.asarray(item) for key, item in everything.items() if item is not None}


def from_arrays(arrays: Arrays) -> Model:
    if str(arrays["format"]) != FORMAT:
        raise ValueError("it is not a jloewner model.")
    if not 1 <= (version := int(arrays["version"])) <= VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {VERSION}. A newer "
            "jloewner wrote it: upgrade."
        )
    model = _stored_form(arrays)
    if "basis" in arrays:
        model = CompressedModel(model, _numbers(arrays, "basis"))
    for key, shape in {"bounds": (len(model.names), 2, 2), "error": ()}.items():
        if key in arrays and (arrays[key].shape != shape or arrays[key].dtype.kind != "f"):
            raise ValueError(f"its array {key} must be real and of shape {shape}.")
    covered = list(arrays["bounds"] @ [1, 1j]) if "bounds" in arrays else None
    layout = _layout(str(arrays["outputs"])) if "outputs" in arrays else None
    return model._described(covered=covered, accuracy=arrays.get("error"), layout=layout)


def _stored_form(arrays: Arrays) -> Model:
    names, kind = arrays["names"].tolist(), str(arrays["kind"])

    def each(label: str) -> list[np.ndarray]:
        return [_numbers(arrays, f"{label}_{at}") for at in range(len(names))]

    labels = {"names": names, "conjugate": bool(arrays["conjugate"])}
    if kind == "dense":
        weights, values = _numbers(arrays, "weights"), _numbers(arrays, "values")
        return DenseModel(each("nodes"), weights, values, **labels)
    if kind == "tensor-train":
        trains, shape = (each("denominator"), each("numerator")), arrays["output_shape"].tolist()
        return TensorTrainModel(each("nodes"), *trains, output_shape=shape, **labels)
    raise ValueError(f"it holds an unknown kind of model, {kind!r}.")


def _numbers(arrays: Arrays, key: str) -> np.ndarray:
    if arrays[key].dtype.kind not in "fc":
        raise ValueError(f"its array {key} has dtype {arrays[key].dtype}.")
    return arrays[key]


def _layout(text: str) -> Layout:
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        layout = Layout.from_json(text)
        paths = [entry.path for entry in layout.entries]
        if paths == [()] or list(dict(leaves_of(layout.nested(paths), ""))) == paths:
            return layout
    raise ValueError("its array outputs does not describe a dict.")
