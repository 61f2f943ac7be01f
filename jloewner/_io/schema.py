"""A model as named arrays, and back. The format is described in docs/data.md."""

import contextlib
from typing import Any

import jax
import numpy as np

from .._kernels.arrays import cast
from .._kernels.placement import enable_x64
from .._models import trial
from .._models.base import Model
from .._models.box import MODES
from .._models.compressed import CompressedModel
from .._models.forms import DenseModel, TensorTrainModel
from .._models.layout import Layout, leaves_of
from .._systems.fidelity import mismatch

FORMAT = "jloewner"
VERSION = 4
# A model that float32 moves by this share of an output's peak is wrong.
_MOST_LOSS = 1e-2
# The random points at which that is measured.
_PROBES = 64

SavedArrays = dict[str, np.ndarray]


def to_arrays(model: Model) -> SavedArrays:
    inner = model.inner if isinstance(model, CompressedModel) else model
    if isinstance(inner, TensorTrainModel):
        kind = "tensor-train"
        arrays = {
            "output_shape": np.array(inner.output_shape, np.int64),
            "order": np.array(inner.order, np.int64),
        }
        lists = {"denominator": inner.denominator, "numerator": inner.numerator}
    else:
        kind = "dense"
        dense = inner.to_dense()
        arrays = {"weights": dense.weights, "values": dense.values}
        lists = {}
    for label, items in {"nodes": model.nodes, **lists}.items():
        arrays |= {f"{label}_{at}": item for at, item in enumerate(items)}
    if isinstance(model, CompressedModel):
        arrays |= {"basis": model.basis, "offset": model.offset}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "names": model.names,
        "conjugate": model.conjugate,
    }
    description = _description(model)
    everything = header | jax.device_get(arrays) | description
    return {key: np.asarray(item) for key, item in everything.items() if item is not None}


def _description(model: Model) -> dict[str, Any]:
    """What the model knows of its fit. What is None is not saved."""
    description = {
        "error": model._own_error(),
        "outputs": model._layout.to_json() if model._layout else None,
        "relative": model._is_relative or None,
    }
    if model._box is not None:
        box = np.asarray(model._box)
        words = {signs: word for word, signs in MODES.items()}
        modes = [words[*signs] for signs in np.where(box[:, 2] < 0, -1, 1)]
        description |= {"bounds": box[:, :2], "outside": modes, "margin": box[:, 3]}
        description["reach"] = box[:, 4]
    return description


def from_arrays(arrays: SavedArrays) -> Model:
    _check_format(arrays)
    model = _stored_form(arrays)
    basis = _numbers(arrays, "basis") if "basis" in arrays else None
    offset = _numbers(arrays, "offset") if "offset" in arrays else None
    if basis is not None or offset is not None:
        model = CompressedModel(model, basis, offset)
    _check_shapes(arrays, model)
    model = model._described(
        covered=list(arrays["bounds"] @ [1, 1j]) if "bounds" in arrays else None,
        layout=_layout(str(arrays["outputs"])) if "outputs" in arrays else None,
        accuracy=arrays.get("error"),
        is_relative=bool(arrays.get("relative")),
    )
    return _with_saved_outside(model, arrays) if "outside" in arrays else model


def _check_format(arrays: SavedArrays) -> None:
    if str(arrays["format"]) != FORMAT:
        raise ValueError("it is not a jloewner model.")
    version = int(arrays["version"])
    if not 1 <= version <= VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {VERSION}. A newer "
            "jloewner wrote it: upgrade."
        )


def _check_shapes(arrays: SavedArrays, model: Model) -> None:
    """Of the optional arrays."""
    n = len(model.names)
    shapes = {"bounds": (n, 2, 2), "error": (), "margin": (n, 2), "reach": (n, 2)}
    for key, shape in shapes.items():
        if key in arrays and (arrays[key].shape != shape or arrays[key].dtype.kind != "f"):
            raise ValueError(f"its array {key} must be real and of shape {shape}.")
    if "offset" in arrays and arrays["offset"].shape != model.output_shape:
        raise ValueError(f"its array offset must be of shape {model.output_shape}.")


def _with_saved_outside(model: Model, arrays: SavedArrays) -> Model:
    """The model with the saved modes and margins beyond its bounds."""
    modes = arrays["outside"]
    if modes.shape != (len(model.names),) or not set(modes) <= set(MODES):
        raise ValueError(f"its array outside must hold one of {tuple(MODES)} per variable.")
    box = np.array(model._known_box())
    box[:, 3] = arrays["margin"]
    box[:, 4] = arrays.get("reach", arrays["margin"])
    box[:, 2] = [MODES[word] for word in modes.tolist()]
    return model._replaced(_box=jax.device_put(box))


def survives_float32(arrays: SavedArrays) -> bool:
    """Whether rounding keeps the stored model between its nodes, and its basis and offset."""
    with enable_x64(True), jax.default_device("cpu"):
        exact = jax.device_get(_stored_form(arrays))
    random = np.random.default_rng(0)
    points = []
    for nodes, is_used in zip(exact.nodes, exact._used(), strict=True):
        used = np.sort(nodes[is_used])
        points.append(np.interp(random.random(_PROBES), np.linspace(0, 1, len(used)), used))

    single = np.dtype(np.float32)
    parts = [arrays[key].reshape(-1, 1) for key in ("basis", "offset") if key in arrays]
    pairs = [(cast(part, single), part) for part in parts]
    rounded = trial.rounded(exact, single)
    pairs.append((trial.values_at(rounded, points), trial.values_at(exact, points)))
    return all(mismatch(actual, expected) <= _MOST_LOSS for actual, expected in pairs)


def _stored_form(arrays: SavedArrays) -> Model:
    names = arrays["names"].tolist()
    kind = str(arrays["kind"])

    def each(label: str) -> list[np.ndarray]:
        return [_numbers(arrays, f"{label}_{at}") for at in range(len(names))]

    conjugate = bool(arrays["conjugate"])
    if kind == "dense":
        weights = _numbers(arrays, "weights")
        values = _numbers(arrays, "values")
        return DenseModel(each("nodes"), weights, values, names=names, conjugate=conjugate)
    if kind == "tensor-train":
        denominator = each("denominator")
        numerator = each("numerator")
        output_shape = arrays["output_shape"].tolist()
        order = arrays["order"].tolist() if "order" in arrays else None
        return TensorTrainModel(
            each("nodes"),
            denominator,
            numerator,
            output_shape=output_shape,
            order=order,
            names=names,
            conjugate=conjugate,
        )
    raise ValueError(f"it holds an unknown kind of model, {kind!r}.")


def _numbers(arrays: SavedArrays, key: str) -> np.ndarray:
    if arrays[key].dtype.kind not in "fc":
        raise ValueError(f"its array {key} has dtype {arrays[key].dtype}.")
    return arrays[key]


def _layout(text: str) -> Layout:
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        layout = Layout.from_json(text)
        paths = [entry.path for entry in layout.entries]
        # Each path must come back from the dict that they make, and in the same order.
        if paths == [()] or paths == [path for path, _ in leaves_of(layout.nested(paths), "")]:
            return layout
    raise ValueError("its array outputs does not describe a dict.")
