"""How a fit can end, and what to do about it."""

import enum

# With no tolerance asked for, a larger error is a failure.
ACCEPTABLE_ERROR = 1e-2


class Status(enum.IntEnum):
    """How a fit ended. `message` says what to do about it."""

    SUCCESS = 0
    INACCURATE = 1
    TOLERANCE_NOT_MET = 2
    NOISE_LIMITED = 3
    BUDGET_SPENT = 4
    DEGENERATE_FIBRE = 5
    ZERO_ANCHOR = 6
    NOT_FINITE = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


_MESSAGES = {
    Status.SUCCESS: "The model passed validation.",
    Status.INACCURATE: "The model does not match the function between its nodes. Use more points.",
    Status.TOLERANCE_NOT_MET: "No model met `tol`; this is the best one found. Loosen `tol`.",
    Status.NOISE_LIMITED: "The noise in the samples limits the accuracy. Supply cleaner samples.",
    Status.BUDGET_SPENT: "The sample budget ran out; this is the best model. Raise `max_samples`.",
    Status.DEGENERATE_FIBRE: (
        "The samples have a lower degree than the nodes allow, along a whole variable or along "
        "one fibre, so the weights are not determined. Use fewer or other right points, or "
        "`jl.fit`, which cures this."
    ),
    Status.ZERO_ANCHOR: (
        "A weight that links two fibres is zero, so their scales are not determined. Reorder or "
        "move the right points, or use `jl.fit`, which cures this."
    ),
    Status.NOT_FINITE: (
        "A sample is NaN or infinite, or two points coincide. Move the points, or use `jl.fit`, "
        "which leaves such samples out."
    ),
}
