"""The barycentric basis of one variable."""

from jaxtyping import Inexact

from .arrays import AnyArray, namespace, to_common_dtype


def barycentric_basis(
    points: Inexact[AnyArray, " m"], nodes: Inexact[AnyArray, " k"]
) -> Inexact[AnyArray, "k m"]:
    """`1 / (x - node)` for every node, times `x - nearest node`.

    The factor cancels between numerator and denominator. It keeps every entry at most 1 and
    smooth in `x`, so values and derivatives are right at and beside nodes, with no tolerance.
    """
    xp = namespace(points, nodes)
    points, nodes = to_common_dtype(points, nodes)
    offsets = points[None, :] - nodes[:, None]
    nearest = xp.argmin(xp.abs(offsets), axis=0)
    is_nearest = xp.arange(len(nodes), dtype=nearest.dtype)[:, None] == nearest[None, :]
    nearest_offset = (points - nodes[nearest])[None, :]
    return xp.where(is_nearest, 1, nearest_offset / xp.where(is_nearest, 1, offsets))
