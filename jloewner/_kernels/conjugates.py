"""Real coordinates for numbers that come in conjugate pairs."""

from jaxtyping import Complex

from .arrays import AnyArray, namespace


def pairing(nodes: Complex[AnyArray, " k"]) -> Complex[AnyArray, "k k"]:
    """The unitary matrix that takes conjugate values at conjugate nodes to real numbers."""
    xp = namespace(nodes)
    partner = abs(nodes[:, None] - nodes.conj()[None, :]).argmin(axis=1)
    own = xp.eye(len(nodes), dtype=nodes.dtype)
    height, mirror = nodes.imag[:, None], own[partner]
    paired = xp.where(height > 0, own + mirror, 1j * (own - mirror)) / 2**0.5
    return xp.where(height == 0, own, paired)
