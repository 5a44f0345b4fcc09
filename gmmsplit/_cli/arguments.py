"""The command line's options, and the library's arguments that they stand for."""

import argparse
import ast
import re
from typing import Any, NoReturn, get_args

from .._build.options import WeightType
from .._covariances.base import Covariance
from .._covariances.kernels import KERNELS
from .._covariances.registry import COVARIANCES, options_of
from .._declaration.panel_lags import PanelLags
from .._declaration.splits import KINDS, Split
from .._design.panel_transforms import TRANSFORMS
from .._errors import SpecificationError, listing
from .._estimation.registry import GMM_ESTIMATORS, IV_ESTIMATORS, PANEL_ESTIMATORS, EstimatorChoice
from .._methods.registry import TESTS, VARIANTS
from .._subsets.registry import NUISANCE_CHOICES
from .._version import __version__

FORMATS = ("text", "latex", "html", "csv", "json")
# Each option of a covariance has a flag of the same name, except for the options listed here.
_FLAG_OF_OPTION = {"column": "cluster"}


class _Parser(argparse.ArgumentParser):
    """A parser that raises an error for bad arguments, so that `main` reports them like any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise SpecificationError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="gmmsplit", description="Estimates and confidence sets that stay valid under weak identification."
    )
    top.add_argument("--version", action="version", version=f"gmmsplit {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    iv = commands.add_parser(
        "iv",
        help="a linear IV regression",
        epilog="A formula can run Python, so use only formulas that you trust.",
        allow_abbrev=False,
    )
    gmm = commands.add_parser("gmm", help="a model given by moment conditions", allow_abbrev=False)
    panel = commands.add_parser(
        "panel", help="difference or system GMM for a dynamic panel", epilog=iv.epilog, allow_abbrev=False
    )
    for command in (iv, gmm, panel):
        command.add_argument("data", metavar="DATA", help="a CSV, TSV, Stata, Excel or Parquet file")
    for command in (iv, gmm):
        command.add_argument("--weights", metavar="COLUMN", help="a weight for each row")
        command.add_argument(
            "--weight-type", choices=get_args(WeightType), default="analytic", help="default: %(default)s"
        )
    iv.add_argument(
        "formula", metavar="FORMULA", help='such as "y ~ w + [x ~ z1 + z2]" or "y ~ w | firm | x ~ z1 + z2"'
    )
    iv.add_argument(
        "more", nargs="*", default=[], metavar="MORE", help="further formulas, for a table with a column for each"
    )
    iv.add_argument(
        "--absorb", action="append", metavar="COLUMN", help="fixed effects, such as firm or state:year; may be repeated"
    )
    iv.add_argument("--auxiliary", metavar="FILE", help="a second sample, without the outcome, for the first stage")
    repeated: dict[str, Any] = {"action": "append", "metavar": "EXPRESSION"}
    gmm.add_argument("--moment", required=True, help="a residual or moment; may be repeated", **repeated)
    gmm.add_argument(
        "--instrument", help="an instrument, 1 for the constant, or PanelLags(y, 2, 4); may be repeated", **repeated
    )
    gmm.add_argument(
        "--own-instruments", action="append", metavar="LIST", help='such as "1, z1"; give one for each --moment'
    )
    gmm.add_argument(
        "--controls", action="append", metavar="NAME=FORMULA", help='a linear index, such as "xb=1 + age + C(state)"'
    )
    gmm.add_argument(
        "--param",
        action="append",
        required=True,
        metavar="NAME=LOW:HIGH",
        help="a parameter and its bounds; may be repeated. Linear moments need only NAME",
    )
    gmm.add_argument(
        "--strong", action="append", metavar="NAME", help="a well-identified parameter, to concentrate out"
    )
    gmm.add_argument(
        "--start", action="append", metavar="NAME=VALUE,...", help="a point for searches to start from; may be repeated"
    )
    _add_shared_options(iv, IV_ESTIMATORS)
    _add_shared_options(gmm, GMM_ESTIMATORS)
    _add_panel_options(panel)
    _add_shared_options(panel, PANEL_ESTIMATORS)
    return top


def _add_panel_options(panel: argparse.ArgumentParser) -> None:
    add = panel.add_argument
    add("formula", metavar="FORMULA", help='the equation in levels, such as "y ~ lag(y) + x"')
    add("more", nargs="*", default=[], metavar="MORE", help="further formulas, for a table with a column for each")
    repeated: dict[str, Any] = {"action": "append", "metavar": "EXPRESSION"}
    add("--instrument", required=True, help='such as "PanelLags(y, 2, 4)", or a column; may be repeated', **repeated)
    add("--exogenous", help="a strictly exogenous regressor, or a list of them; may be repeated", **repeated)
    add("--system", action="store_true", help="add the equations in levels")
    add("--transform", choices=list(TRANSFORMS), default="differences", help="default: %(default)s")
    add("--time-effects", action="store_true", help="add a dummy for each period")


def _add_shared_options(command: argparse.ArgumentParser, estimators: tuple[EstimatorChoice, ...]) -> None:
    add = command.add_argument_group("covariance and sample").add_argument
    add("--cov", choices=list(COVARIANCES), help=f"default: {next(iter(COVARIANCES))}, or clusters by --entity")
    add(
        "--cluster",
        action="append",
        metavar="COLUMN",
        help="cluster by this column; give it twice for two-way clusters",
    )
    add("--lags", type=int, metavar="N", help="HAC or Driscoll-Kraay lags (default: from the sample size)")
    add(
        "--kernel",
        metavar="NAME",
        help=f"for those lags: {listing(each.name for each in KERNELS)}; the first by default",
    )
    add("--terms", type=int, metavar="N", help="HAR cosine terms (default: from the moments' persistence)")
    add("--center", action="store_true", help="centre the moments in a robust or HAC covariance")
    add("--reduced-form", action="store_true", help="robust covariance from reduced-form residuals, as in weakiv")
    add("--entity", metavar="COLUMN", help="the units of a panel")
    add("--time", action="append", metavar="COLUMN", help="the periods; give it twice for a year and its quarter")
    add("--sample", metavar="COLUMN", help="use only the rows where this column is 1")
    add("--split", choices=KINDS, help="default: ordered for gmm and time series")
    add("--share", type=float, help="the testing sample's share of a split (default: 0.5)")
    add("--seed", type=int, help="of a random or repeated split (default: 0)")
    add("--repeats", type=int, metavar="N", help="of a repeated split (default: 25)")
    add = command.add_argument_group("inference").add_argument
    add(
        "--method",
        "--methods",
        action="extend",
        nargs="+",
        metavar="NAME",
        help=f"auto for the recommended test, or any of {listing(test.name for test in TESTS)}",
    )
    add("--nuisance", metavar="NAME", help=f"one of {listing(rule.name for rule in NUISANCE_CHOICES)}")
    add("--first-step", metavar="NAME", help="of Robins' split test: s is usually more powerful than the default")
    variants = listing(dict.fromkeys(test.variant for test in VARIANTS))
    add("--variant", metavar="NAME", help=f"the wild bootstrap of S, or a paper's own formulas: one of {variants}")
    add("--level", type=float, default=95, help="the confidence level, as 95 or 0.95 (default: 95)")
    add("--estimator", metavar="NAME", help=f"one of {listing(each.name for each in estimators)}")
    add(
        "--report",
        action="append",
        metavar="NAME",
        help="a parameter, a function of them, or LABEL=FUNCTION (default: each parameter)",
    )
    add("--small-sample", action="store_true", help="a centred covariance with F critical values")
    add("--jobs", type=int, default=1, metavar="N", help="parallel workers, -1 for all")
    add = command.add_argument_group("output").add_argument
    add("--format", choices=FORMATS, help="default: from the name of --output, or else text")
    add("-o", "--output", metavar="FILE", help="write the table here instead of to standard output")
    add("--digits", type=int, default=4, choices=range(1, 16), metavar="N", help="significant digits (default: 4)")
    add("--show-controls", action="store_true", help="add the controls' estimates and standard errors")
    add("--heading", action="append", metavar="TEXT", help="of a column, in a table as journals print it; one for each")
    add("--label", action="append", metavar="NAME=TEXT", help="what such a table prints for a name; may be repeated")
    add("--group", action="append", metavar="TEXT=LIST", help='a row of Yes and No in it, such as "Region=south, west"')
    add("--plot", metavar="FILE", help="save p-value curves as .png, .pdf or .svg")
    add("--region", nargs=2, metavar="NAME", help="plot the joint regions of two parameters instead")
    add("--quiet", action="store_true", help="show no progress bar")
    add = command.add_argument_group("reading files, where detection is not enough").add_argument
    add("--sheet", metavar="NAME", help="of an Excel workbook")
    add("--delimiter", metavar="CHARACTER", help="between fields; 'tab' for a tab")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--missing", action="append", default=[], metavar="MARK", help="another mark of a missing value")
    add("--text", action="append", default=[], metavar="COLUMN", help="a column to leave as text")


def covariance(options: argparse.Namespace) -> Covariance | None:
    """Return the covariance that the flags ask for, or None for the model's default.

    It is the one that --cov names, or else the first that takes all the options given.
    """
    flags = {name: _FLAG_OF_OPTION.get(name, name) for kind in COVARIANCES.values() for name in options_of(kind)}
    values = {name: getattr(options, flag) for name, flag in flags.items()}
    given = {name: value for name, value in values.items() if value is not None and value is not False}
    if not given and options.cov is None:
        return None
    if options.entity and options.cov is None and not options.cluster:
        flag = flags[next(iter(given))].replace("_", "-")
        raise SpecificationError(
            f"--entity clusters the rows by unit, and --{flag} does not apply to that. To use another covariance, "
            "name it with --cov."
        )
    kind: Any = COVARIANCES.get(options.cov) or max(
        COVARIANCES.values(), key=lambda kind: len(given.keys() & options_of(kind))
    )
    for name, flag in flags.items():
        if name in given and name not in options_of(kind):
            raise SpecificationError(f"--{flag.replace('_', '-')} does not apply to a {kind._name} covariance.")
        if name not in given and options_of(kind).get(name):
            raise SpecificationError(f"A {kind._name} covariance needs --{flag}.")
    # A flag that may be repeated holds a list.
    return kind(
        **{name: each[0] if isinstance(each, list) and len(each) == 1 else each for name, each in given.items()}
    )


def split(options: argparse.Namespace) -> Split | None:
    """Return the split that the flags ask for, or None. Without --split, --repeats or --seed implies its kind."""
    kind: Any = options.split or (
        "repeated" if options.repeats is not None else "random" if options.seed is not None else None
    )
    if kind is None:
        if options.share is not None:
            raise SpecificationError("--share needs --split ordered, random or repeated.")
        return None
    if (options.repeats is not None and kind != "repeated") or (options.seed is not None and kind == "ordered"):
        raise SpecificationError(
            f"--repeats is for a repeated split, and --seed for a random or repeated one; this one is {kind}."
        )
    repeats = 1 if kind != "repeated" else 25 if options.repeats is None else options.repeats
    return Split(kind, 0.5 if options.share is None else options.share, options.seed or 0, repeats)


def alpha(options: argparse.Namespace) -> float:
    level = options.level / 100 if options.level > 1 else options.level
    if not 0.5 <= level < 1:
        raise SpecificationError(
            f"--level is a confidence level of at least 50%, such as 95 or 0.95, not {options.level:g}."
        )
    return float(round(1 - level, 12))


def parameters(options: argparse.Namespace) -> Any:
    """Return the model's `params`: bounds by name, or a list of names if no --param has bounds."""
    pairs = [[part.strip() for part in text.split("=", 1)] for text in options.param]
    names = [pair[0] for pair in pairs]
    if all(len(pair) == 1 for pair in pairs) or len(set(names)) < len(names):
        return names  # The model reports a name that is given twice.
    bounds = {}
    for text, (name, *rest) in zip(options.param, pairs, strict=True):
        try:
            low, high = map(float, "".join(rest).split(":"))
        except ValueError:
            raise SpecificationError(f"--param takes NAME=LOW:HIGH, such as gamma=-20:200, not {text!r}.") from None
        bounds[name] = (low, high)
    return bounds


