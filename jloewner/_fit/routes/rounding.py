"""The smallest train, rounded down from the best model, that still meets `tol`."""

from ..._data.samples.base import Samples
from ..._models import trial
from ..._models.base import Model
from ..goal import Goal, Proposals
from ..parts.shrinking import as_train, bracket, in_place_of
from ..parts.table import make_table

# A model that keeps more of its size is not worth an estimate.
_MOST_KEPT = 3 / 4
# The probes may miss the worst point, which the search then finds. Each try has half the room.
_TRIES = 4


def rounding(samples: Samples, goal: Goal) -> Proposals[None]:
    best = goal.best
    train = as_train(best, goal) if best else None
    if not (best and train):
        return
    probes = make_table(samples, goal).probes
    expected = trial.values_at(best.model, probes)
    room = goal.target - goal.error / 2

    def is_close(model: Model) -> bool:
        return samples.errors_of(model, probes, expected).max() <= room

    for _ in range(_TRIES):
        room /= 2
        model, _ = bracket(best, train, goal, is_close)
        if model.size > _MOST_KEPT * best.model.size:
            return
        error, goal = yield in_place_of(best, model)
        if error <= goal.target:
            return
