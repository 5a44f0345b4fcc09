"""Time gmmsplit beside its peers, in one run, and check that the answers agree.

The peers come with `pip install ".[bench]"`. The exit status is 1 if a target is missed.
"""

import argparse

from benchmarks import census, files, grid, large_models, scaling, slow_functions, strong_models, subsets, workflows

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
    "files": files.run,
    "tables": workflows.tables,
    "import": workflows.imports,
    "scaling": scaling.growth,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=GROUPS, action="append", help="only this group; may be repeated")
    parser.add_argument("--data", metavar="PATH", help="Angrist and Krueger's data, for the census group")
    options = parser.parse_args()
    print("| Work | gmmsplit | Beside | Result | Target | Met |\n|---|---|---|---|---|---|")
    missed = 0
    for name in options.only or GROUPS:
        for row in GROUPS[name](options):
            print(row, flush=True)
            missed += row.met is False
    return int(missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
