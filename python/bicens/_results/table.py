"""The function `table` lays regression fits side by side, as text, Markdown, HTML or LaTeX."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import polars as pl

from bicens._errors import DataError, listing
from bicens._formulas.base_levels import warn_of_base_levels
from bicens._formulas.coding import Block, Coding
from bicens._formulas.term_names import columns_by_name, find_name, levels_of, member_of
from bicens._results.regression import RegressionFit, coefficient_table
from bicens._results.summary import Summary
from bicens._results.table_formats import WRITERS, Grid, write_html
from bicens._runtime.options import check_choice, check_count

FitOrComparison: TypeAlias = RegressionFit | pl.DataFrame

# A p-value gets the stars of the first level here that it lies below.
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"))
_LEVEL = 0.95
_FIRST_STAGE = "first_stage_f"
# From this size on, a ratio is written with an exponent.
_LARGE_RATIO = 1e6


@dataclass(frozen=True)
class _Column:
    """A column holds what the table can show of one fit, or of one estimator in a comparison."""

    tidy: pl.DataFrame
    fit: RegressionFit | None = None
    """The fit, or None for an estimator of `compare()`, which has only estimates and errors."""
    glance: Mapping[str, Any] = field(default_factory=dict)
    first_stage: Mapping[str, float | None] = field(default_factory=dict)
    """The first stage's F statistic, by endogenous regressor."""


@dataclass(frozen=True)
class _Style:
    """A style holds the options of `table` that say how a coefficient is shown."""

    digits: int
    stars: bool
    exponentiate: bool
    intervals: bool


def table(
    fits: Mapping[str, FitOrComparison] | Sequence[FitOrComparison] | FitOrComparison,
    *,
    format: Literal["text", "markdown", "html", "latex"] = "text",
    terms: Sequence[str] | Mapping[str, str] | None = None,
    statistics: Sequence[str] | None = None,
    digits: int = 3,
    stars: bool = False,
    exponentiate: bool = False,
    intervals: bool = False,
) -> Summary:
    """Lay regression fits side by side, with standard errors or intervals under the coefficients.

    The result is a string, which a notebook displays as HTML when the format is "text" or "html".

    Args:
        fits: The fits by column heading, or a list of fits to number. The table of a `gmm`
            fit's `compare()` gives a column for each of its estimators.
        format: "text", "markdown", "html" or "latex". LaTeX needs only the booktabs package:
            symbols and accents become commands, and a script such as Chinese brings a warning.
        terms: The terms to show, in order, or a dict from term to label. By default, all. A
            factor's name stands for all its coefficients.
        statistics: Columns of `glance()` for the last rows, or `first_stage_f`. By default
            `n_obs`, and `loglik` and `first_stage_f` where a fit has them.
        digits: The number of decimals. A number too small to show in them gets an exponent.
        stars: Whether to mark p-values below 0.05, 0.01 and 0.001.
        exponentiate: Whether to show hazard ratios or odds ratios in the place of their logs.
        intervals: Whether to show 95% confidence intervals in the place of standard errors.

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
    check_choice("format", format, WRITERS)
    check_count("digits", digits, minimum=0)
    by_heading = _columns_by_heading(fits)
    columns = list(by_heading.values())
    style = _Style(digits, stars, exponentiate, intervals)
    footer = _statistic_rows(columns, statistics, digits)
    sentences = _explanation(by_heading, style)
    shows_first_stage = any(label.startswith(_FIRST_STAGE) for label, *_ in footer)
    if shows_first_stage and any(len(column.first_stage) > 1 for column in columns):
        sentences.append("With several endogenous regressors, F is the conditional one.")
    labels = _labels_by_coefficient(columns, terms)
    _warn_of_other_bases(by_heading, labels)
    grid = Grid(
        header=["", *by_heading],
        body=_coefficient_rows(columns, labels, style),
        footer=footer,
        note=" ".join([*sentences, *_doubts(by_heading)]),
    )
    text = WRITERS[format](grid)
    html = write_html(grid) if format in ("text", "html") else ""
    return Summary(text, html)


def _columns_by_heading(fits: object) -> dict[str, _Column]:
    """Return the table's columns by their headings, and check that all come from regressions.

    Fits that come without headings are numbered (1), (2) and so on.
    """
    is_lone_and_unnamed = False
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, list | tuple) else [fits]
        fits = {f"({number})": fit for number, fit in enumerate(listed, start=1)}
        is_lone_and_unnamed = len(listed) == 1
    if not fits:
        raise DataError("There are no fits to show. Give a dict such as {'name': fit}.")
    columns = {}
    for heading, fit in fits.items():
        if isinstance(fit, RegressionFit):
            glance = fit.glance().row(0, named=True)
            columns[str(heading)] = _Column(fit.tidy(_LEVEL), fit, glance, fit._first_stage_f())
            continue
        estimators = _estimators_of(fit) if isinstance(fit, pl.DataFrame) else {}
        if not estimators:
            raise DataError(
                f"Column {heading!r} of the table is a {type(fit).__name__}, which has no "
                "coefficients. Give the fits of regressions, such as icreg or gmm, or the table "
                "of a gmm fit's compare()."
            )
        for name, column in estimators.items():
            columns[name if is_lone_and_unnamed else f"{heading} {name}"] = column
    return columns


def _estimators_of(comparison: pl.DataFrame) -> dict[str, _Column]:
    """Return a column for each estimator that has estimates in a `gmm` fit's `compare()` table."""
    if "term" not in comparison.columns:
        return {}
    terms = tuple(comparison["term"])
    columns = {}
    for name in comparison.columns:
        if f"{name}_se" in comparison.columns and comparison[name].is_not_null().any():
            estimates = comparison[name].to_numpy()
            errors = comparison[f"{name}_se"].to_numpy()
            columns[name] = _Column(coefficient_table(terms, estimates, errors, _LEVEL))
    return columns


