"""The least stable pole over a box of parameters."""

from typing import NamedTuple

import numpy as np

from .._models.base import Model, require_model
from .box import Points, Range, parameter_box, search_box
from .line import restrict
from .roots import host_roots

# Each costs only one line's poles.
_SCAN_POINTS = 1024


class Stability(NamedTuple):
    """The least stable pole found, and where. It is true if the model is stable.

    Attributes:
        margin: the pole's distance inside the stable region; negative if outside.
    """

    stable: bool
    margin: float
    pole: complex
    parameters: tuple[float, ...]

    def __bool__(self) -> bool:
        return self.stable


def stability(model: Model, /, *ranges: Range, discrete: bool = False, **named: Range) -> Stability:
    """Search a box of parameters for an unstable pole in the first variable.

    It scans about a thousand points and zooms in on the worst: a search, not a proof.

    Args:
        model: the model.
        ranges: `(low, high)`, or a fixed value, for each other variable, by position or by name.
            Those not given come from `model.bounds`.
        discrete: take the unit disc as the stable region, in place of the left half-plane.
    """
    require_model(model)
    box = parameter_box(model, ranges, named)
    if model.degrees[0] == 0:
        return Stability(True, np.inf, complex(np.nan), tuple(box[:, 0].tolist()))

    def poles_and_margins(points: Points) -> tuple[np.ndarray, np.ndarray]:
        line, _ = restrict(model, 0, list(points.T), {})
        found, _ = host_roots(line.nodes, line.weights.reshape(len(points), -1))
        inside = 1 - np.abs(found) if discrete else -np.real(found)
        return found, np.where(np.isinf(found), np.inf, inside)

    dips, _ = search_box(lambda x: poles_and_margins(x)[1].min(axis=1), box, _SCAN_POINTS)
    (found,), (margins,) = poles_and_margins(dips[:1])
    margin = float(margins.min())
    pole = complex(np.nan if margin == np.inf else found[margins.argmin()])
    return Stability(margin > 0, margin, pole, tuple(dips[0].tolist()))
