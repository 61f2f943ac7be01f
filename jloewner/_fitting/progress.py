"""A progress bar that shows only on long fits, and only to a person."""

import contextlib
import sys
from collections.abc import Iterator

from tqdm.std import tqdm

from .report import Step

_DELAY_SECONDS = 2.0


class Progress:
    """Counts samples, and names the last model tried."""

    def __init__(self, bar: tqdm) -> None:
        self._bar = bar

    def on_samples(self, count: int) -> None:
        self._bar.update(count - self._bar.n)

    def on_step(self, step: Step) -> None:
        self._bar.set_postfix_str(f"{step.weights} weights, error {step.error:.1e}", refresh=False)
        self.on_samples(step.samples)


@contextlib.contextmanager
def progress_bar(requested: bool | None) -> Iterator[Progress]:
    """`True` shows the bar at once, `False` never, and `None` on a long, watched fit."""
    with tqdm(
        desc="jloewner",
        unit=" samples",
        unit_scale=True,
        miniters=0,
        leave=False,
        delay=0 if requested else _DELAY_SECONDS,
        disable=not (_is_watched() if requested is None else requested),
    ) as bar:
        yield Progress(bar)


def _is_watched() -> bool:
    # A script may import IPython too; only a notebook has a running kernel.
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", lambda: False)()