def _explanation(columns: Mapping[str, _Column], style: _Style) -> list[str]:
    """Return the sentences that say what the table's numbers and stars are."""
    sentences = [_name_ratios(columns)] if style.exponentiate else []
    if style.intervals:
        sentences.append(f"{_LEVEL:.0%} confidence intervals in parentheses.")
    elif style.exponentiate:
        sentences.append("Their standard errors, by the delta method, in parentheses.")
    else:
        sentences.append("Standard errors in parentheses.")
    if style.stars:
        legend = ", ".join(f"{mark} p < {level}" for level, mark in reversed(_STARS))
        sentences.append(f"{legend}.")
    has_comparison = any(column.fit is None for column in columns.values())
    if has_comparison and (style.stars or style.intervals):
        sentences.append("The compared estimators use the normal law.")
    return sentences


def _name_ratios(columns: Mapping[str, _Column]) -> str:
    """Return a sentence that says which ratios the columns hold. Refuse a column that has none."""
    headings_by_ratio: dict[str, list[str]] = {}
    for heading, column in columns.items():
        ratio = None if column.fit is None else column.fit._ratio_name
        if ratio is None:
            raise DataError(
                f"The coefficients of column {heading!r} are not log hazard ratios or log odds "
                "ratios, so exponentiate=True would give numbers without such a meaning. Leave it "
                "out, or give that fit a table of its own. A log-normal fit has time_ratios(), "
                "and combine() transforms any coefficient."
            )
        headings_by_ratio.setdefault(f"{ratio}s", []).append(heading)
    if len(headings_by_ratio) == 1:
        (text,) = headings_by_ratio
    else:
        text = "; ".join(
            f"{ratios} in {', '.join(headings)}" for ratios, headings in headings_by_ratio.items()
        )
    return f"{text[0].upper()}{text[1:]}."


def _doubts(columns: Mapping[str, _Column]) -> list[str]:
    """Return sentences that name the fits which did not converge, and those with warnings."""
    fits = {heading: column.fit for heading, column in columns.items() if column.fit is not None}
    sentences = []
    not_converged = [heading for heading, fit in fits.items() if not fit.converged]
    if not_converged:
        sentences.append(f"Not converged: {', '.join(not_converged)}.")
    with_cautions = [heading for heading, fit in fits.items() if fit._cautions]
    if with_cautions:
        sentences.append(f"See the warnings in the summary of: {', '.join(with_cautions)}.")
    return sentences


def _warn_of_other_bases(columns: Mapping[str, _Column], shown: Collection[str]) -> None:
    """Warn of each factor among the `shown` coefficients whose base level differs between fits."""

    def is_shown(block: Block) -> bool:
        """Say whether the table has one of a term's coefficients, in any member or equation."""
        endings = tuple(f".{name}" for name in block.names)
        return any(f".{coefficient}".endswith(endings) for coefficient in shown)

    codings: dict[Hashable, list[Coding]] = {
        heading: [coding.only(is_shown) for coding in column.fit._codings()]
        for heading, column in columns.items()
        if column.fit is not None
    }
    warn_of_base_levels(codings, "fit")


def _unknown_name(what: str, name: object, known: Sequence[str]) -> DataError:
    """Return the error for a "term" or a "statistic" that was asked for, and that no fit has."""
    return DataError(f"No fit has the {what} {name!r}. Choose from: {listing(known)}.")


def _labels_by_coefficient(
    columns: Sequence[_Column], terms: Sequence[str] | Mapping[str, str] | None
) -> dict[str, str]:
    """Return the label of each coefficient that is shown, in the order of the table's rows."""
    names_by_fit = [column.tidy["term"].to_list() for column in columns]
    if terms is None:
        return {name: name for names in names_by_fit for name in names}
    positions_by_fit = [columns_by_name(names) for names in names_by_fit]
    labels = {}
    for typed in [terms] if isinstance(terms, str) else terms:
        coefficients: list[str] = []
        named_outright = []
        for names, positions in zip(names_by_fit, positions_by_fit, strict=True):
            name = find_name(str(typed), positions)
            if name is not None:
                coefficients.extend(names[row] for row in positions[name])
                if name in names:
                    named_outright.append(name)
        if not coefficients:
            known = dict.fromkeys(name for positions in positions_by_fit for name in positions)
            raise _unknown_name("term", typed, list(known))
        if not isinstance(terms, Mapping):
            labels.update({coefficient: coefficient for coefficient in coefficients})
            continue
        for coefficient, label in _labels_within_term(str(terms[typed]), coefficients).items():
            if coefficient in named_outright:
                labels[coefficient] = str(terms[typed])
            else:
                labels.setdefault(coefficient, label)
    return labels


