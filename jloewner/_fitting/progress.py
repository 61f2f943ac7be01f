"""A progress bar that shows only on long fits, and only to a person."""

import contextlib
import sys
from collections.abc import Iterator

from tqdm.std import tqdm

from .._judging.candidate import Verdict
from .report import Step

# A shorter fit ends before a bar could be read.
_DELAY_SECONDS = 2.0


class Progress:
    """Counts samples, and keeps the last verdict on each candidate."""

    def __init__(self, bar: tqdm | None) -> None:
        self._bar, self._steps = bar, {}

    @property
    def history(self) -> tuple[Step, ...]:
        return tuple(self._steps.values())

    def on_samples(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count - self._bar.n)

    def on_verdict(self, verdict: Verdict, key: object) -> None:
        (model, algorithm, weights, *_), count = verdict.candidate, verdict.samples
        count = self._steps[key].samples if key in self._steps else count
        step = self._steps[key] = Step(
            algorithm, weights, model.degrees, float(verdict.error), count
        )
        if self._bar is not None:
            self._bar.set_postfix_str(
                f"{step.weights} weights, error {step.error:.1e}", refresh=False
            )
        self.on_samples(verdict.samples)


@contextlib.contextmanager
def progress_bar(requested: bool | None) -> Iterator[Progress]:
    """`True` shows the bar at once, `False` never, and `None` on a long, watched fit."""
    if not (_is_watched() if requested is None else requested):
        yield Progress(None)
        return
    with tqdm(
        desc="jloewner",
        unit=" samples",
        unit_scale=True,
        miniters=0,
        leave=False,
        delay=0 if requested else _DELAY_SECONDS,
    ) as bar:
        yield Progress(bar)


def _is_watched() -> bool:
    # A script may import IPython too; only a notebook has a running kernel.
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", lambda: False)()
