"""The function `table` lays regression fits side by side, as text, Markdown, HTML or LaTeX."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal

from bicens._errors import DataError, listing, warn
from bicens._results.latex import literal
from bicens._results.regression import RegressionFit
from bicens._results.summary import Summary
from bicens._runtime.options import check_choice, check_count

# A p-value gets the stars of the first level here that it lies below.
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"))
# Markdown reads these as markup. An underscore between letters or digits is never emphasis.
_MARKDOWN_MARKUP = re.compile(r"[\\`*\[\]<>|$~&]|(?<![^\W_])_|_(?![^\W_])")
# This matches a cell that holds a number, such as "1.25**" or "(3.10e-05)".
_NUMBER_CELL = re.compile(
    r"(?P<opening>\(?)(?P<mantissa>-?[\d.]+)(?:e(?P<exponent>[-+]\d+))?(?P<closing>\)?)"
    r"(?P<stars>\**)"
)


@dataclass(frozen=True)
class _Grid:
    """A grid holds the cells of a table, before they are written in any format.

    The header and the first column can hold any text of the user's, so writers must escape them.
    """

    header: list[str]
    """An empty cell, followed by the heading of each fit."""
    body: list[list[str]]
    """Two rows for each term: its label and estimates, and then its standard errors."""
    footer: list[list[str]]
    """A row for each statistic: its name, and then its value in each fit."""
    note: str
    """The sentences that go under the table."""


def table(
    fits: Mapping[str, RegressionFit] | Sequence[RegressionFit] | RegressionFit,
    *,
    format: Literal["text", "markdown", "html", "latex"] = "text",
    terms: Sequence[str] | Mapping[str, str] | None = None,
    statistics: Sequence[str] | None = None,
    digits: int = 3,
    stars: bool = False,
) -> Summary:
    """Lay regression fits side by side, with standard errors under the coefficients.

    The result is a string, which a notebook displays as HTML when the format is "text" or "html".

    Args:
        fits: The fits by column heading, or a list of fits to number.
        format: "text", "markdown", "html" or "latex". LaTeX needs only the booktabs package:
            symbols and accents become commands, and a script such as Chinese brings a warning.
        terms: The terms to show, in order, or a dict from term to label. By default, all.
        statistics: Columns of `glance()` for the last rows. By default `n_obs` and `loglik`.
        digits: The number of decimals. A number too small to show in them gets an exponent.
        stars: Whether to mark p-values below 0.05, 0.01 and 0.001.

    Example:
        >>> pairs, _ = bc.simulate.shocks(2000)
        >>> fit = bc.gmoph(pairs, ("l1", "r1"), ("l2", "r2"), "x")
        >>> print(bc.table({"A": fit}, format="markdown", terms=[], statistics=["n_obs"]))
        |       |    A |
        |:------|-----:|
        | n_obs | 2000 |
        <BLANKLINE>
        Standard errors in parentheses.
    """
    check_choice("format", format, _WRITERS)
    check_count("digits", digits, minimum=0)
    named = _by_heading(fits)
    grid = _Grid(
        header=["", *named],
        body=_coefficient_rows(list(named.values()), terms, digits, stars),
        footer=_statistic_rows(list(named.values()), statistics, digits),
        note=_note(named, stars),
    )
    text = _WRITERS[format](grid)
    html = _write_html(grid) if format in ("text", "html") else ""
    return Summary(text, html)


def _by_heading(fits: object) -> dict[str, RegressionFit]:
    """Return the fits by the headings of their columns, and check that all are regressions.

    Fits that come without headings are numbered (1), (2) and so on.
    """
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, list | tuple) else [fits]
        fits = {f"({number})": fit for number, fit in enumerate(listed, start=1)}
    if not fits:
        raise DataError("There are no fits to show. Give a dict such as {'name': fit}.")
    named = {}
    for heading, fit in fits.items():
        if not isinstance(fit, RegressionFit):
            raise DataError(
                f"Column {heading!r} of the table is a {type(fit).__name__}, which has no "
                "coefficients. Give the fits of regressions, such as icreg or gmm."
            )
        named[str(heading)] = fit
    return named


def _note(fits: Mapping[str, RegressionFit], stars: bool) -> str:
    """Return the note that explains the table, and names any fit that should not be trusted."""
    sentences = ["Standard errors in parentheses."]
    if stars:
        legend = ", ".join(f"{mark} p < {level}" for level, mark in reversed(_STARS))
        sentences.append(f"{legend}.")
    not_converged = [heading for heading, fit in fits.items() if not fit.converged]
    if not_converged:
        sentences.append(f"Not converged: {', '.join(not_converged)}.")
    with_cautions = [heading for heading, fit in fits.items() if fit._cautions]
    if with_cautions:
        sentences.append(f"See the warnings in the summary of: {', '.join(with_cautions)}.")
    return " ".join(sentences)


def _checked_names(
    asked: Sequence[str] | Mapping[str, str], known: Sequence[str], what: str
) -> list[str]:
    """Return the terms or statistics that were asked for, and refuse any that no fit has."""
    names = [asked] if isinstance(asked, str) else list(asked)
    for name in names:
        if name not in known:
            raise DataError(f"No fit has the {what} {name!r}. Choose from: {listing(known)}.")
    return names


def _coefficient_rows(
    fits: list[RegressionFit],
    terms: Sequence[str] | Mapping[str, str] | None,
    digits: int,
    stars: bool,
) -> list[list[str]]:
    """Return a row of estimates and a row of standard errors for each term that is shown.

    A fit that lacks a term has blank cells there.
    """
    tidy_tables = [{row["term"]: row for row in fit.tidy().to_dicts()} for fit in fits]
    known = list(dict.fromkeys(term for by_term in tidy_tables for term in by_term))
    shown = known if terms is None else _checked_names(terms, known, "term")
    rows = []
    for term in shown:
        label = str(terms[term]) if isinstance(terms, Mapping) else term
        estimates = [label]
        errors = [""]
        for by_term in tidy_tables:
            coefficient = by_term.get(term, {})
            estimate = _format_number(coefficient.get("estimate"), digits)
            if stars:
                estimate += _stars(coefficient.get("p_value"))
            estimates.append(estimate)
            error = coefficient.get("std_error")
            errors.append("" if error is None else f"({_format_number(error, digits)})")
        rows += [estimates, errors]
    return rows


def _stars(p_value: float | None) -> str:
    """Return the stars that mark a p-value, which are none if it is large or missing."""
    if p_value is not None:
        for level, mark in _STARS:
            if p_value < level:
                return mark
    return ""


def _statistic_rows(
    fits: list[RegressionFit], statistics: Sequence[str] | None, digits: int
) -> list[list[str]]:
    """Return a row for each statistic that is shown, with its value in each fit's `glance`."""
    glances = [fit.glance().row(0, named=True) for fit in fits]
    known = list(dict.fromkeys(name for glance in glances for name in glance))
    if statistics is None:
        statistics = ["n_obs"]
        if any(glance["loglik"] is not None for glance in glances):
            statistics.append("loglik")
    rows = []
    for name in _checked_names(statistics, known, "statistic"):
        is_count = name == "n_obs"
        cells = [_format_number(glance.get(name), digits, is_count) for glance in glances]
        rows.append([name, *cells])
    return rows


