"""Record what `fit` returns for some hundreds of problems, and compare two records bit for bit.

A change that should keep behaviour must keep the record. Make both on one machine.
"""

import argparse
import hashlib
import json
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jloewner as jl

from . import census
from .measure import configure
from .variants import variant_problems


def named_problems(seed):
    for problem in census.problems(seed):
        yield "census", problem
    yield from variant_problems(seed)


def digest(tree):
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(leaf)
        hashed.update(f"{array.dtype}{array.shape}".encode())
        hashed.update(array.tobytes())
    return hashed.hexdigest()[:16]


def entry(problem):
    """The model, the report and the warnings; or the error that refused the problem."""
    _, _, expected, rng = census.trial_points(problem)
    peak = np.abs(expected).max(axis=0)
    with census.in_its_precision(problem), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jl.FitWarning)
        try:
            (model, report), _ = census.fitted(problem, peak, rng)
        except ValueError as error:
            return {"refused": str(error)}
    return {
        "model": digest(model),
        "report": digest(report),
        "error": float(report.error),
        "status": report.status.name,
        "samples": int(report.samples),
        "method": [report.algorithm, report.weights],
        "noise": float(report.noise),
        "left out": repr((report.left_out, report.hopeless)),
        "history": [repr(tuple(step)) for step in report.history],
        "warnings": [str(each.message) for each in caught if each.category is jl.FitWarning],
    }


def record(path, seed, part, parts):
    configure()
    with threadpool_limits(1), path.open("w") as file:
        for name, problem in list(named_problems(seed))[part::parts]:
            start = time.process_time()
            found = entry(problem)
            key = f"{name}: {problem.family.name}, {problem.form}, {problem.seed}"
            line = {"problem": key, "seconds": time.process_time() - start, "result": found}
            print(json.dumps(line), file=file, flush=True)


def read(path):
    lines = map(json.loads, path.read_text().splitlines())
    return {line["problem"]: line for line in lines}


def compare(before, after):
    """Print what differs among the problems that both have. True if nothing does."""
    shared = [key for key in before if key in after]
    changed = [key for key in shared if before[key]["result"] != after[key]["result"]]
    for key in changed:
        old = before[key]["result"]
        new = after[key]["result"]
        fields = [field for field in old | new if old.get(field) != new.get(field)]
        print(f"{key}: {', '.join(fields)}; error {old.get('error')} to {new.get('error')}")
    seconds = [sum(lines[key]["seconds"] for key in shared) for lines in (before, after)]
    print(f"{len(shared) - len(changed)} of {len(shared)} results are identical.")
    print(f"CPU time: {seconds[0]:.0f} s before, {seconds[1]:.0f} s after.")
    return bool(shared) and not changed


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.snapshot", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    recording = commands.add_parser("record")
    recording.add_argument("file", type=Path)
    recording.add_argument("--seed", type=int, default=1)
    recording.add_argument(
        "--part", type=int, nargs=2, default=[0, 1], metavar=("I", "N"), help="every Nth, from I"
    )
    comparing = commands.add_parser("compare")
    comparing.add_argument("before", type=Path)
    comparing.add_argument("after", type=Path)
    arguments = parser.parse_args()
    if arguments.command == "record":
        record(arguments.file, arguments.seed, *arguments.part)
    elif not compare(read(arguments.before), read(arguments.after)):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
