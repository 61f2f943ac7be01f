"""Run the benchmarks, print their tables, and write them into docs/benchmarks.md."""

import argparse
import re
from pathlib import Path

from . import accuracy, dense, evaluation, fitting, high_dimensions
from .measure import configure, setting

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
SECTIONS = {
    "accuracy": accuracy.run,
    "real-data": accuracy.run_real_data,
    "dense": dense.run,
    "evaluation": evaluation.run,
    "growth": evaluation.run_growth,
    "one-variable": fitting.run_one_variable,
    "high-dimensions": high_dimensions.run,
    "fitting": fitting.run,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--no-write", action="store_true", help="print only")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    configure()
    shared = {}
    for name in arguments.sections or SECTIONS:
        if (result := SECTIONS[name](shared)) is None:
            print(f"## {name}: skipped, its data are absent\n")
            continue
        text = f"{result}\n\n{setting()}"
        print(f"## {name}\n\n{text}\n", flush=True)
        if not arguments.no_write:
            pattern = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
            PAGE.write_text(re.sub(pattern, text + "\n", PAGE.read_text(), flags=re.S))


if __name__ == "__main__":
    main()
