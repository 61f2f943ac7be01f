"""A proof that a polynomial in s, with coefficients polynomial in parameters, is always stable.

Over a box it is a convex combination of its Bernstein coefficients. If each of those is stable,
and at no frequency their phases span half a turn, no combination has a zero on the imaginary axis
or changes its degree; so all are stable. The phase of a stable polynomial only grows, which lets
finitely many frequencies stand for all. Where the test fails, the box is halved.
"""

import math

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial.chebyshev import chebpts1, chebvander

from .._kernels.contraction import contract_axis
from .stable import Denominator, admissible

# Control polynomials times their order, over all boxes: about a second.
_WORK = 200_000
# If the phases need more, halving the box is cheaper.
_MOST_FREQUENCIES = 2000
# In radians, against the rounding of the phases.
_PHASE_MARGIN = 1e-6


def is_always_stable(
    reference: Denominator, coefficients: Float[np.ndarray, "*degrees k"], epsilon: float
) -> bool:
    """Whether the zeros are shown to be stable and finite, with room to round, on all of [-1, 1]^n.

    `coefficients` are those of a Chebyshev series of coordinates in `reference`.
    """
    for axis, count in enumerate(coefficients.shape[:-1]):
        coefficients = contract_axis(coefficients, _chebyshev_to_bernstein(count).T, axis)
    corners = np.ix_(*([0, -1],) * (coefficients.ndim - 1))
    at_zero = reference.basis(np.zeros(1, complex))[0].real
    first_control = coefficients.reshape(-1, len(at_zero))[0]
    boxes = [coefficients * np.sign(first_control @ at_zero)]
    work = 0
    while boxes:
        controls = boxes.pop()
        work += controls.size + 100
        zeros = reference.zeros(controls)
        is_sound = (admissible(zeros, epsilon) == zeros).all(axis=-1) & (controls @ at_zero > 0)
        if work > _WORK or not is_sound[corners].all():
            return False
        if not (is_sound.all() and _phases_stay_close(zeros.reshape(-1, zeros.shape[-1]))):
            boxes += _halves(controls)
    return True


def _phases_stay_close(zeros: Complex[np.ndarray, "polynomials n"]) -> bool:
    def extremes(heights: np.ndarray) -> np.ndarray:
        phases = np.angle(1j * heights[:, None, None] - zeros).sum(axis=2)
        return np.column_stack([phases.min(axis=1), phases.max(axis=1)])

    # Beyond the last frequency each phase is within a radian of its limit.
    last = 2 * zeros.shape[1] * np.abs(zeros).max()
    heights = np.unique([0, *np.abs(zeros[[0, -1]]).ravel(), last])
    phases = extremes(heights)
    limit = np.pi - _PHASE_MARGIN
    while len(heights) < _MOST_FREQUENCIES and (np.diff(phases) < limit).all():
        unsure = np.flatnonzero(phases[1:, 1] - phases[:-1, 0] >= limit)
        if len(unsure) == 0:
            return True
        middles = (heights[unsure] + heights[unsure + 1]) / 2
        heights = np.insert(heights, unsure + 1, middles)
        phases = np.insert(phases, unsure + 1, extremes(middles), axis=0)
    return False


def _halves(controls: np.ndarray) -> list[np.ndarray]:
    """De Casteljau's subdivision, along the axis where the controls differ most."""
    axis = int(np.argmax([np.ptp(controls, axis=at).max() for at in range(controls.ndim - 1)]))
    count = controls.shape[axis]
    first = np.array([[math.comb(i, j) / 2**i for j in range(count)] for i in range(count)])
    return [contract_axis(controls, half.T, axis) for half in (first, first[::-1, ::-1])]


def _chebyshev_to_bernstein(count: int) -> np.ndarray:
    points = chebpts1(count)
    powers = np.arange(count)

    share = (points[:, None] + 1) / 2
    binomials = np.array([math.comb(count - 1, power) for power in range(count)])
    bernstein = binomials * share**powers * (1 - share) ** powers[::-1]
    return np.linalg.solve(bernstein, chebvander(points, count - 1))