def starts(options: argparse.Namespace) -> list[dict[str, float]]:
    points = []
    for text in options.start or []:
        try:
            points.append({name.strip(): float(value) for name, value in (part.split("=") for part in text.split(","))})
        except ValueError:
            raise SpecificationError(
                f"--start takes NAME=VALUE,..., such as delta=0.99,gamma=2, not {text!r}."
            ) from None
    return points


def instruments(options: argparse.Namespace) -> Any:
    """Return the model's `instruments`. Every moment gets each --instrument, as well as its --own-instruments."""
    shared = [_instrument(text) for text in options.instrument or []]
    own = [[*shared, *map(_instrument, _split_at_commas(text))] for text in options.own_instruments or []]
    return own or shared or None


def panel_options(options: argparse.Namespace) -> dict[str, Any]:
    if not (options.entity and options.time):
        raise SpecificationError("A panel needs --entity and --time.")
    return {
        "instruments": [_instrument(text) for text in options.instrument],
        "exogenous": [name for text in options.exogenous or [] for name in _split_at_commas(text)],
        **{name: getattr(options, name) for name in ("system", "transform", "time_effects")},
    }


def _split_at_commas(text: str) -> list[str]:
    """Split the text at the commas that are outside parentheses and backticks."""
    parts = [""]
    depth = 0
    for piece in re.findall(r"`[^`]*`|.", text):
        depth += (piece == "(") - (piece == ")")
        if piece == "," and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


