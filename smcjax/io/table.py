"""Rows of numbers that show as a table, in a terminal and in a notebook."""

import html
from collections.abc import Callable, Mapping

Row = dict[str, float]


class Table(dict[str, Row]):
    """`table[row][column]` is a number. Notes, such as warnings, are shown below the rows."""

    def __init__(
        self,
        rows: Mapping[str, Row],
        cells: Callable[[Row], list[str]],
        notes: str,
    ) -> None:
        super().__init__(rows)
        self._cells, self._notes = cells, notes

    def __repr__(self) -> str:
        grid = self._grid()
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in grid
        ]
        return "\n".join([*lines, "", self._notes]).strip("\n")

    def _repr_html_(self) -> str:
        def line(name: str, cells: list[str], tag: str) -> str:
            rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            return f'<tr><th style="text-align: left">{html.escape(name)}</th>{rest}</tr>'

        (_, *columns), *rows = self._grid()
        body = "".join(line(name, cells, "td") for name, *cells in rows)
        table = f"<table><thead>{line('', columns, 'th')}</thead><tbody>{body}</tbody></table>"
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes.splitlines())
        # The classes keep MathJax from reading dollar signs in a name.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table if rows else ""}{notes}</div>'

    def _grid(self) -> list[list[str]]:
        header = ["", *next(iter(self.values()), {})]
        return [header, *([printable(name), *self._cells(row)] for name, row in self.items())]


def printable(name: str) -> str:
    """A name with its line breaks and control characters spelt out."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in name)
