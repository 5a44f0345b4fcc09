"""Running a command: results to standard output, and everything else to standard error."""

import argparse
import io
import json
import os
import re
import shutil
import sys
import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._data.table import Table
from .._errors import GmmsplitError, SpecificationError
from .._models.dynamic_panel import DynamicPanel
from .._models.gmm import GMM
from .._models.iv import IV
from .._models.model import Model
from .._models.tabulate import table
from .._readers.reading import read_file
from .._reports.plots import plot
from .._reports.summary import Summary
from .._reports.table import RegressionTable
from .._subsets.registry import options_for
from . import arguments

_FORMAT_BY_SUFFIX = {".tex": "latex", ".html": "html", ".htm": "html", ".csv": "csv", ".json": "json"}
_IMAGE_SUFFIXES = (".png", ".pdf", ".svg", ".eps")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return 0 on success, 2 for bad input, 130 if interrupted, and 1 for any other failure."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # The console's encoding may lack some letters of a name.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *rest, **more: print(f"warning: {message}", file=sys.stderr)
            _run(arguments.parser().parse_args(argv))
    except BrokenPipeError:
        sys.stdout = io.StringIO()  # The pipe's reader has gone, so Python must not flush to it again on exit.
        return 1
    except KeyboardInterrupt:
        print("gmmsplit: interrupted", file=sys.stderr)
        return 130
    except (GmmsplitError, OSError) as error:
        print(f"gmmsplit: error: {error}", file=sys.stderr)
        return 2
    except Exception as error:  # A traceback is of no use to someone who works in Stata or R.
        print(f"gmmsplit: error: unexpected {type(error).__name__}: {error}", file=sys.stderr)
        return 1
    return 0


def _run(options: argparse.Namespace) -> None:
    _check_destinations(options)
    alpha = arguments.alpha(options)
    methods: Any = (
        [name for text in options.method for name in re.split(r"[,\s]+", text) if name] if options.method else None
    )
    models = _models(options)
    layout = arguments.table_layout(options)
    shared: dict[str, Any] = {
        "nuisance": options.nuisance,
        "first_step": options.first_step,
        "variant": options.variant,
        **({"small_sample": True} if options.small_sample else {}),  # Without the flag, --method auto decides.
        "n_jobs": options.jobs,
        "progress": not options.quiet,
    }
    asked: dict[str, Any] = {"params": arguments.reported(options), "estimator": options.estimator, "alpha": alpha}
    asked |= {"controls": options.show_controls, **shared}
    result: Summary | RegressionTable
    if len(models) > 1 or layout:
        result = table(models, methods or "auto", **layout, **asked)
    else:
        result = models[0].summary(methods, **asked)
    kind = options.format or _FORMAT_BY_SUFFIX.get(Path(options.output or "").suffix.lower(), "text")
    text = _render(result, kind, options.digits)
    files = {Path(options.output): text.encode()} if options.output else {}
    if options.plot:
        import matplotlib

        matplotlib.use("agg")
        if isinstance(result, RegressionTable):
            columns = zip(result.headings, result.summaries, strict=True)
            axes = plot(
                {f"{name} {found._label}, {found.name}": found for name, each in columns for found in each.sets},
                panels=True,
            )
        elif options.region:
            used: dict[Any, None] = dict.fromkeys(methods or (found.method for found in result.sets))
            axes = plot(
                [
                    models[0].confidence_set(list(options.region), method=method, alpha=alpha, **own)
                    for method, own in zip(used, options_for(used, shared), strict=True)
                ],
                panels=True,
            )
        else:
            axes = result.plot()
        image = io.BytesIO()
        axes[0].figure.savefig(image, format=Path(options.plot).suffix[1:].lower(), dpi=200)
        files[Path(options.plot)] = image.getvalue()
    _replace_files(files)
    if kind == "csv":  # The other formats carry the notes themselves.
        for note in result.notes:
            print(f"note: {note}", file=sys.stderr)
    if not options.output:
        print(text, end="", flush=True)


