"""Real coordinates for numbers that come in conjugate pairs."""

from jaxtyping import Complex, Inexact, Int

from .arrays import AnyArray, namespace


def partners(points: Inexact[AnyArray, " k"]) -> Int[AnyArray, " k"]:
    """For each point, the index of the one nearest to its conjugate."""
    return abs(points[:, None] - points.conj()[None, :]).argmin(axis=1)


def pairing(nodes: Complex[AnyArray, " k"]) -> Complex[AnyArray, "k k"]:
    """The unitary matrix that takes conjugate values at conjugate nodes to real numbers."""
    xp = namespace(nodes)
    own = xp.eye(len(nodes), dtype=nodes.dtype)
    height, mirror = nodes.imag[:, None], own[partners(nodes)]
    paired = xp.where(height > 0, own + mirror, 1j * (own - mirror)) / 2**0.5
    return xp.where(height == 0, own, paired)
