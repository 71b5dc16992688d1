"""The cells of a regression table are written as text, Markdown, HTML or LaTeX."""

import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from html import escape

from bicens._errors import listing, warn
from bicens._results.latex import literal

# Markdown reads these as markup. An underscore between letters or digits is never emphasis.
_MARKDOWN_MARKUP = re.compile(r"[\\`*\[\]<>|$~&]|(?<![^\W_])_|_(?![^\W_])")
_NUMBER = r"-?(?:[\d.]+(?:e[-+]\d+)?|inf)"
# This matches a cell of numbers, such as "1.25**", "(3.10e-05)" or "(0.55, 0.87)".
_NUMBER_CELL = re.compile(rf"(?P<value>\(?{_NUMBER}(?:, {_NUMBER})?\)?)(?P<stars>\**)")
# A longer line of the note would stretch a LaTeX table's last column.
_LATEX_NOTE_WIDTH = 80
_EXPONENT = re.compile(r"e([-+]\d+)")


@dataclass(frozen=True)
class Grid:
    """A grid holds the cells of a table, before they are written in any format.

    The header and the first column can hold any text of the user's, so writers must escape them.
    """

    header: list[str]
    """An empty cell, followed by the heading of each fit."""
    body: list[list[str]]
    """Two rows for each term: its label and estimates, and then its errors or intervals."""
    footer: list[list[str]]
    """A row for each statistic: its name, and then its value in each fit."""
    note: str
    """The sentences that go under the table."""


def _padded(rows: list[list[str]]) -> list[list[str]]:
    """Put each cell on one line and pad it, so that labels align left and other columns right."""
    rows = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
    label_width, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [[label.ljust(label_width), *map(str.rjust, cells, widths)] for label, *cells in rows]


def _write_text(grid: Grid) -> str:
    """Write the table as plain text, with a rule under each of its sections."""
    header, *rows = map("  ".join, _padded([grid.header, *grid.body, *grid.footer]))
    body = rows[: len(grid.body)]
    footer = rows[len(grid.body) :]
    rule = "-" * len(header)
    lines: list[str] = []
    for section in ([header], body, footer):
        if section:
            lines.extend(line.rstrip() for line in section)
            lines.append(rule)
    return "\n".join([*lines, grid.note])


def _write_markdown(grid: Grid) -> str:
    """Write the table in Markdown, with its note as a paragraph below."""

    def escaped(text: str) -> str:
        """Put a backslash before each character that Markdown would read as markup."""
        return _MARKDOWN_MARKUP.sub(r"\\\g<0>", text)

    def line(row: list[str]) -> str:
        """Join a row's cells between vertical bars."""
        return f"| {' | '.join(row)} |"

    cells = [grid.header, *grid.body, *grid.footer]
    header, *rows = _padded([list(map(escaped, row)) for row in cells])
    # A colon marks the side to which a column is aligned.
    label_dashes, *other_dashes = ["-" * (len(cell) + 1) for cell in header]
    alignments = [f":{label_dashes}", *(f"{dashes}:" for dashes in other_dashes)]
    rule = f"|{'|'.join(alignments)}|"
    return "\n".join([line(header), rule, *map(line, rows), "", escaped(grid.note)])


def write_html(grid: Grid) -> str:
    """Write the table in HTML, with its note as a caption below."""

    def section(name: str, rows: list[list[str]], tag: str) -> str:
        """Write rows within the element `name`, with the cells after each label in `tag`."""
        lines = []
        for label, *cells in rows:
            heading = f'<th style="text-align:left">{escape(label)}</th>'
            values = [f'<{tag} style="text-align:right">{escape(cell)}</{tag}>' for cell in cells]
            lines.append(f"<tr>{heading}{''.join(values)}</tr>\n")
        return f"<{name}>\n{''.join(lines)}</{name}>\n"

    # The classes keep a notebook's MathJax from typesetting dollar signs in users' labels.
    return (
        '<table class="tex2jax_ignore mathjax_ignore">\n'
        f'<caption style="caption-side:bottom">{escape(grid.note)}</caption>\n'
        + section("thead", [grid.header], "th")
        + section("tbody", grid.body, "td")
        + section("tfoot", grid.footer, "td")
        + "</table>"
    )


def _write_latex(grid: Grid) -> str:
    """Write the table as a LaTeX tabular with booktabs' rules. Warn of text that it cannot set."""

    def line(cells: Iterable[str]) -> str:
        """Join a row's cells, and end the row."""
        return " & ".join(cells) + r" \\"

    n_columns = len(grid.header)
    alignments = "l" + "r" * (n_columns - 1)
    lines = [rf"\begin{{tabular}}{{{alignments}}}", r"\toprule", line(map(literal, grid.header))]
    for section in (grid.body, grid.footer):
        if section:
            lines.append(r"\midrule")
        for label, *cells in section:
            lines.append(line([literal(label), *map(_latex_cell, cells)]))
    note = " \\\\\n".join(
        rf"\multicolumn{{{n_columns}}}{{l}}{{\footnotesize {literal(part)}}}"
        for part in textwrap.wrap(grid.note, _LATEX_NOTE_WIDTH, break_long_words=False)
    )
    text = "\n".join([*lines, r"\bottomrule", note, r"\end{tabular}"])
    not_ascii = list(dict.fromkeys(re.findall(r"[^\x00-\x7f]+", text)))
    if not_ascii:
        warn(
            f"The table has {listing(not_ascii, 5)}, which pdflatex cannot set without a package. "
            "Load one for that language, use XeLaTeX or LuaLaTeX with a font that has it, or give "
            "other headings and labels."
        )
    return text


def _latex_cell(cell: str) -> str:
    """Set numbers as mathematics, with their powers of ten and stars, and other cells as text."""
    number = _NUMBER_CELL.fullmatch(cell)
    if number is None:
        return literal(cell)
    value = _EXPONENT.sub(lambda power: rf" \times 10^{{{int(power[1])}}}", number["value"])
    value = value.replace("inf", r"\infty").replace(", ", r",\ ")
    stars = number["stars"]
    # The braces keep the stars from being a second superscript.
    return f"${{{value}}}^{{{stars}}}$" if stars else f"${value}$"


WRITERS: dict[str, Callable[[Grid], str]] = {
    "text": _write_text,
    "markdown": _write_markdown,
    "html": write_html,
    "latex": _write_latex,
}
