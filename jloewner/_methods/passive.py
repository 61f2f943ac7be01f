"""The best stable model, changed as little as passivity allows."""

import numpy as np

from .._judging.candidate import Candidates
from .._judging.diagnosis import Diagnosis
from .._judging.goal import Goal
from .._judging.sweeps import parameter_box
from .._kernels.placement import CHUNK_NUMBERS
from .._models import trial
from .._samples.axes import spread
from .._samples.base import Samples
from .._samples.records import Rows
from .._systems.enforcement import MOST_NODES, Scattering, made_passive
from .._systems.passivity import port_count


def passive(samples: Samples, diagnosis: Diagnosis, goal: Goal) -> Candidates:
    """The poles stay, and so does the evidence of the error between the samples."""
    if goal.best is None:
        return
    candidate, size = goal.best.candidate, port_count(samples.output_shape, "`values`")
    model = trial.rounded(candidate.model, goal.precision).to_dense()
    nodes = [axis.astype(np.result_type(axis, float)) for axis in trial.nodes_of(model)]
    weights = np.asarray(model.weights).astype(complex)
    if weights.size > MOST_NODES:
        raise ValueError(
            f"`passive=True` takes a model of at most {MOST_NODES:,} nodes, but the stable fit has "
            f"degrees {model.degrees}. Set `max_degrees`, or a `tol`."
        )
    values = (np.asarray(model.values) * samples.scale).reshape(*weights.shape, size, size)
    points = _grid_points(samples, 8 * CHUNK_NUMBERS // weights.size)
    # The fit stands in for the samples, of which a function has given only some.
    costs = 1 / (samples.scale * samples.sizes(Rows(points, trial.values_at(model, points))))
    values = made_passive(
        Scattering(nodes, weights, values),
        parameter_box(samples),
        points,
        costs,
        goal.best.errors.rms,
        float(np.finfo(goal.precision).eps),
    )
    values = values.reshape(*weights.shape, -1) / samples.scale
    yield candidate._replace(model=trial.dense(nodes, weights, values), refit=None, rivals=())


def _grid_points(samples: Samples, most: int) -> list[np.ndarray]:
    """The coordinates of the grid's upper half, thinned to about `most` points."""
    first, *others = (axis.points for axis in samples.axes)
    axes = [first[np.imag(first) >= 0], *others]
    counts = np.array([len(axis) for axis in axes])
    while counts.prod(dtype=float) > most:
        # Frequencies need to be much denser than parameters.
        at = np.argmax(counts / [20, *[1] * len(others)])
        counts[at] = counts[at] * 9 // 10
    axes = [axis[spread(len(axis), count)] for axis, count in zip(axes, counts, strict=True)]
    return [each.ravel() for each in np.meshgrid(*axes, indexing="ij")]
