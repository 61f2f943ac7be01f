"""A model as named arrays, and back. The format is described in docs/data.md."""

import contextlib

import jax
import numpy as np

from .._kernels.arrays import cast, put
from .._kernels.placement import enable_x64
from .._models import trial
from .._models.base import Model
from .._models.box import MODES
from .._models.compressed import CompressedModel
from .._models.forms import DenseModel, TensorTrainModel
from .._models.layout import Layout, leaves_of
from .._systems.fidelity import mismatch

FORMAT = "jloewner"
VERSION = 3
# A model that float32 moves by this share of an output's peak, at one of so many points, is wrong.
_MOST_LOSS, _PROBES = 1e-2, 64

Arrays = dict[str, np.ndarray]


def to_arrays(model: Model) -> Arrays:
    inner = model.inner if isinstance(model, CompressedModel) else model
    if isinstance(inner, TensorTrainModel):
        kind, arrays = "tensor-train", {"output_shape": np.array(inner.output_shape, np.int64)}
        lists = {"denominator": inner.denominator, "numerator": inner.numerator}
        arrays["order"] = np.array(inner.order, np.int64)
    else:
        dense = inner.to_dense()
        kind, lists, arrays = "dense", {}, {"weights": dense.weights, "values": dense.values}
    for label, items in {"nodes": model.nodes, **lists}.items():
        arrays |= {f"{label}_{at}": item for at, item in enumerate(items)}
    if isinstance(model, CompressedModel):
        arrays |= {"basis": model.basis, "offset": model.offset}
    header = {"format": FORMAT, "version": VERSION, "kind": kind}
    labels = {"names": model.names, "conjugate": model.conjugate}
    layout = model._layout and model._layout.to_json()
    optional = {"error": model._own_error(), "outputs": layout}
    optional["relative"] = model._is_relative or None
    if model._box is not None:
        box, words = np.asarray(model._box), {signs: word for word, signs in MODES.items()}
        modes = [words[*signs] for signs in np.where(box[:, 2] < 0, -1, 1)]
        optional |= {"bounds": box[:, :2], "outside": modes, "margin": box[:, 3]}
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
    parts = [_numbers(arrays, key) if key in arrays else None for key in ("basis", "offset")]
    model, n = CompressedModel(model, *parts) if jax.tree.leaves(parts) else model, len(model.names)
    for key, shape in {"bounds": (n, 2, 2), "error": (), "margin": (n, 2)}.items():
        if key in arrays and (arrays[key].shape != shape or arrays[key].dtype.kind != "f"):
            raise ValueError(f"its array {key} must be real and of shape {shape}.")
    if "offset" in arrays and arrays["offset"].shape != model.output_shape:
        raise ValueError(f"its array offset must be of shape {model.output_shape}.")
    covered = list(arrays["bounds"] @ [1, 1j]) if "bounds" in arrays else None
    layout = _layout(str(arrays["outputs"])) if "outputs" in arrays else None
    known = {"accuracy": arrays.get("error"), "is_relative": bool(arrays.get("relative"))}
    model = model._described(covered=covered, layout=layout, **known)
    if "outside" in arrays:
        if arrays["outside"].shape != (n,) or not set(arrays["outside"]) <= set(MODES):
            raise ValueError(f"its array outside must hold one of {tuple(MODES)} per variable.")
        box = put(np.array(model._known_box()), np.s_[:, 3], arrays["margin"])
        box[:, 2] = [MODES[word] for word in arrays["outside"].tolist()]
        model = model._replaced(_box=jax.device_put(box))
    return model


def survives_float32(arrays: Arrays) -> bool:
    """Whether rounding keeps the stored model between its nodes, and its basis and offset."""
    with enable_x64(True), jax.default_device("cpu"):
        exact, random = jax.device_get(_stored_form(arrays)), np.random.default_rng(0)
    used = [np.sort(own[is_used]) for own, is_used in zip(exact.nodes, exact._used(), strict=True)]
    points = [np.interp(random.random(_PROBES), np.linspace(0, 1, len(x)), x) for x in used]
    others = (arrays[key].reshape(-1, 1) for key in ("basis", "offset") if key in arrays)
    pairs = [[cast(array, np.dtype("f")), array] for array in others]
    pairs += [[trial.values_at(x, points) for x in (trial.rounded(exact, np.dtype("f")), exact)]]
    return all(mismatch(*pair) <= _MOST_LOSS for pair in pairs)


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
        order = arrays["order"].tolist() if "order" in arrays else None
        return TensorTrainModel(each("nodes"), *trains, output_shape=shape, order=order, **labels)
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
