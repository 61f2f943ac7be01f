"""Weights that depend on the nodes alone and put no pole on the line through them."""

import numpy as np
from jaxtyping import Inexact
from numpy.lib.stride_tricks import sliding_window_view


def floater_hormann_weights(
    nodes: Inexact[np.ndarray, " k"], order: int
) -> Inexact[np.ndarray, " k"]:
    """Blend the polynomials through each `order + 1` consecutive nodes (Floater and Hormann).

    The nodes are in order along their line. Order 0 gives Berrut's alternating weights, and an
    order of `k - 1` or more the polynomial through all of them.
    """
    order = min(order, len(nodes) - 1)
    windows = sliding_window_view(nodes / (np.abs(nodes - nodes[0]).max() or 1), order + 1)
    gaps = windows[:, :, None] - windows[:, None, :] + np.eye(order + 1)
    local = (-1.0) ** np.arange(len(windows))[:, None] / gaps.prod(axis=2)
    weights = np.zeros_like(nodes)
    for offset in range(order + 1):
        weights[offset : offset + len(windows)] += local[:, offset]
    return weights / np.abs(weights).max()