def _instrument(text: str) -> str | PanelLags:
    """Return a `PanelLags` if the text is a call of it, and otherwise the text itself."""
    if not (call := re.fullmatch(r"\s*PanelLags\((.*)\)\s*", text)):
        return text
    column, *others = _split_at_commas(call[1])
    try:
        pairs = [other.rpartition("=") for other in others]
        values = [(name.strip(), ast.literal_eval(value.strip())) for name, _, value in pairs]
        named = {name: value for name, value in values if name}
        return PanelLags(column.strip("'\""), *(value for name, value in values if not name), **named)
    except SpecificationError:
        raise
    except (SyntaxError, TypeError, ValueError):
        raise SpecificationError(f"Write PanelLags(y, first=2, last=4, collapse=True), not {text!r}.") from None


def controls(options: argparse.Namespace) -> dict[str, str]:
    return _named(options.controls, '--controls takes NAME=FORMULA, such as "xb=1 + age", with a new name each time.')


def reported(options: argparse.Namespace) -> dict[str, str]:
    """Return the expressions of --report by label. A label ends at the first = outside a comparison or a call."""
    parts = [re.fullmatch(r"([^=(`]*[^=(`<>!])=([^=].*)", text) or (text, text, text) for text in options.report or []]
    return {each[1].strip(): each[2].strip() for each in parts}


def table_layout(options: argparse.Namespace) -> dict[str, Any]:
    """Return those options of `table` that were given."""
    labels = _named(options.label, '--label takes NAME=TEXT, such as "educ=Schooling", with a new name each time.')
    groups = _named(options.group, '--group takes TEXT=LIST, such as "Region=south, west", with a new text each time.')
    layout = {
        "headings": options.heading,
        "labels": labels,
        "groups": {k: _split_at_commas(v) for k, v in groups.items()},
    }
    return {name: value for name, value in layout.items() if value}


def _named(texts: list[str] | None, usage: str) -> dict[str, str]:
    """Return NAME=VALUE arguments as a mapping, or raise `usage` if one lacks = or repeats a name."""
    pairs = [[part.strip() for part in text.split("=", 1)] for text in texts or []]
    if any(len(pair) != 2 for pair in pairs) or len(dict(pairs)) < len(pairs):
        raise SpecificationError(usage)
    return dict(pairs)
