"""What a function or an array of samples may hold: an array, a tuple or list, or a dict of them."""

from collections.abc import Mapping
from typing import Any

from .._kernels.arrays import AnyArray
from .._models.layout import Layout, joined, leaves_of, subscripts
from .checks import numeric_array


def flat_outputs(
    values: Any, leading: int, label: str = "`values`"
) -> tuple[AnyArray, Layout | None]:
    """One array, and the dict's layout if it was a dict. The `leading` axes run over samples."""
    if not isinstance(values, Mapping):
        return numeric_array(values, label), None
    leaves = leaves_of(values, label)
    arrays = {path: numeric_array(leaf, label + subscripts(path)) for path, leaf in leaves}
    return joined(arrays, leading, label)
