"""Summaries that print as text and display as HTML."""

import sys
import textwrap
from collections.abc import Mapping, Sequence
from html import escape

import polars as pl

_WIDTH = 88
_IN_ASCII = {"±": "+/-", "×": "x", "–": "-", "−": "-", "…": "...", "√": "root ", "′": "'"}


class Summary(str):
    """What `summary()` and `table` return: a string, which a notebook shows as HTML.

    Example:
        >>> summary: bc.Summary = marriage.summary()
        >>> summary.split()[0]
        'Nonparametric'
    """

    _html: str

    def __new__(cls, text: str, html: str = "") -> "Summary":
        summary = super().__new__(cls, text)
        summary._html = html or f"<pre>{escape(text)}</pre>"
        return summary

    def __str__(self) -> str:
        return with_plain_signs(str.__str__(self), getattr(sys.stdout, "encoding", None))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self._html


def with_plain_signs(text: str, encoding: str | None) -> str:
    """Those of our signs that a terminal cannot show, spelled in ASCII."""
    for sign, spelled in _IN_ASCII.items():
        if not sign.encode(encoding or "utf-8", "ignore"):
            text = text.replace(sign, spelled)
    return text


def summarise(
    title: str,
    facts: Mapping[str, object],
    tables: Mapping[str, pl.DataFrame],
    notes: Sequence[str] = (),
) -> Summary:
    """Lay out a title, labelled facts, captioned tables and notes."""
    fact_rows = [[name, format_value(value, digits=10)] for name, value in facts.items()]
    text = [f"{title}\n{'=' * len(title)}", _aligned(fact_rows, [False, False])]
    html = [f"<h4>{escape(title)}</h4>", f"<table>{_html_rows(fact_rows, 'td')}</table>"]
    for caption, table in tables.items():
        text.append(text_table(caption, table))
        html.append(
            f"<table><caption>{escape(caption)}</caption>"
            f"{_html_rows([table.columns], 'th')}{_html_rows(_cells(table), 'td')}</table>"
        )
    text += [textwrap.fill(note, _WIDTH) for note in notes]
    html += [f"<p>{escape(note)}</p>" for note in notes]
    # The classes keep a notebook's MathJax from typesetting dollar signs in users' labels.
    return Summary(
        "\n\n".join(filter(None, text)),
        f'<div class="tex2jax_ignore mathjax_ignore">{"".join(html)}</div>',
    )


def text_table(caption: str, table: pl.DataFrame) -> str:
    numeric = [dtype.is_numeric() for dtype in table.dtypes]
    return f"{caption}\n{_aligned([table.columns, *_cells(table)], numeric)}"


def format_value(value: object, digits: int = 5) -> str:
    """One cell of a table. Whole numbers are shown in full, and null is blank."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.{digits}g}"
    return str(value)


def _cells(table: pl.DataFrame) -> list[list[str]]:
    return [[format_value(value) for value in row] for row in table.iter_rows()]


def _aligned(rows: Sequence[Sequence[str]], align_right: Sequence[bool]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, align_right, strict=True)
        ).rstrip()
        for row in rows
    )


def _html_rows(rows: Sequence[Sequence[str]], tag: str) -> str:
    return "".join(
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>" for row in rows
    )
