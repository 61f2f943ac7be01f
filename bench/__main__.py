"""Run the benchmarks, print their tables, and write them into the manual."""

import argparse
from pathlib import Path

from . import (
    accuracy,
    approximate,
    calculus,
    census,
    dense,
    devices,
    evaluation,
    few_samples,
    fields,
    fitting,
    gpu,
    hazards,
    high_dimensions,
    inputs,
    irregular,
    many_variables,
    record,
    released,
    scattered,
    stable,
)
from .measure import configure, setting

DOCS = Path(__file__).parents[1] / "docs"
SECTIONS = {
    "census": census.run,
    "short-axes": census.run_short_axes,
    "hazards": hazards.run,
    "missing": irregular.run_missing,
    "uneven": irregular.run_uneven,
    "accuracy": accuracy.run,
    "rescaled": accuracy.run_rescaled,
    "real-data": accuracy.run_real_data,
    "few-samples": few_samples.run,
    "budgets": few_samples.run_budgets,
    "tables": scattered.run_tables,
    "scattered-rational": scattered.run_rational,
    "scattered-census": scattered.run_census,
    "scattered-cost": scattered.run_cost,
    "stable": stable.run,
    "dense": dense.run,
    "evaluation": evaluation.run,
    "chunks": evaluation.run_chunks,
    "trains": evaluation.run_trains,
    "growth": evaluation.run_growth,
    "one-variable": fitting.run_one_variable,
    "high-dimensions": high_dimensions.run,
    "many-variables": many_variables.run,
    "fields": fields.run,
    "devices": devices.run,
    "overhead": devices.run_overhead,
    "fitting": fitting.run,
    "approximate": approximate.run,
    "released": released.run,
    "gpu": gpu.run,
    "record": record.run,
    "inputs": inputs.run,
    "ten-thousand": inputs.run_ten_thousand,
    "calculus": calculus.run,
}


def with_section(page, name, text):
    """`page` with `text` between the markers of section `name`."""
    start, end = f"<!-- {name} -->\n", "<!-- end -->"
    before, rest = page.split(start)
    return f"{before}{start}{text}\n{rest[rest.index(end) :]}"


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--no-write", action="store_true", help="print only")
    parser.add_argument("--seeds", type=int, nargs="+", default=[201, 202], help="for the census")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    configure()
    shared = {"seeds": arguments.seeds}
    for name in arguments.sections or SECTIONS:
        if (result := SECTIONS[name](shared)) is None:
            print(f"## {name}: skipped, its data are absent\n")
            continue
        # A section may add details, which are printed but stay out of the manual.
        summary, *details = (result,) if isinstance(result, str) else result
        text = f"{summary}\n\n{setting()}"
        print(f"## {name}", *details, f"{text}\n", sep="\n\n", flush=True)
        for page in () if arguments.no_write else DOCS.glob("*.md"):
            if f"<!-- {name} -->" in page.read_text():
                page.write_text(with_section(page.read_text(), name, text))


if __name__ == "__main__":
    main()