def _labels_within_term(term_label: str, coefficients: Sequence[str]) -> dict[str, str]:
    """Return a label for each of a term's coefficients, such as "Arm (first): Lev".

    The member of the pair is named only if there are several. Coefficients that would share a
    label are told apart by their full names.
    """
    has_several_members = len(set(map(member_of, coefficients))) > 1
    labels = {}
    for coefficient in coefficients:
        member = member_of(coefficient)
        label = f"{term_label} ({member})" if member and has_several_members else term_label
        levels = " × ".join(levels_of(coefficient))
        labels[coefficient] = f"{label}: {levels}" if levels else label
    counts = Counter(labels.values())
    return {
        coefficient: label if counts[label] == 1 else f"{term_label}: {coefficient}"
        for coefficient, label in labels.items()
    }


def _coefficient_rows(
    columns: Sequence[_Column], labels: Mapping[str, str], style: _Style
) -> list[list[str]]:
    """Return two rows of cells for each coefficient: estimates, then standard errors or intervals.

    `labels` maps the coefficients to their labels. A fit that lacks a coefficient has blank cells
    there.
    """
    tables = [_as_ratios(column.tidy) if style.exponentiate else column.tidy for column in columns]
    rows_by_term = [{row["term"]: row for row in tidy.to_dicts()} for tidy in tables]
    rows = []
    for term, label in labels.items():
        cells = [_coefficient_cells(by_term.get(term, {}), style) for by_term in rows_by_term]
        estimates, uncertainties = zip(*cells, strict=True)
        rows += [[label, *estimates], ["", *uncertainties]]
    return rows


def _as_ratios(tidy: pl.DataFrame) -> pl.DataFrame:
    """Exponentiate the estimates and confidence limits in a `tidy` table.

    By the delta method, the standard error of exp(β) is exp(β) times that of β.
    """
    return tidy.with_columns(
        pl.col("estimate", "conf_low", "conf_high").exp(),
        std_error=pl.col("estimate").exp() * pl.col("std_error"),
    )


def _coefficient_cells(coefficient: Mapping[str, Any], style: _Style) -> tuple[str, str]:
    """Format a row of `tidy` as two cells: the estimate, and its standard error or interval."""

    def number(name: str) -> str:
        """Format one of the row's values."""
        value = coefficient.get(name)
        if style.exponentiate and value is not None and value >= _LARGE_RATIO:
            return _with_exponent(value, style.digits)
        return _format_number(value, style.digits)

    estimate = number("estimate")
    if style.stars:
        estimate += _stars(coefficient.get("p_value"))
    if coefficient.get("std_error") is None:
        return estimate, ""
    if style.intervals:
        return estimate, f"({number('conf_low')}, {number('conf_high')})"
    return estimate, f"({number('std_error')})"


def _stars(p_value: float | None) -> str:
    """Return the stars that mark a p-value, which are none if it is large or missing."""
    if p_value is not None:
        for level, mark in _STARS:
            if p_value < level:
                return mark
    return ""


def _statistic_rows(
    columns: Sequence[_Column], statistics: Sequence[str] | None, digits: int
) -> list[list[str]]:
    """Return a row for each statistic that is shown, with its value in each fit's `glance`.

    The first stage's F has a row for each endogenous regressor.
    """
    known = list(dict.fromkeys(name for column in columns for name in column.glance))
    endogenous = list(dict.fromkeys(term for column in columns for term in column.first_stage))
    if endogenous:
        known.append(_FIRST_STAGE)
    if statistics is None:
        statistics = [
            name
            for name in ("n_obs", "loglik")
            if any(column.glance.get(name) is not None for column in columns)
        ]
        if endogenous:
            statistics.append(_FIRST_STAGE)
    rows = []
    for name in [statistics] if isinstance(statistics, str) else statistics:
        if name not in known:
            raise _unknown_name("statistic", name, known)
        if name == _FIRST_STAGE:
            for term in endogenous:
                cells = [_format_number(column.first_stage.get(term), digits) for column in columns]
                rows.append([f"{name}: {term}", *cells])
        else:
            is_count = name == "n_obs"
            values = [column.glance.get(name) for column in columns]
            rows.append([name, *(_format_number(value, digits, is_count) for value in values)])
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
        return _with_exponent(value, digits)
    return f"{value:.{digits}f}"


def _with_exponent(value: float, digits: int) -> str:
    """Format a number with an exponent and this many significant digits, or at least one."""
    decimals = max(digits - 1, 0)
    return f"{value:.{decimals}e}"
