"""What a fit says about itself, while it runs and when it ends."""

import contextlib
import enum
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int
from tqdm.std import tqdm

from .._data.inputs.checks import is_traced
from .._kernels.modules import assembled
from .._models.base import Model
from .._models.display import abbreviated, as_html, as_text
from .._models.export import register_module, register_tuple

# With no tolerance asked for, an error above this share of the samples' variation is a failure.
ACCEPTABLE_ERROR = 1e-2
# A shorter fit ends before a bar could be read.
_DELAY_SECONDS = 2


class Status(enum.IntEnum):
    """How a fit ended. `message` says what to do about it. The codes count up from 0."""

    SUCCESS = "The model passed validation."
    INACCURATE = "The model does not match the function between its nodes. Use more points."
    TOLERANCE_NOT_MET = "No model met `tol`; this is the best one found. Loosen `tol`."
    NOISE_LIMITED = "The noise in the samples limits the accuracy. Supply cleaner samples."
    BUDGET_SPENT = "The sample budget ran out; this is the best model. Raise `max_samples`."
    DEGENERATE_FIBRE = (
        "The samples have a lower degree than the nodes allow, along a whole variable or along "
        "one fibre, so the weights are not determined. Use fewer or other right points, or "
        "`jl.fit`, which avoids this."
    )
    ZERO_ANCHOR = (
        "A weight that links two fibres is zero, so their scales are not determined. Reorder or "
        "move the right points, or use `jl.fit`, which avoids this."
    )
    NOT_FINITE = (
        "A sample is NaN or infinite, or two points coincide. Move the points, or use `jl.fit`, "
        "which leaves such samples out."
    )
    SIZE_LIMITED = "A better model would store more numbers than `max_size`. Raise it."

    message: str

    def __new__(cls, message: Any) -> "Status":
        status = int.__new__(cls, len(cls.__members__))
        status._value_ = int(status)
        status.message = message
        return status

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


class Step(NamedTuple):
    """One model that a fit tried, with the samples used up to then."""

    algorithm: str
    weights: str
    degrees: tuple[int, ...]
    error: float
    samples: int


class Report(eqx.Module):
    """How a fit went. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        error: an estimate of `max |model - f| / max |f|` over the whole box and its margin, for
            the worst output; with `relative_to`, of the error over those sizes.
        rms: an estimate of the root mean square of that error at new points like the samples, over
            all outputs.
        samples: how many function values were used.
        algorithm: the algorithm that made the model.
        weights: the kind of weights it has.
        names: the variables' names.
        history: every model tried, in order.
        noise: the standard deviation of the noise found, relative to `max |f|`; 0 if none was.
        singular_values: for each variable, those of its fibres' Loewner matrices, the largest
            being 1. Empty where degrees were not looked for.
        hopeless: the indices of outputs that are only noise, and were replaced by their means.
        left_out: the indices into `values` of the samples that the fit left out.
    """

    error: Float[Array, ""] | float
    rms: Float[Array, ""] | float
    _code: Int[Array, ""] | int
    samples: int = eqx.field(static=True)
    algorithm: str = eqx.field(static=True)
    weights: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    history: tuple[Step, ...] = eqx.field(static=True, default=())
    noise: float = eqx.field(static=True, default=0.0)
    singular_values: tuple[Float[np.ndarray, " _count"], ...] = ()
    hopeless: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    left_out: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())

    @classmethod
    def _of(cls, **fields: Any) -> "Report":
        """From every field. Equinox's checks of them take a twentieth of a small fit."""
        return assembled(cls, fields)

    @property
    def status(self) -> Any:
        """A `Status`; under `jit` or `vmap`, an integer array that compares with one."""
        return Status(int(self._code)) if _is_single(self._code) else self._code

    @property
    def converged(self) -> Any:
        """Whether the status is `SUCCESS`; under `jit` or `vmap`, a boolean array."""
        return self.status == Status.SUCCESS

    def _summary(self) -> dict[str, str]:
        rows = {
            "status": str(self.status),
            "error": f"{float(self.error):.1e}" if _is_single(self._code) else str(self.error),
            "rms": f"{float(self.rms):.1e}" if _is_single(self._code) else str(self.rms),
            "method": abbreviated([self.algorithm, f"{self.weights} weights"]),
            "samples": f"{self.samples:,}",
        }
        if self.hopeless:
            rows["hopeless outputs"] = abbreviated(map(list, self.hopeless))
        if self.left_out:
            rows["left out"] = abbreviated(map(list, self.left_out))
        if self.noise:
            rows["noise"] = f"{self.noise:.1e}"
        return rows

    def __repr__(self) -> str:
        return as_text("Report", self._summary())

    def _repr_html_(self) -> str:
        return as_html("Report", self._summary())


def _is_single(code: Any) -> bool:
    return not is_traced(code) and np.ndim(code) == 0


class Result(NamedTuple):
    """What `fit`, `approximate` and `interpolate` return."""

    model: Model
    report: Report

    def __repr__(self) -> str:
        return f"{self.model!r}\n{self.report!r}"

    def _repr_html_(self) -> str:
        return self.model._repr_html_() + self.report._repr_html_()


register_module(Report, history=lambda steps: tuple(map(Step._make, steps)))
register_tuple(Result)


class Progress:
    """Counts samples, and keeps the history of the models tried."""

    def __init__(self, bar: tqdm | None) -> None:
        self._bar = bar
        self.history: list[Step] = []

    def on_samples(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count - self._bar.n)

    def on_model(self, step: Step) -> None:
        self.history.append(step)
        self.on_work(f"{step.weights} weights, error {step.error:.1e}", step.samples)

    def on_work(self, text: str, samples: int) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(text, False)
        self.on_samples(samples)


@contextlib.contextmanager
def progress_bar(requested: bool | None) -> Iterator[Progress]:
    """`True` shows the bar at once, `False` never, and `None` on a long, watched fit."""
    is_shown = _is_watched() if requested is None else requested
    if not is_shown:
        yield Progress(None)
        return
    timing: dict[str, Any] = {"miniters": 0, "delay": 0 if requested else _DELAY_SECONDS}
    with tqdm(desc="jloewner", unit=" samples", unit_scale=True, leave=False, **timing) as bar:
        yield Progress(bar)


def _is_watched() -> bool:
    # A script may import IPython too; only a notebook has a running kernel.
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", lambda: False)()
