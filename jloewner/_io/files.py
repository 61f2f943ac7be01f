"""Models in `.npz` files. The format is described in docs/data.md."""

import math
import os
import shutil
import uuid
import warnings
import zipfile
import zlib
from pathlib import Path

import jax
import numpy as np

from .._kernels.memory import TooLargeError, format_bytes
from .._models.base import Model, require_model
from .._models.forms import DenseModel, TensorTrainModel

FORMAT = "jloewner"
VERSION = 1

Arrays = dict[str, np.ndarray]


def save(path: str | os.PathLike[str], model: Model) -> None:
    """Write a model to exactly `path`. A failed save leaves an existing file whole.

    A sharded model is gathered, and saved as a dense one.
    """
    if isinstance(path, Model):
        raise TypeError("`path` is a model: `jl.save` takes the path first.")
    require_model(model)
    if model.nodes[0].ndim != 1:
        raise ValueError("`model` is a stack of models. Save them one by one.")
    arrays, target = _to_arrays(model), Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    draft = target.with_name(f".jloewner-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], *, max_bytes: int = 2**33) -> Model:
    """Read a model that `save` wrote, in this release or an earlier one. No code is unpickled.

    Args:
        path: the file.
        max_bytes: refuse a file whose arrays declare more than this, before reading them.
    """
    try:
        arrays = _read(Path(path), max_bytes)
        model = _from_arrays(arrays)
    except TooLargeError:
        raise
    except KeyError as error:
        raise ValueError(f"Cannot load {path}: it lacks the array {error}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise ValueError(
            f"Cannot load {path}: it is truncated, damaged or not an .npz file ({error})."
        ) from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
    if np.finfo(model.dtype).bits < np.finfo(arrays["nodes_0"].dtype).bits:
        warnings.warn(
            f"{path} holds a float64 model, which is rounded to float32 because x64 is off. Call "
            '`jax.config.update("jax_enable_x64", True)` first to keep its accuracy.',
            stacklevel=2,
        )
    return model


def _to_arrays(model: Model) -> Arrays:
    if isinstance(model, TensorTrainModel):
        kind, lists = (
            "tensor-train",
            {"denominator": model.denominator, "numerator": model.numerator},
        )
        arrays = {"output_shape": np.array(model.output_shape, np.int64)}
    else:
        dense = model.to_dense()
        kind, lists, arrays = "dense", {}, {"weights": dense.weights, "values": dense.values}
    for label, items in {"nodes": model.nodes, **lists}.items():
        arrays |= {f"{label}_{at}": item for at, item in enumerate(items)}
    header = {"format": FORMAT, "version": VERSION, "kind": kind}
    labels = {"names": model.names, "conjugate": model.conjugate}
    return {
        key: np.asarray(item) for key, item in (header | labels | jax.device_get(arrays)).items()
    }


def _read(path: Path, max_bytes: int) -> Arrays:
    with zipfile.ZipFile(path) as archive:
        entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
        if "format" not in entries:
            raise ValueError("it is not a jloewner model.")
        declared = {key: _declared_bytes(archive, entry) for key, entry in entries.items()}
        if (total := sum(declared.values())) > max_bytes:
            raise TooLargeError(
                f"{path} declares a size of {format_bytes(total)}, above the limit of "
                f"{format_bytes(max_bytes)}. If you trust it, raise `max_bytes`."
            )
        arrays = {}
        for key, entry in entries.items():
            if declared[key] > entry.file_size:
                raise EOFError(f"the array {key} is shorter than it declares")
            with archive.open(entry) as file:
                arrays[key] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def _declared_bytes(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> int:
    with archive.open(entry) as file:
        is_short = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(file)
    return abs(math.prod(shape)) * max(1, dtype.itemsize)


def _from_arrays(arrays: Arrays) -> Model:
    if str(arrays["format"]) != FORMAT:
        raise ValueError("it is not a jloewner model.")
    if not 1 <= (version := int(arrays["version"])) <= VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {VERSION}. A newer "
            "jloewner wrote it: upgrade."
        )
    names, kind = arrays["names"].tolist(), str(arrays["kind"])

    def numbers(key: str) -> np.ndarray:
        if arrays[key].dtype.kind not in "fc":
            raise ValueError(f"its array {key} has dtype {arrays[key].dtype}.")
        return arrays[key]

    def each(label: str) -> list[np.ndarray]:
        return [numbers(f"{label}_{at}") for at in range(len(names))]

    labels = {"names": names, "conjugate": bool(arrays["conjugate"])}
    if kind == "dense":
        return DenseModel(each("nodes"), numbers("weights"), numbers("values"), **labels)
    if kind == "tensor-train":
        trains, shape = (each("denominator"), each("numerator")), arrays["output_shape"].tolist()
        return TensorTrainModel(each("nodes"), *trains, output_shape=shape, **labels)
    raise ValueError(f"it holds an unknown kind of model, {kind!r}.")
