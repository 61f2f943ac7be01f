"""What a fit says about itself."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._judging.status import Status
from .._kernels.modules import assembled
from .._models.base import Model
from .._models.display import abbreviated, as_html, as_text
from .._samples.checks import is_traced


class Step(NamedTuple):
    """One model that a fit tried, with the samples used up to then."""

    algorithm: str
    weights: str
    degrees: tuple[int, ...]
    error: float
    samples: int


class Report(eqx.Module):
    """The verdict on a model. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        error: an estimate of `max |model - f| / max |f|` over the whole box, for the worst
            output; with `relative_to`, of the error over those sizes.
        samples: how many function values were used.
        algorithm: the algorithm that made the model.
        weights: the kind of weights it has.
        names: the variables' names.
        history: every model tried, in order.
        noise: the standard deviation of the noise found, relative to `max |f|`; 0 if none was.
        singular_values: for each variable, those of its fibres' Loewner matrices, the largest
            being 1. Empty where degrees were not looked for.
        hopeless: the indices of outputs that are only noise, and were replaced by their means.
    """

    error: Float[Array, ""] | float
    _code: Int[Array, ""] | int
    samples: int = eqx.field(static=True)
    algorithm: str = eqx.field(static=True)
    weights: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    history: tuple[Step, ...] = eqx.field(static=True, default=())
    noise: float = eqx.field(static=True, default=0.0)
    singular_values: tuple[Float[np.ndarray, " _count"], ...] = ()
    hopeless: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())

    @classmethod
    def _of(cls, *values: Any) -> "Report":
        """From every field in order. Equinox's checks of them take a twentieth of a small fit."""
        return assembled(cls, dict(zip(cls.__dataclass_fields__, values, strict=True)))

    @property
    def status(self) -> Any:
        """A `Status`; under `jit` or `vmap`, an integer array that compares with one."""
        return Status(int(self._code)) if _is_single(self._code) else self._code

    @property
    def converged(self) -> Any:
        """Whether the status is `SUCCESS`; under `jit` or `vmap`, a boolean array."""
        return self.status == Status.SUCCESS

    def _summary(self) -> dict[str, str]:
        single = _is_single(self._code)
        rows = {
            "status": str(self.status),
            "error": f"{float(self.error):.1e}" if single else str(self.error),
            "method": abbreviated([self.algorithm, f"{self.weights} weights"]),
            "samples": f"{self.samples:,}",
        }
        rows |= {"hopeless outputs": abbreviated(map(list, self.hopeless))} if self.hopeless else {}
        return rows | ({"noise": f"{self.noise:.1e}"} if self.noise else {})

    def __repr__(self) -> str:
        return as_text("Report", self._summary())

    def _repr_html_(self) -> str:
        return as_html("Report", self._summary())


def _is_single(code: Any) -> bool:
    return not is_traced(code) and np.ndim(code) == 0


class Result(NamedTuple):
    """What `fit` and `interpolate` return."""

    model: Model
    report: Report

    def __repr__(self) -> str:
        return f"{self.model!r}\n{self.report!r}"

    def _repr_html_(self) -> str:
        return self.model._repr_html_() + self.report._repr_html_()
