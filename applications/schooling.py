"""Returns to schooling: on Card's data, or with --data, Wright's (2008) Table 3 on Angrist and Krueger's."""

import argparse

import gmmsplit as gs

CARD_CONTROLS = "black + south + smsa + smsa66 + " + " + ".join(f"reg66{region}" for region in range(1, 9))
ANGRIST_KRUEGER = "lwage ~ 1 + C(yob) + C(sob) + [educ ~ C(qob):C(yob)]"
MANY_INSTRUMENTS = "lwage ~ 1 + C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]"
SATURATED = "lwage ~ 1 | yob^sob | educ ~ C(qob):C(yob):C(sob)"
WRIGHT_TABLE_3 = {"s": "empty", "k": "[0.026, 0.184]", "split": "[0.028, 0.160]", "css": "[0.060, 0.160]"}


def card():
    data = gs.datasets.load("card")
    one = gs.IV(f"lwage ~ exper + expersq + {CARD_CONTROLS} + [educ ~ nearc4 + nearc2]", data, cov="homoskedastic")
    summary = one.summary()
    print(summary, end="\n\n")

    # Experience is age less schooling, so it is endogenous too, and the reduced form is singular.
    print("With experience endogenous:")
    formula = f"lwage ~ {CARD_CONTROLS} + [educ + exper + expersq ~ nearc4 + nearc2 + age + I(age**2)]"
    print(gs.IV(formula, data, cov="homoskedastic").summary(params=["educ"]), end="\n\n")
    return summary


def angrist_krueger(path):
    data = gs.read_table(path)
    model = gs.IV(ANGRIST_KRUEGER, data, cov="homoskedastic")
    summary = model.summary(variant="wright2008")
    print(summary, end="\n\n")
    print(f"{'Method':8}{'Wright, Table 3':18}Here")
    for found in summary.sets:
        intervals = " U ".join(f"[{low:.3f}, {high:.3f}]" for low, high in found.intervals) or "empty"
        print(f"{found.method:8}{WRIGHT_TABLE_3.get(found.method, ''):18}{intervals}")
    print("His table is not reproduced by his stated model; see docs/applications.md.\n")
    for count, formula in (("180", MANY_INSTRUMENTS), ("1,530", SATURATED)):
        many = gs.IV(formula, data)
        plain = many.fit("2sls")
        print(f"With {count} instruments, 2SLS is {plain.params['educ']:.4f} ({plain.std_errors['educ']:.4f}).")
        print(many.summary(["jar", "jlm"], estimator="ujive"), end="\n\n")
    return summary


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="PATH", help="the 1930-39 census cohort: lwage, educ, yob, qob, sob")
    parser.add_argument("--output", default="schooling.png", help="the figure's file (default: %(default)s)")
    options = parser.parse_args()
    try:
        summary = angrist_krueger(options.data) if options.data else card()
    except gs.GmmsplitError as error:
        parser.exit(2, f"error: {error}\n")
    ax = summary.plot()[0]
    if options.data:
        ax.set_xlim(-0.05, 0.25)  # K's distant piece would squeeze the rest into a spike
    ax.set_xlabel("return to a year of schooling")
    ax.figure.savefig(options.output, dpi=130)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