def _format_number(value: object, digits: int, is_count: bool = False) -> str:
    """Format a float with this many decimals, or with an exponent if it is too small for them.

    A whole count has no decimals. None is blank, and any other value is shown as it prints.
    """
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if is_count and value.is_integer():
        return f"{value:.0f}"
    if 0 < abs(value) < 10.0**-digits:
        decimals = max(digits - 1, 0)
        return f"{value:.{decimals}e}"
    return f"{value:.{digits}f}"


def _padded(rows: list[list[str]]) -> list[list[str]]:
    """Put each cell on one line and pad it, so that labels align left and other columns right."""
    rows = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
    label_width, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [[label.ljust(label_width), *map(str.rjust, cells, widths)] for label, *cells in rows]


def _write_text(grid: _Grid) -> str:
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


def _write_markdown(grid: _Grid) -> str:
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


def _write_html(grid: _Grid) -> str:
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


def _write_latex(grid: _Grid) -> str:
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
    note = rf"\multicolumn{{{n_columns}}}{{l}}{{\footnotesize {literal(grid.note)}}}"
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
    """Set a number as mathematics, with its power of ten and its stars, and other cells as text."""
    number = _NUMBER_CELL.fullmatch(cell)
    if number is None:
        return literal(cell)
    power = rf" \times 10^{{{int(number['exponent'])}}}" if number["exponent"] else ""
    value = number["opening"] + number["mantissa"] + power + number["closing"]
    stars = number["stars"]
    # The braces keep the stars from being a second superscript.
    return f"${{{value}}}^{{{stars}}}$" if stars else f"${value}$"


_WRITERS: dict[str, Callable[[_Grid], str]] = {
    "text": _write_text,
    "markdown": _write_markdown,
    "html": _write_html,
    "latex": _write_latex,
}
