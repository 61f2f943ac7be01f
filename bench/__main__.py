"""Run the benchmarks, print all figures and targets, and write the users' part into the manual."""

import argparse
from pathlib import Path

from . import (
    accuracy,
    approximate,
    black_boxes,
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
    large_tables,
    many_variables,
    noise,
    record,
    released,
    rows_train,
    scattered,
    stable,
    table_census,
    variants,
)
from .measure import Result, configure, setting

DOCS = Path(__file__).parents[1] / "docs"
SECTIONS = {
    "census": census.run,
    "variants": variants.run,
    "short-axes": census.run_short_axes,
    "hazards": hazards.run,
    "missing": irregular.run_missing,
    "uneven": irregular.run_uneven,
    "accuracy": accuracy.run,
    "rescaled": accuracy.run_rescaled,
    "real-data": accuracy.run_real_data,
    "few-samples": few_samples.run,
    "ladder": black_boxes.run_ladder,
    "evidence": black_boxes.run_evidence,
    "black-boxes": black_boxes.run_cases,
    "tables": scattered.run_tables,
    "scattered-rational": scattered.run_rational,
    "scattered-census": scattered.run_census,
    "table-census": table_census.run,
    "large-tables": large_tables.run,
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
    "noise": noise.run,
    "rows-train": rows_train.run,
    "released": released.run,
    "gpu": gpu.run,
    "record": record.run,
    "inputs": inputs.run,
    "ten-thousand": inputs.run_ten_thousand,
    "calculus": calculus.run,
}


PRINT_ONLY = """sections that only print:
  variants          the census in other forms and under options, so that every route of `fit` wins
  missing, uneven   the census with missing samples, and on logarithmic, random or banded axes
  rescaled          the 50 functions at other scales, which shows a pass by luck
  scattered-census  the census as rows, beside a Gaussian process
  fields            a 64 x 64 field and a trajectory, beside Diffrax
  overhead          what the search for a solver costs
  devices           large fits, on the default device and on the host
  growth            time and memory at 10 times the size
  released          speed beside an earlier commit
"""


def with_section(page, name, text):
    """`page` with `text` between the markers of section `name`."""
    start, end = f"<!-- {name} -->\n", "<!-- end -->"
    before, rest = page.split(start)
    return f"{before}{start}{text}\n{rest[rest.index(end) :]}"


def pages_with(name):
    return [page for page in DOCS.glob("*.md") if f"<!-- {name} -->" in page.read_text()]


def write(name, text):
    for page in pages_with(name):
        page.write_text(with_section(page.read_text(), name, text))


def state_host(written):
    """The manual names one host for all of its figures, so only a run of them all changes it."""
    kept = [name for name in SECTIONS if name not in written and pages_with(name)]
    if not kept:
        write("host", setting())
    elif any(setting() not in page.read_text() for page in pages_with("host")):
        print(
            f"The manual names another host or other versions. Run {' '.join(kept)} in the same "
            f"call, or say in docs/benchmarks.md where {' '.join(written)} ran."
        )


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        epilog=PRINT_ONLY,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--no-write", action="store_true", help="print only")
    parser.add_argument("--seeds", type=int, nargs="+", default=[201, 202], help="for the census")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    configure()
    shared, written = {"seeds": arguments.seeds}, []
    for name in arguments.sections or SECTIONS:
        if (result := SECTIONS[name](shared)) is None:
            print(f"## {name}: skipped, its data are absent\n")
            continue
        printed, manual = result if isinstance(result, Result) else (result, None)
        print(f"## {name}", printed, f"{setting()}\n", sep="\n\n", flush=True)
        if manual and not arguments.no_write:
            write(name, manual)
            written.append(name)
    if written:
        state_host(written)


if __name__ == "__main__":
    main()
