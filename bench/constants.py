"""Each named constant at a third and at three times its value, on the census's quick problems.

`python -m bench.constants [NAME ...]` prints how many outcomes each change moves, and which way.
"""

import contextlib
import re
import sys
from unittest import mock

import numpy as np

from . import census
from .measure import configure, geometric_mean

# The grid methods and their judge. The census does not reach the scattered and stable fits.
MODULES = re.compile(r"jloewner\._(judging|methods|samples|weights|kernels\.neighbours)")
SLOWEST = 0.25
PROBLEMS = 48


def constants():
    """By name and value, the modules that hold it."""
    found = {}
    for module in (m for name, m in list(sys.modules.items()) if MODULES.match(name)):
        for name, value in vars(module).items():
            if re.fullmatch(r"_?[A-Z][A-Z_]+", name) and type(value) in (int, float):
                found.setdefault((name, value), []).append(module)
    return found


@contextlib.contextmanager
def recording(names):
    """Collect the global names of all the code that runs."""
    seen = set()
    sys.setprofile(lambda frame, *_: seen.add(frame.f_code))
    try:
        yield
    finally:
        sys.setprofile(None)
        names |= {(code.co_filename, name) for code in seen for name in code.co_names}


def solved(problem):
    try:
        return census.solve(problem)
    except Exception:
        return None


def compared(before, after):
    pairs = [(old, new) for old, new in zip(before, after, strict=True) if new]
    ratios = np.array([max(new.true, 1e-13) / max(old.true, 1e-13) for old, new in pairs])
    samples = geometric_mean(new.samples / old.samples for old, new in pairs)
    seconds = sum(new.seconds for _, new in pairs) / sum(old.seconds for old, _ in pairs)
    moved = sum((new.true, new.reported) != (old.true, old.reported) for old, new in pairs)
    return (
        f"{moved} moved, {sum(ratios > 2)} worse, {sum(ratios < 0.5)} better, "
        f"{len(before) - len(pairs)} failed, samples x {samples:.2f}, time x {seconds:.1f}"
    )


def main(wanted):
    configure()
    drawn, quick, used = list(census.problems(0, ("array", "black box"))), [], set()
    for index in np.random.default_rng(0).permutation(len(drawn)):
        if len(drawn[index].bounds) <= 3 and len(quick) < PROBLEMS:
            outcome = census.solve(drawn[index])
            quick += [(drawn[index], outcome)] * (outcome.seconds < SLOWEST)
    problems, before = zip(*quick, strict=True)
    with recording(used):
        list(map(census.solve, problems))
    for (name, value), modules in constants().items():
        is_reached = any((module.__file__, name) in used for module in modules)
        for factor in (1 / 3, 3) if is_reached and (name in wanted or not wanted) else ():
            changed = max(1, round(value * factor)) if isinstance(value, int) else value * factor
            with contextlib.ExitStack() as stack:
                for module in modules:
                    stack.enter_context(mock.patch.object(module, name, changed))
                after = list(map(solved, problems))
            print(f"{name} {value:g} -> {changed:g}: {compared(before, after)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
