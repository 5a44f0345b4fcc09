"""A grid as a LaTeX table, using only what the LaTeX kernel provides."""

import re
import textwrap
from collections.abc import Sequence

from .grid import Grid, Numbers, Row
from .latex_text import escape

# About this number of characters of numbers fit across a page, beside the row labels.
PAGE_CHARACTERS = 62
# A row's label wraps at this number of characters.
_LABEL_CHARACTERS = 28
# A cell of words, such as a heading, gets at least this number of characters before it wraps.
_LEAST_HEADING_CHARACTERS = 11

_MACROS = [
    r"\def\stack#1#2{\begin{tabular}[#1]{@{}c@{}}#2\end{tabular}}",
    r"\def\interval#1{$#1$}",
    r"\def\arraystretch{1.1}",
]
# Only TeX knows the width of the page, so the table measures itself.
_FITTING = [
    "% While the table is too wide: close it up, use smaller type, and give each end of an interval its own line.",
    r"\def\whilewide#1{\sbox0{\contents}\ifdim\wd0>\linewidth#1\fi}",
    r"\def\parted#1,#2\relax{\stack{t}{$#1,$ \\ $#2$}}",
    r"\small\whilewide{\setlength{\tabcolsep}{3pt}}\whilewide{\footnotesize}\whilewide{\scriptsize}",
    r"\whilewide{\footnotesize\def\interval#1{\parted#1\relax}}\whilewide{\scriptsize}\whilewide{\tiny}",
    r"\contents",
]


def heading(caption: str | None, title: str, label: str | None) -> str:
    """Return the commands for the caption and the label. The user's `caption` is LaTeX already, so is not escaped."""
    return rf"\caption{{{caption or escape(title)}}}" + (rf"\label{{{label}}}" if label else "")


def table(heading: str, grid: Grid, across: int, below: Sequence[Row], paragraphs: Sequence[str]) -> str:
    """Return the LaTeX table, with `paragraphs` of notes under it.

    Columns wrap into blocks, `across` at a time. Each row `below` them has at most one cell, which spans them.
    """
    lines = [r"\begin{table}[htbp]", r"\centering", heading, r"\smallskip", *_MACROS]
    lines += [r"\def\contents{\begin{tabular}{l" + "c" * across + "}", r"\hline"]
    room = max(PAGE_CHARACTERS // across, _LEAST_HEADING_CHARACTERS)
    for start in range(0, len(grid.columns), across):
        header, *body = grid.take(slice(start, start + across)).sections
        lines += [*(_row(row, room, "b") for row in header), r"\hline"]
        for section in filter(None, body):
            lines += [*(_row(row, room, "t") for row in section), r"\hline"]
    for row in below:
        label = _label(row.label) if row.cells else rf"\emph{{{escape(row.label)}}}"
        cells = [rf"\multicolumn{{{across}}}{{c}}{{{' '.join(map(_number, cell.split()))}}}" for cell in row.cells]
        lines.append(" & ".join([label, *cells]) + r" \\")
    lines += [*([r"\hline"] if below else []), r"\end{tabular}}", *_FITTING]
    lines += [r"\par\smallskip", r"\begin{minipage}{0.95\linewidth}\footnotesize\sloppy"]
    lines += ["\n\\par\\smallskip ".join(map(escape, paragraphs)), r"\end{minipage}", r"\end{table}"]
    return "\n".join(lines)


def _row(row: Row, room: int, alignment: str) -> str:
    cells = (_set(cell) if isinstance(cell, Numbers) else _stack(_broken(cell, room), alignment) for cell in row.cells)
    return " & ".join([_label(row.label), *cells]) + r" \\"


def _broken(text: str, room: int) -> list[str]:
    return [escape(line) for line in textwrap.wrap(text, room, break_long_words=False)]


def _label(text: str) -> str:
    lines = _broken(text, _LABEL_CHARACTERS)
    return r"\begin{tabular}[t]{@{}l@{}}" + r" \\ ".join(lines) + r"\end{tabular}" if len(lines) > 1 else "".join(lines)


def _stack(lines: list[str], alignment: str) -> str:
    return rf"\stack{{{alignment}}}{{" + r" \\ ".join(lines) + "}" if len(lines) > 1 else "".join(lines)


def _set(cell: Numbers) -> str:
    """Return a number or a set as LaTeX. The pieces of a union go on lines of their own."""
    if "," not in cell:
        return _number(cell)
    first, *rest = map(_mathematics, cell.pieces)
    return _stack([rf"\interval{{{piece}}}" for piece in (first, *(rf"{{\cup}}\,{each}" for each in rest))], "t")


def _number(text: str) -> str:
    return f"${_mathematics(text)}$" if re.search(r"\d|inf", text) else text


def _mathematics(text: str) -> str:
    return re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", text).replace("inf", r"\infty").replace("*", "{}^{*}")
