"""Loewner matrices."""

from jaxtyping import Inexact

from .arrays import AnyArray, to_common_dtype


def fibre_loewner(
    right_values: Inexact[AnyArray, "*batch k"],
    left_values: Inexact[AnyArray, "*batch q"],
    right: Inexact[AnyArray, " k"],
    left: Inexact[AnyArray, " q"],
) -> Inexact[AnyArray, "*batch q k"]:
    """The 1-D Loewner matrices of a batch of fibres: a row a left point, a column a node."""
    right_values, left_values, right, left = to_common_dtype(right_values, left_values, right, left)
    differences = left_values[..., :, None] - right_values[..., None, :]
    gaps = left[:, None] - right[None, :]
    return differences / gaps.reshape((1,) * (differences.ndim - 2) + gaps.shape)
