"""The cells of a printed table, and their layout as text and as HTML."""

from dataclasses import dataclass, replace
from itertools import zip_longest

from .._errors import SpecificationError
from .base import escape_html

_GAP = "   "


class Numbers(str):
    """A cell that holds a number or a set, and no words of the user's."""

    @property
    def pieces(self) -> list[str]:
        return self.split(" U ")


@dataclass(frozen=True)
class Row:
    """One row of a table, with its label and a cell for each column."""

    label: str
    cells: tuple[str, ...]
    name: str = ""
    """A name that tells the row from every other, if its label does not."""


@dataclass(frozen=True)
class Grid:
    """A table's rows, in sections that horizontal rules separate. The first section is the header."""

    sections: list[list[Row]]

    @property
    def rows(self) -> list[Row]:
        return [row for section in self.sections for row in section]

    @property
    def columns(self) -> list[tuple[str, ...]]:
        return list(zip(*(row.cells for row in self.rows), strict=True))

    def take(self, columns: slice) -> "Grid":
        return Grid([[replace(row, cells=row.cells[columns]) for row in section] for section in self.sections])

    def to_text(self, width: int) -> list[str]:
        """Return the table's lines. If they are wider than `width`, sets' pieces are stacked, and then columns wrap."""
        grid = self if self._width <= width else self._stacked()
        lines: list[str] = []
        start = 0
        for stop in range(1, len(grid.columns) + 1):
            if stop == len(grid.columns) or grid.take(slice(start, stop + 1))._width > width:
                lines = lines + grid.take(slice(start, stop))._lines()
                start = stop
        return lines

    @property
    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in ([row.label for row in self.rows], *self.columns)]

    @property
    def _width(self) -> int:
        return sum(self._widths) + len(_GAP) * len(self.columns)

    def _stacked(self) -> "Grid":
        """Return the grid with each piece of a set on a line of its own."""

        def lines(cell: str) -> list[str]:
            first, *rest = cell.pieces if isinstance(cell, Numbers) else [cell]
            return [first, *(f"U {piece}" for piece in rest)]

        def rows(row: Row) -> list[Row]:
            stack = zip_longest([row.label], *map(lines, row.cells), fillvalue="")
            return [Row(label, tuple(cells)) for label, *cells in stack]

        return Grid([[each for row in section for each in rows(row)] for section in self.sections])

    def _lines(self) -> list[str]:
        widths = self._widths
        width = self._width
        lines = ["-" * width]
        for section in filter(None, self.sections):
            lines += [_GAP.join(map(str.ljust, (row.label, *row.cells), widths)).rstrip() for row in section]
            lines.append(lines[0])
        return lines

    def to_html(self) -> str:
        def cell(text: str) -> str:
            if isinstance(text, Numbers):
                return text.replace(" U ", " &cup; ").replace("inf", "&infin;")
            # Excel opens HTML too, and would take a leading = for a formula.
            return ("&nbsp;" if text.lstrip().startswith("=") else "") + escape_html(text)

        def rows(section: list[Row], tag: str) -> str:
            return "".join(
                f'<tr><th style="text-align:left">{cell(row.label)}</th>'
                + "".join(f'<{tag} style="text-align:center">{cell(text)}</{tag}>' for text in row.cells)
                + "</tr>"
                for row in section
            )

        header, *body = self.sections
        parts = "".join(f'<tbody style="border-top:1px solid">{rows(each, "td")}</tbody>' for each in body if each)
        return f"<table><thead>{rows(header, 'th')}</thead>{parts}</table>"


def checked_digits(digits: object) -> int:
    if not isinstance(digits, int) or digits < 1:
        raise SpecificationError(
            f"digits must be a positive whole number, not {digits!r}. The table is returned as a string; "
            "to save it, use Path(name).write_text(...)."
        )
    return digits
