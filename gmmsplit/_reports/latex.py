"""A summary as a LaTeX table, using only what the LaTeX kernel provides."""

import re
import unicodedata
from collections.abc import Sequence

_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
    '"': "''",
}
_GREEK_CAPITALS = ("gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "upsilon", "phi", "psi", "omega")
# About as many characters of numbers as fit across a page beside the row labels.
_PAGE_CHARACTERS = 62


def escape(text: str) -> str:
    return "".join(_ESCAPES.get(character) or _letter(character) for character in text)


def _letter(character: str) -> str:
    """Greek letters become mathematics, since pdfLaTeX has none in text."""
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    name = greek[2].lower().replace("lamda", "lambda") if greek else ""
    if greek and greek[1] == "SMALL" and name != "omicron":
        return f"$\\{name}$"
    return f"$\\{name.capitalize()}$" if name in _GREEK_CAPITALS else character


def _mathematics(cell: str) -> str:
    """A number or a union of intervals; the pieces of a union go on lines of their own."""
    if cell in ("", "empty", "none found"):
        return cell
    cell = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", cell).replace("inf", r"\infty").replace("*", "{}^{*}")
    first, *rest = cell.split(" U ")
    lines = [f"${first}$", *(rf"${{}}\cup {piece}$" for piece in rest)]
    return r"\begin{tabular}[t]{@{}c@{}}" + r" \\ ".join(lines) + r"\end{tabular}" if rest else lines[0]


def table(
    heading: str,
    names: Sequence[str],
    labels: list[str],
    columns: list[list[str]],
    controls: list[tuple[str, str]],
    details: list[tuple[str, str]],
    notes: Sequence[str],
) -> str:
    pieces = [piece for column in columns for cell in column for piece in cell.split(" U ")]
    across = min(len(names), max(1, _PAGE_CHARACTERS // (3 + max(map(len, [*names, *pieces])))))
    lines = [r"\begin{table}[htbp]", r"\centering", heading, r"\smallskip\small"]
    lines += [r"\begin{tabular}{l" + "c" * across + "}", r"\hline"]
    for start in range(0, len(names), across):
        block = slice(start, start + across)
        lines += [" & ".join(["", *map(escape, names[block])]) + r" \\", r"\hline"]
        for label, *cells in zip(labels, *columns[block], strict=True):
            lines.append(" & ".join([escape(label), *map(_mathematics, cells)]) + r" \\")
        lines.append(r"\hline")
    lines += [r"\emph{Controls} \\"] if controls else []
    for name, cell in controls:
        value, error = map(_mathematics, cell.split())
        lines.append(rf"{escape(name)} & \multicolumn{{{across}}}{{c}}{{{value} {error}}} \\")
    lines += [r"\hline"] if controls else []
    facts = " ".join(f"{escape(label)}: {escape(value)}." for label, value in details)
    lines += [r"\end{tabular}", r"\par\smallskip", r"\begin{minipage}{0.95\linewidth}\footnotesize", facts]
    lines += [rf"\par\smallskip {escape(note)}" for note in notes]
    return "\n".join([*lines, r"\end{minipage}", r"\end{table}"])
