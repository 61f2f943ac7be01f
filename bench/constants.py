"""Each constant of the fitting at a third and at three times its value, on census problems.

`python -m bench.constants --help` lists the options. A constant is a named number, or a literal in
a function other than 0, 1, 2, a half, an axis, an index or an overflow guard. Its trial takes
the problems that reach it, and ends at the first two whose outcome clearly changes.
"""

import argparse
import ast
import collections
import importlib.machinery
import re
import time
from pathlib import Path
from unittest import mock

import numpy as np

FILES = re.compile(r"jloewner/_(fitting|judging|methods|samples|weights|kernels/neighbours)")
NAME = re.compile(r"_?[A-Z][A-Z_]+")
FORMS = ("array", "black box", "rows", "stable")


class Trial:
    """Every use of a constant goes through `value`."""

    def __init__(self):
        self.reached, self.site, self.factor = set(), None, 1

    def value(self, site, value):
        if type(value) not in (int, float):
            return value
        self.reached.add(site := f"{site} = {value:g}")
        if site != self.site:
            return value
        changed = value * self.factor
        return max(1, round(changed)) if type(value) is int else changed


class Rewriter(ast.NodeTransformer):
    def __init__(self, file, tree):
        self.file, self.depth = file, 0
        targets = (node.targets for node in tree.body if isinstance(node, ast.Assign))
        self.own = {n.id for (t, *_) in targets for n in ast.walk(t) if isinstance(n, ast.Name)}

    def tried(self, site, node):
        call = ast.Call(ast.Name("_tried", ast.Load()), [ast.Constant(site), node], [])
        return ast.copy_location(call, node) if self.depth else node

    def literal(self, node):
        return self.tried(f"{self.file}:{node.lineno}:{node.col_offset}", node)

    def visit_FunctionDef(self, node):
        self.depth += 1
        node.body = list(map(self.visit, node.body))
        self.depth -= 1
        return node

    def visit_Name(self, node):
        is_private = node.id[0] == "_" and node.id in self.own
        site = f"{self.file}:{node.id}" if is_private else node.id
        return self.tried(site, node) if NAME.fullmatch(node.id) else node

    def visit_Constant(self, node):
        is_tuned = type(node.value) in (int, float) and node.value not in (0, 0.5, 1, 2)
        return self.literal(node) if is_tuned and 1e-20 < node.value < 1e20 else node

    def visit_BinOp(self, node):
        is_power = isinstance(node.left, ast.Constant) and isinstance(node.right, ast.Constant)
        return self.literal(node) if is_power else self.generic_visit(node)

    def visit_keyword(self, node):
        return node if node.arg == "axis" else self.generic_visit(node)

    def visit_Subscript(self, node):
        is_index = isinstance(node.slice, ast.Constant | ast.UnaryOp)
        node.value = self.visit(node.value)
        node.slice = node.slice if is_index else self.visit(node.slice)
        return node

    def visit_JoinedStr(self, node):
        return node


def instrumented(trial):
    """The census, on a library whose constants follow `trial`."""
    plain = importlib.machinery.SourceFileLoader.exec_module

    def execute(loader, module):
        if not FILES.search(path := Path(loader.path).as_posix()):
            return plain(loader, module)
        tree = ast.parse(Path(path).read_text())
        tree = Rewriter(path.rsplit("jloewner/", 1)[1], tree).visit(tree)
        module._tried = trial.value
        exec(compile(ast.fix_missing_locations(tree), path, "exec"), vars(module))

    with mock.patch.object(importlib.machinery.SourceFileLoader, "exec_module", execute):
        from . import census, measure
    measure.configure()
    return census


def change(old, new):
    """Twice the error, twice the report, or a quarter more samples is a clear change."""
    if new is None:
        return "fails"
    error, report = (
        max(n, 1e-12) / max(o, 1e-12)
        for o, n in ((old.true, new.true), (old.reported, new.reported))
    )
    if not 0.5 < error < 2:
        return "worse" if error > 1 else "better"
    if not 0.8 < new.samples / old.samples < 1.25:
        return "dearer" if new.samples > old.samples else "cheaper"
    if not 0.5 < report < 2:
        return "other report"
    return "same" if (new.true, new.reported) == (old.true, old.reported) else "slight"


def tried(solve, cases, seconds):
    counts, start = collections.Counter(), time.process_time()
    for problem, old in cases:
        try:
            new = solve(problem)
        except Exception:
            new = None
        counts[change(old, new)] += 1
        spent = time.process_time() - start
        if counts.total() - counts["same"] - counts["slight"] > 1 or spent > seconds:
            break
    return ", ".join(f"{count} {kind}" for kind, count in sorted(counts.items()))


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.constants", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="of a constant's file or name")
    parser.add_argument("--forms", nargs="+", default=FORMS[:2], choices=FORMS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=3, help="of each family and form")
    parser.add_argument("--slowest", type=float, default=0.5, help="seconds of a problem")
    parser.add_argument("--seconds", type=float, default=3, help="of a trial")
    arguments, trial = parser.parse_args(), Trial()
    census, cases = instrumented(trial), collections.defaultdict(list)
    problems = list(census.problems(arguments.seed, arguments.forms, arguments.draws))
    for index in np.random.default_rng(0).permutation(len(problems)):
        trial.reached = set()
        outcome = census.solve(problems[index])
        for site in trial.reached if outcome.seconds < arguments.slowest else ():
            cases[site].append((problems[index], outcome))
    for trial.site in sorted(filter(re.compile(arguments.pattern).search, cases)):
        results = []
        for trial.factor in (1 / 3, 3):
            results.append(tried(census.solve, cases[trial.site], arguments.seconds))
        print(f"{trial.site}: a third: {results[0]}; three times: {results[1]}", flush=True)


if __name__ == "__main__":
    main()
