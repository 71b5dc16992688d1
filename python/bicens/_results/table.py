"""Several fits side by side, as text, Markdown, HTML or LaTeX."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal

from bicens._errors import DataError, listing, warn
from bicens._results.latex import literal
from bicens._results.regression import RegressionFit
from bicens._results.summary import Summary
from bicens._runtime.options import check_choice, check_count

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"))


@dataclass(frozen=True)
class _Grid:
    """Rows of cells. The header and the first column are the user's text; the rest is ours."""

    header: list[str]
    body: list[list[str]]
    footer: list[list[str]]
    note: str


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
        digits: Decimals. A number too small to show in them is written with an exponent.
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
    note = "Standard errors in parentheses."
    if stars:
        note += " " + ", ".join(f"{mark} p < {level}" for level, mark in reversed(_STARS)) + "."
    if stalled := [heading for heading, fit in named.items() if not fit.converged]:
        note += f" Not converged: {', '.join(stalled)}."
    if doubted := [heading for heading, fit in named.items() if fit._cautions]:
        note += f" See the warnings in the summary of: {', '.join(doubted)}."
    layout = _Grid(
        ["", *named],
        _coefficient_rows(list(named.values()), terms, digits, stars),
        _statistic_rows(list(named.values()), statistics, digits),
        note,
    )
    return Summary(_WRITERS[format](layout), _html(layout) if format in ("text", "html") else "")


def _by_heading(fits: object) -> dict[str, RegressionFit]:
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, list | tuple) else [fits]
        fits = {f"({position + 1})": fit for position, fit in enumerate(listed)}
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


def _chosen(asked: Sequence[str] | Mapping[str, str], known: Sequence[str], what: str) -> list[str]:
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
    tidied = [{row["term"]: row for row in fit.tidy().to_dicts()} for fit in fits]
    known = list(dict.fromkeys(term for rows in tidied for term in rows))
    lines = []
    for term in known if terms is None else _chosen(terms, known, "term"):
        estimates, errors = [str(terms[term]) if isinstance(terms, Mapping) else term], [""]
        for row in (rows.get(term, {}) for rows in tidied):
            p_value, error = row.get("p_value") if stars else None, row.get("std_error")
            marks = [mark for level, mark in _STARS if p_value is not None and p_value < level]
            estimates.append(_number(row.get("estimate"), digits) + "".join(marks[:1]))
            errors.append("" if error is None else f"({_number(error, digits)})")
        lines += [estimates, errors]
    return lines


def _statistic_rows(
    fits: list[RegressionFit], statistics: Sequence[str] | None, digits: int
) -> list[list[str]]:
    glances = [fit.glance().row(0, named=True) for fit in fits]
    known = list(dict.fromkeys(name for glance in glances for name in glance))
    if statistics is None:
        statistics = [name for name in ("n_obs", "loglik") if name in known]
    return [
        [name, *(_number(glance.get(name), digits, count=name == "n_obs") for glance in glances)]
        for name in _chosen(statistics, known, "statistic")
    ]


def _number(value: object, digits: int, count: bool = False) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if count and value.is_integer():
        return f"{value:.0f}"
    if 0 < abs(value) < 10.0**-digits:
        return f"{value:.{max(digits - 1, 0)}e}"
    return f"{value:.{digits}f}"


def _padded(rows: list[list[str]]) -> list[list[str]]:
    rows = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]


def _text(layout: _Grid) -> str:
    header, *rows = map("  ".join, _padded([layout.header, *layout.body, *layout.footer]))
    rule, split = "-" * len(header), len(layout.body)
    sections = [[header], rows[:split], rows[split:]]
    lines = [line.rstrip() for section in sections if section for line in (*section, rule)]
    return "\n".join([*lines, layout.note])


def _markdown(layout: _Grid) -> str:
    def escaped(text: str) -> str:
        # An underscore between letters or digits is never emphasis.
        return re.sub(r"[\\`*\[\]<>|$~&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)

    cells = [layout.header, *layout.body, *layout.footer]
    header, *rows = _padded([list(map(escaped, row)) for row in cells])
    rules = [
        ":" + "-" * (len(header[0]) + 1),
        *("-" * (len(cell) + 1) + ":" for cell in header[1:]),
    ]
    first, *rest = (f"| {' | '.join(row)} |" for row in (header, *rows))
    return "\n".join([first, f"|{'|'.join(rules)}|", *rest, "", escaped(layout.note)])


def _html(layout: _Grid) -> str:
    def section(name: str, rows: list[list[str]], tag: str) -> str:
        lines = (
            f'<tr><th style="text-align:left">{escape(row[0])}</th>'
            + "".join(f'<{tag} style="text-align:right">{escape(cell)}</{tag}>' for cell in row[1:])
            + "</tr>\n"
            for row in rows
        )
        return f"<{name}>\n{''.join(lines)}</{name}>\n"

    return (
        '<table class="tex2jax_ignore mathjax_ignore">\n'
        f'<caption style="caption-side:bottom">{escape(layout.note)}</caption>\n'
        + section("thead", [layout.header], "th")
        + section("tbody", layout.body, "td")
        + section("tfoot", layout.footer, "td")
        + "</table>"
    )


def _latex(layout: _Grid) -> str:
    def number(cell: str) -> str:
        parts = re.fullmatch(r"(\(?-?[\d.]+)(?:e([-+]\d+))?(\)?)(\**)", cell)
        if parts is None:
            return literal(cell)
        power = rf" \times 10^{{{int(parts[2])}}}" if parts[2] else ""
        value = f"{parts[1]}{power}{parts[3]}"
        # The braces keep the stars from being a second superscript.
        return f"${{{value}}}^{{{parts[4]}}}$" if parts[4] else f"${value}$"

    lines = [rf"\begin{{tabular}}{{l{'r' * (len(layout.header) - 1)}}}", r"\toprule"]
    lines.append(" & ".join(map(literal, layout.header)) + r" \\")
    for rows in filter(None, (layout.body, layout.footer)):
        lines.append(r"\midrule")
        lines += [" & ".join([literal(row[0]), *map(number, row[1:])]) + r" \\" for row in rows]
    note = rf"\multicolumn{{{len(layout.header)}}}{{l}}{{\footnotesize {literal(layout.note)}}}"
    text = "\n".join([*lines, r"\bottomrule", note, r"\end{tabular}"])
    if foreign := list(dict.fromkeys(re.findall(r"[^\x00-\x7f]+", text))):
        warn(
            f"The table has {listing(foreign, 5)}, which pdflatex cannot set without a package. "
            "Load one for that language, use XeLaTeX or LuaLaTeX with a font that has it, or give "
            "other headings and labels."
        )
    return text


_WRITERS: dict[str, Callable[[_Grid], str]] = {
    "text": _text,
    "markdown": _markdown,
    "html": _html,
    "latex": _latex,
}
