"""Scattered samples as the solvers take them, and a candidate's error from its cross-validation."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from .._models.base import Model
from .._models.trial import values_at
from .._samples.base import Samples
from .._samples.records import Rows
from .._weights.scattered.bases import Basis, make_basis
from .._weights.scattered.blocks import LEAST_ROWS
from .._weights.scattered.design import Design, Validation, root_mean_square
from .._weights.scattered.ranges import Columns, find_range, points_at, probe_fractions
from .candidate import Candidate, Doubt
from .errors import Errors, measured
from .goal import Goal

# Points for the doubt: half fill the box, and half its faces and corners.
_PROBES = 1024
# Enough held-out rows to rank the candidates; twice that where they cost no extra fit.
_CHECKED = 512
# From here on a fit outlasts its compilation, and the solvers' subsets of rows have fixed shapes.
_COMPILED_ROWS = 2**14
# Doubt is a standard deviation, and the error is the worst of many.
_DEVIATIONS = 1.5
# Smaller residuals come from the solvers' own rounding.
_LEAST_NOISE = 1e-9
# A largest error is about this many times the RMS one.
WORST_OVER_RMS = 10


def row_design(samples: Samples, goal: Goal, outputs: slice = slice(None)) -> Design:
    """For some of the outputs. Those that are fitted together share a weight per row."""
    assert samples.scattered
    (columns, values), covered, _ = samples.scattered
    sizes = np.broadcast_to(samples.sizes(samples.scattered.rows) / samples.peak, values.shape)
    values, sizes = values[:, outputs], sizes[:, outputs]
    weights, count = np.exp(-np.log(sizes).mean(axis=1)), len(values)
    ranges = tuple(find_range(column) for column in covered)
    probes = points_at(ranges, probe_fractions(_PROBES, len(ranges), goal.seed + count))
    checked = min(count, _CHECKED * (2 if count >= LEAST_ROWS and len(ranges) <= 32 else 1))
    floor = max(samples.epsilon / 2, 2.0**-51) * (root_mean_square(values * weights[:, None]) or 1)
    settings = checked, floor, count >= _COMPILED_ROWS, goal.seed
    return Design(ranges, tuple(columns), values, weights, probes, *settings)


def node_limits(design: Design, goal: Goal) -> list[int]:
    pairs = enumerate(design.columns)
    return [min(goal.most_nodes(at), len(np.unique(column[:4096]))) for at, column in pairs]


def row_bases(design: Design, goal: Goal, linear: bool = False) -> list[Basis]:
    """As many functions as the rows of so many variables can resolve. `linear` are polynomials."""
    ranges = list(design.ranges)
    if goal.conjugate:
        ranges[0] = find_range(design.columns[0])
    count = sum(len(span.levels) > 1 for span in ranges)
    size = {1: 96, 2: 48, 3: 32}.get(count, 20 if count <= 16 else 12)
    return [
        make_basis(span.linear() if linear else span, size, goal.most_nodes(at))
        for at, span in enumerate(ranges)
    ]


def cross_validated(
    model: Model, algorithm: str, validation: Validation, design: Design, samples: Samples
) -> Candidate:
    """The error is the larger of that at held-out rows and the doubt over the box.

    `validation` is unweighted. Its mean leaves the doubt out, which in empty corners is a guess.
    """
    assert samples.scattered
    at_probes = values_at(model, design.probes)
    sizes = samples.sizes(Rows(design.probes, at_probes))
    if len(sizes) == 1:
        # Where the model stands above the samples, so does the peak that its error is relative to.
        # Beside a pole that is well determined, reciprocals count.
        excess = np.maximum(1, np.abs(at_probes) / sizes)
        sizes = sizes * np.where(validation.doubt < 0.1 * np.abs(at_probes), excess**2, excess)
    doubt = (validation.doubt / sizes).max(axis=1)
    checked = samples.scattered.rows.take(slice(len(validation.residuals)))
    errors = measured(np.abs(validation.residuals) / samples.sizes(checked))
    errors = errors.worse(Errors(measured(_DEVIATIONS * doubt).largest))
    weights = "separable" if algorithm == "expansion" else "full"
    noise = _noise(model, validation, design) / float(samples.peak.mean())
    # Runs in corners would lower the largest error a little, at much cost to the mean.
    doubt = Doubt([axis[: _PROBES // 2] for axis in design.probes], doubt[: _PROBES // 2])
    return Candidate(model, algorithm, weights, errors, is_screened=True, doubt=doubt, noise=noise)


def unweighted(validation: Validation, design: Design) -> Validation:
    weights = design.weights[: len(validation.residuals), None]
    return validation._replace(residuals=validation.residuals / weights)


def _places(design: Design, columns: Columns) -> Float[np.ndarray, "m n"]:
    """Coordinates in which the rows are evenly spread."""
    places = []
    for span, column in zip(design.ranges, columns, strict=True):
        levels = span.positions(span.levels)
        places.append(np.interp(span.positions(column), levels, np.linspace(0, 1, len(levels))))
    return np.column_stack(places)


def _noise(model: Model, validation: Validation, design: Design) -> float:
    """The residuals' deviation if they are noise, else 0.

    Noise stays when a row is fitted, moves the fit little, and is unlike that of the nearest row.
    """
    checked, held_out = design.part(slice(len(validation.residuals))), validation.score
    own = checked.values - values_at(model, checked.columns)
    # Medians, since a row in a corner may be missed by far more than the noise.
    growth = np.median(np.abs(validation.residuals)) / np.median(np.abs(own))
    is_stable = growth < 1.4 and np.median(validation.doubt) < 0.7 * held_out
    if not (is_stable and max(30 * design.floor, _LEAST_NOISE) < held_out < np.inf):
        return 0.0
    places = _places(design, design.part(slice(2**15)).columns)
    nearest = design.part(np.asarray(KDTree(places).query(places[: checked.count], 2)[1])[:, 1])
    other = nearest.values - values_at(model, nearest.columns)
    likeness = np.vdot(own, other).real / (np.linalg.norm(own) * np.linalg.norm(other))
    return float(root_mean_square(own) * growth**0.5) if likeness < 0.15 else 0.0