def _models(options: argparse.Namespace) -> list[Model]:
    shared: dict[str, Any] = {"cov": arguments.covariance(options), "split": arguments.split(options)}
    shared |= {"entity": options.entity, "time": options.time}
    if options.command == "panel":
        shared |= arguments.panel_options(options)
    else:
        shared |= {"weights": options.weights, "weight_type": options.weight_type}
    params: Any = arguments.parameters(options) if options.command == "gmm" else None
    data = _read(options.data, options)
    if options.sample:
        shared["sample"] = Table(data).numeric(options.sample)
    if options.command == "gmm":
        shared |= {"start": arguments.starts(options), "controls": arguments.controls(options)}
        shared |= {"instruments": arguments.instruments(options), "strong": options.strong or ()}
        return [GMM(options.moment, data, params, **shared)]
    if options.command == "panel":
        return [DynamicPanel(each, data, **shared) for each in (options.formula, *options.more)]
    auxiliary = _read(options.auxiliary, options) if options.auxiliary else None
    return [
        IV(each, data, absorb=options.absorb, auxiliary=auxiliary, **shared)
        for each in (options.formula, *options.more)
    ]


def _read(path: str, options: argparse.Namespace) -> Any:
    """Read a data file. Stray text is an error only in the columns that the model's arguments mention."""
    keys = ("formula", "more", "moment", "instrument", "own_instruments", "controls", "weights", "sample")
    values = [getattr(options, key, None) or [] for key in keys]
    mentioned = " ".join(value if isinstance(value, str) else " ".join(value) for value in values)

    def matters(name: str) -> bool:
        return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", mentioned))

    reading = {key: getattr(options, key) for key in ("sheet", "delimiter", "decimal", "encoding", "missing", "text")}
    return read_file(path, matters, **reading)


def _render(result: Summary | RegressionTable, kind: str, digits: int) -> str:
    if kind not in ("csv", "json"):
        return {"text": result.to_text, "latex": result.to_latex, "html": result.to_html}[kind](digits) + "\n"
    if isinstance(result, Summary):
        return _as_csv(result.to_frame()) if kind == "csv" else result.to_json() + "\n"
    import pandas as pd

    # These two formats are for programs to read, so they hold each column's numbers and not its printed cells.
    columns = list(zip(result.headings, result.summaries, strict=True))
    if kind == "csv":
        return _as_csv(pd.concat([each.to_frame().assign(column=heading) for heading, each in columns]))
    return json.dumps([{"column": heading, **json.loads(each.to_json())} for heading, each in columns], indent=2) + "\n"


def _as_csv(frame: Any) -> str:
    return str(frame.map(_as_plain_cell).to_csv(index=False, lineterminator="\n"))


def _as_plain_cell(cell: object) -> object:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would otherwise run."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _check_destinations(options: argparse.Namespace) -> None:
    """Find a bad destination before the work is done, and never let an output replace an input."""
    if options.region and not options.plot:
        raise SpecificationError("--region needs --plot FILE.")
    if options.region and (getattr(options, "more", None) or arguments.table_layout(options)):
        raise SpecificationError("--region is for the summary of one model, and not for a table of columns.")
    if options.plot and Path(options.plot).suffix.lower() not in _IMAGE_SUFFIXES:
        raise SpecificationError(f"The name of --plot must end in one of {', '.join(_IMAGE_SUFFIXES)}.")
    if Path(options.output or "").suffix.lower() in (".xlsx", ".xls", ".docx", ".doc", ".dta", *_IMAGE_SUFFIXES):
        raise SpecificationError(
            "--output writes text, .tex, .html, .csv or .json. Excel and Word open .csv and .html."
        )
    taken = [Path(path).expanduser().resolve() for path in (options.data, getattr(options, "auxiliary", None)) if path]
    for path in (Path(path) for path in (options.output, options.plot) if path):
        if path.resolve() in taken:
            raise SpecificationError(f"{path} is already the data or another output. Choose another name.")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise SpecificationError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
        # A file is replaced by a rename in its folder, which would ignore the file's own permissions.
        if path.exists() and not os.access(path, os.W_OK):
            raise SpecificationError(f"Cannot write {path}: it is read-only.")
        is_replaced = path.is_file() or not path.exists()
        if is_replaced and not os.access(path.resolve().parent, os.W_OK | os.X_OK):
            raise SpecificationError(f"Cannot write {path}: its folder is read-only.")
        taken.append(path.resolve())


def _replace_files(files: dict[Path, bytes]) -> None:
    """Write every file in full beside its destination, and only then move each into place."""
    drafts = {}
    try:
        for path, content in files.items():
            if path.exists() and not path.is_file():  # A pipe or a device must be written to, and not replaced.
                path.write_bytes(content)
                continue
            target = path.resolve()
            draft = target.with_name(f".{uuid.uuid4().hex}.part")
            drafts[target] = draft
            draft.write_bytes(content)
            if target.exists():
                shutil.copymode(target, draft)
        for target, draft in drafts.items():
            os.replace(draft, target)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
