"""Time gmmsplit beside its peers, in one run, and check that the answers agree.

The peers come with `pip install ".[bench]"`. The exit status is 1 if a target is missed.
"""

import argparse
from pathlib import Path

from benchmarks import (
    census,
    files,
    grid,
    judges,
    large_models,
    scaling,
    slow_functions,
    strong_models,
    subsets,
    workflows,
)

HEADER = "| Work | gmmsplit | Beside | Result |\n|---|---|---|---|"
SAVED = Path(__file__).parent / "results" / "benchmark.md"
GROUPS = {
    "grid": grid.run,
    "regions": workflows.regions,
    "robins": workflows.robins,
    "subsets": subsets.run,
    "slow": slow_functions.run,
    "models": large_models.run,
    "strong": strong_models.run,
    "rows": scaling.cost_of_a_point,
    "census": census.run,
    "judges": judges.run,
    "files": files.run,
    "tables": workflows.tables,
    "import": workflows.imports,
    "scaling": scaling.growth,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=GROUPS, action="append", help="only this group; may be repeated")
    parser.add_argument("--data", metavar="PATH", help="Angrist and Krueger's data, for the census group")
    parser.add_argument("--save", action="store_true", help=f"also write the table to results/{SAVED.name}")
    options = parser.parse_args()
    print(HEADER)
    rows = []
    for name in options.only or GROUPS:
        for row in GROUPS[name](options):
            print(row, flush=True)
            rows.append(row)
    if options.save:
        origin = "Written by `python applications/benchmark.py --save`. docs/performance.md explains it.\n"
        SAVED.write_text("\n".join([origin, HEADER, *map(str, rows), ""]), encoding="utf-8")
    missed = [row for row in rows if row.met is not None and not row.met]
    for row in missed:
        print(f"Missed its target of {row.target}: {row.work}")
    return int(bool(missed))


if __name__ == "__main__":
    raise SystemExit(main())
