"""Reproduce the tables and figures of the four papers, at their own numbers of replications."""

import argparse
import time
from pathlib import Path

from papers import crrz2007, crrz2010, gkm2017, wright2008
from papers.common import Run

PAPERS = {"crrz2007": crrz2007, "crrz2010": crrz2010, "wright2008": wright2008, "gkm2017": gkm2017}
SAVED = Path(__file__).parent / "results" / "replication.md"
HEADING = """# The papers' figures beside ours

Written by `python applications/replicate.py{flags}`. Each cell reads "paper / gmmsplit"; rates are percentages.
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the replications, and fewer power curves")
    parser.add_argument("--tables", action="store_true", help="the tables only")
    parser.add_argument("--paper", choices=PAPERS, action="append", help="only this paper; may be repeated")
    parser.add_argument("--jobs", type=int, default=-1, help="parallel workers (default: all)")
    parser.add_argument("--output", type=Path, default=Path("replication"), help="a folder (default: %(default)s)")
    parser.add_argument("--save", action="store_true", help=f"also write the tables to results/{SAVED.name}")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    run = Run(options.output, options.quick, options.jobs)

    sections = {name: [] for name in options.paper or PAPERS}
    for part in ["tables"] if options.tables else ["tables", "figures"]:
        start = time.perf_counter()
        for name in sections:
            sections[name] += getattr(PAPERS[name], part)(run)
        print(f"\nThe {part} took {time.perf_counter() - start:.1f} s.", flush=True)
    heading = HEADING.format(flags=" --quick" * options.quick)
    report = "\n".join([heading, *(section for each in sections.values() for section in each)])
    (options.output / "tables.md").write_text(report, encoding="utf-8")
    if options.save:
        SAVED.write_text(report, encoding="utf-8")
    print(f"Every cell, and the figures, are in {options.output}/")


if __name__ == "__main__":
    main()
