"""Models in `.npz` files. The format is described in docs/data.md."""

import contextlib
import functools
import math
import os
import stat
import uuid
import warnings
import zipfile
import zlib
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from .._kernels.arrays import native
from .._kernels.cost import TooLargeError, format_bytes
from .._models.base import Model, require_model
from .schema import SavedArrays, from_arrays, survives_float32, to_arrays


def save(path: str | os.PathLike[str], model: Model) -> None:
    """Write a model to exactly `path`. A failed save leaves an existing file whole.

    A sharded model is gathered, and saved as a dense one.
    """
    if isinstance(path, Model):
        raise TypeError("`path` is a model: `jl.save` takes the path first.")
    require_model(model)
    if model.nodes[0].ndim != 1:
        raise ValueError("`model` is a stack of models. Save them one by one.")
    arrays = to_arrays(model)
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    if os.path.exists(path) and not target.is_file():
        kind = IsADirectoryError if target.is_dir() else ValueError
        raise kind(f"Cannot save to {path}: it is no regular file, and would be replaced by one.")
    draft = target.with_name(f".jloewner-{uuid.uuid4().hex}.tmp")
    opener = functools.partial(_open_like, target.stat()) if target.is_file() else None
    try:
        with open(draft, "xb", opener=opener) as file:
            np.savez(file, **arrays)  # pyright: ignore[reportArgumentType]
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(target.parent)


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut. Windows and some network drives cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _open_like(old: os.stat_result, draft: str | Path, flags: int) -> int:
    """Create the draft, at no time open to anyone whom the file that it replaces keeps out."""
    descriptor = os.open(draft, flags, 0o600)
    mode = stat.S_IMODE(old.st_mode)
    if os.fstat(descriptor).st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    # Some file systems have no permissions to set.
    with contextlib.suppress(OSError):
        os.chmod(draft, mode)
    return descriptor


@np.errstate(all="ignore")
def load(path: str | os.PathLike[str], *, max_bytes: int = 2**33) -> Model:
    """Read a model that `save` wrote, in this release or an earlier one. No code is unpickled.

    Args:
        path: the file.
        max_bytes: refuse a file whose arrays declare more than this, before reading them.
    """
    try:
        arrays = _read(Path(path), max_bytes)
        model = from_arrays(arrays)
    except TooLargeError:
        raise
    except KeyError as error:
        raise ValueError(f"Cannot load {path}: it lacks the array {error}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        cause = f"it is truncated, damaged or not an .npz file ({error})"
        raise ValueError(f"Cannot load {path}: {cause}.") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
    if np.finfo(model.dtype).bits < np.finfo(arrays["nodes_0"].dtype).bits:
        step = 'x64 is off. Call `jax.config.update("jax_enable_x64", True)` first.'
        if not survives_float32(arrays):
            raise ValueError(f"Cannot load {path}: its model would be wrong in float32, and {step}")
        # One level is the decorator's.
        warnings.warn(f"{path} holds a float64 model, rounded to float32 as {step}", stacklevel=3)
    return model


def _read(path: Path, max_bytes: int) -> SavedArrays:
    with zipfile.ZipFile(path) as archive:
        if "format.npy" not in archive.namelist():
            raise ValueError("it is not a jloewner model.")
        declared = {entry: _declared_bytes(archive, entry) for entry in archive.infolist()}
        total = sum(declared.values())
        if total > max_bytes:
            raise TooLargeError(
                f"{path} declares a size of {format_bytes(total)}, above the limit of "
                f"{format_bytes(max_bytes)}. If you trust it, raise `max_bytes`."
            )
        for entry, size in declared.items():
            if size > entry.file_size:
                raise EOFError(f"{entry.filename} is shorter than it declares")
        arrays = {}
        for entry in declared:
            with archive.open(entry) as file:
                array = native(npy.read_array(file, allow_pickle=False))
            arrays[entry.filename.removesuffix(".npy")] = array
        return arrays


def _declared_bytes(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> int:
    with archive.open(entry) as file:
        is_short = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, _, dtype = read(file)
    return abs(math.prod(shape)) * max(1, dtype.itemsize)
