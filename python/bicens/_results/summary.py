"""A summary is laid out twice: as text for printing, and as HTML for notebooks."""

import sys
import textwrap
from collections.abc import Mapping, Sequence
from html import escape

import polars as pl

# Notes are wrapped at this many characters.
_WIDTH = 88
# These spellings replace our signs on a terminal that cannot show them.
_IN_ASCII = {
    "±": "+/-",
    "×": "x",
    "–": "-",
    "−": "-",
    "…": "...",
    "√": "root ",
    "′": "'",
    "μ": "mu",
    "σ": "sigma",
}


class Summary(str):
    """A Summary is the string that `summary()` and `table` return. A notebook shows it as HTML.

    Example:
        >>> summary: bc.Summary = marriage.summary()
        >>> summary.split()[0]
        'Nonparametric'
    """

    _html: str

    def __new__(cls, text: str, html: str = "") -> "Summary":
        """Make a summary of the text. Without `html`, a notebook shows the text as it is."""
        summary = super().__new__(cls, text)
        summary._html = html or f"<pre>{escape(text)}</pre>"
        return summary

    def __str__(self) -> str:
        """Return the text, with ASCII for any of our signs that standard output cannot show."""
        encoding = getattr(sys.stdout, "encoding", None)
        return with_plain_signs(str.__str__(self), encoding)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows."""
        return self._html


def with_plain_signs(text: str, encoding: str | None) -> str:
    """Return the text with ASCII in place of those of our signs that the encoding lacks."""
    for sign, spelled in _IN_ASCII.items():
        encoded = sign.encode(encoding or "utf-8", errors="ignore")
        if not encoded:
            text = text.replace(sign, spelled)
    return text


def summarise(
    title: str,
    facts: Mapping[str, object],
    tables: Mapping[str, pl.DataFrame],
    notes: Sequence[str] = (),
) -> Summary:
    """Lay out a title, labelled facts, captioned tables and notes as a summary."""
    fact_rows = [[name, format_value(value, digits=10)] for name, value in facts.items()]
    underline = "=" * len(title)
    text = [f"{title}\n{underline}", _aligned(fact_rows, align_right=[False, False])]
    html = [f"<h4>{escape(title)}</h4>", f"<table>{_html_rows(fact_rows, 'td')}</table>"]
    for caption, table in tables.items():
        text.append(text_table(caption, table))
        header = _html_rows([table.columns], "th")
        body = _html_rows(_cells(table), "td")
        html.append(f"<table><caption>{escape(caption)}</caption>{header}{body}</table>")
    text += [textwrap.fill(note, _WIDTH) for note in notes]
    html += [f"<p>{escape(note)}</p>" for note in notes]
    # The classes keep a notebook's MathJax from typesetting dollar signs in users' labels.
    return Summary(
        "\n\n".join(filter(None, text)),
        f'<div class="tex2jax_ignore mathjax_ignore">{"".join(html)}</div>',
    )


def text_table(caption: str, table: pl.DataFrame) -> str:
    """Lay out a table as text under its caption, with numbers aligned to the right."""
    is_numeric = [dtype.is_numeric() for dtype in table.dtypes]
    lines = _aligned([table.columns, *_cells(table)], align_right=is_numeric)
    return f"{caption}\n{lines}"


def format_value(value: object, digits: int = 5) -> str:
    """Format a value as a cell of a table, with this many significant digits.

    Whole numbers are shown in full, Booleans are "yes" or "no", and null is blank.
    """
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        is_whole = value.is_integer() and abs(value) < 1e15
        return f"{value:.0f}" if is_whole else f"{value:.{digits}g}"
    return str(value)


def _cells(table: pl.DataFrame) -> list[list[str]]:
    """Format every value of a table, and return the cells row by row."""
    return [[format_value(value) for value in row] for row in table.iter_rows()]


def _aligned(rows: Sequence[Sequence[str]], align_right: Sequence[bool]) -> str:
    """Join rows of cells into lines of text, with each column aligned to its left or right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padded = [
            cell.rjust(width) if to_right else cell.ljust(width)
            for cell, width, to_right in zip(row, widths, align_right, strict=True)
        ]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def _html_rows(rows: Sequence[Sequence[str]], tag: str) -> str:
    """Return rows of cells as HTML, with each cell in the `tag` "th" or "td"."""
    lines = []
    for row in rows:
        cells = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        lines.append(f"<tr>{cells}</tr>")
    return "".join(lines)
