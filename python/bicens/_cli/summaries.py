"""The model-free commands share these options for quantiles, restricted means and risk tables."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import polars as pl

from bicens._cli.columns import column_list
from bicens._cli.output import GroupReports, Report, times_as_text
from bicens._errors import DataError, holding_warnings
from bicens._results.summary import text_table

if TYPE_CHECKING:
    from bicens._dabrowska.fit import DabrowskaFit
    from bicens._npmle.fit import NpmleFit

_CAPTIONS = {
    "quantiles": "Quantiles",
    "restricted_means": "Restricted means",
    "at_risk": "Numbers at risk",
}


def add_summary_options(parser: argparse.ArgumentParser) -> None:
    """Add --quantiles, --restricted-mean, --contrast and --risk-table."""
    group = parser.add_argument_group(
        "summaries of each time",
        "Each is printed, and --out writes the first, unless --at asks for estimates. "
        "Give times once for all axes, or repeat the option for each.",
    )
    group.add_argument(
        "--quantiles",
        action="extend",
        type=_parse_probabilities,
        metavar="P,P,...",
        help="the times by which these shares have had the event; 0.5 is the median",
    )
    group.add_argument(
        "--restricted-mean",
        action="append",
        type=column_list,
        metavar="T,T,...",
        help="the mean time without the event, up to each of these times",
    )
    group.add_argument(
        "--contrast",
        choices=("difference", "ratio"),
        help="with --by, set each group's restricted mean against the first's; --out writes these",
    )
    add_risk_table_option(group)


def add_risk_table_option(group: argparse._ArgumentGroup) -> None:
    """Add --risk-table."""
    group.add_argument(
        "--risk-table",
        action="append",
        type=column_list,
        metavar="T,T,...",
        help="the numbers at risk at these times, with the events and censorings between them",
    )


def check_summary_options(options: argparse.Namespace, n_axes: int) -> None:
    """Refuse summaries that cannot be computed as asked, before the time is spent on a fit."""
    for name in ("restricted_mean", "risk_table"):
        lists = getattr(options, name, None) or [[]]
        if len(lists) not in (1, n_axes):
            flag = "--" + name.replace("_", "-")
            raise DataError(
                f"{flag} is given {len(lists)} times, and the fit has {n_axes} "
                f"{'axis' if n_axes == 1 else 'axes'}. Give it once, or once for each axis, with "
                f"commas between its times: {flag} 12,24."
            )
    if getattr(options, "contrast", None):
        _check_contrast(options)
    if not getattr(options, "restricted_mean", None):
        return
    if options.inference == "likelihood" or getattr(options, "m", None) is not None:
        raise DataError(
            "--restricted-mean goes with neither --inference likelihood nor --m. Leave them out, "
            "or ask for the mean in a command of its own."
        )


def _check_contrast(options: argparse.Namespace) -> None:
    """Refuse --contrast without groups and means to contrast, or with intervals by resampling."""
    if not options.by or not options.restricted_mean:
        raise DataError(
            "--contrast compares the groups' restricted means. Give both, as in --by arm "
            "--restricted-mean 60."
        )
    if options.inference not in (None, "information"):
        raise DataError(
            "--contrast takes its errors from the rows' influences, since groups that are "
            "resampled one by one would lose their covariance. Leave out --inference."
        )


def with_contrasts(
    report: Report | GroupReports, options: argparse.Namespace
) -> Report | GroupReports:
    """Return the groups' report with the contrasts of their restricted means, if asked for."""
    if options.contrast is None or not isinstance(report, GroupReports):
        return report
    fits = report.fit
    if len(fits) < 2:
        failed = "".join(f" Group {key!r} failed: {error}" for key, error in fits.failures.items())
        raise DataError(f"--contrast needs two fitted groups, and there is one.{failed}")
    if "axis" in report.keys.columns:
        raise DataError("The key 'axis' is named as a column of results. Rename it in the file.")
    tables = {}
    for position, axis in enumerate(next(iter(fits.values())).axes):
        horizons = _times_of_axis(options.restricted_mean, position)
        # Each group's own report has already given the warnings about its mean.
        with holding_warnings():
            means = [fit.marginal(axis).restricted_mean(horizons) for fit in fits.values()]
        tables[axis] = fits._contrasts(means, horizons, options.contrast, axis, options.level)
    return replace(report, contrasts=_stack_axes(tables))


def summary_tables(
    fit: "NpmleFit | DabrowskaFit", options: argparse.Namespace
) -> dict[str, pl.DataFrame]:
    """Return the summaries that are asked for, by name. Each begins with the column `axis`."""
    settings: dict[str, Any] = {
        name: getattr(options, name) for name in ("level", "n_boot", "seed")
    }
    if options.inference is not None:
        settings["inference"] = options.inference
    by_axis: dict[str, dict[str, pl.DataFrame]] = {name: {} for name in _CAPTIONS}
    for position, axis in enumerate(fit.axes):
        if options.quantiles:
            by_axis["quantiles"][axis] = fit.marginal(axis).quantiles(
                options.quantiles, m=getattr(options, "m", None), **settings
            )
        if options.restricted_mean:
            horizons = _times_of_axis(options.restricted_mean, position)
            by_axis["restricted_means"][axis] = fit.marginal(axis).restricted_mean(
                horizons, **settings
            )
        if options.risk_table:
            counts = fit.marginal(axis).risk_table(_times_of_axis(options.risk_table, position))
            # The first column is named after its axis, and the axes must share one name.
            by_axis["at_risk"][axis] = counts.rename({counts.columns[0]: "time"})
    return {name: _stack_axes(tables) for name, tables in by_axis.items() if tables}


def summary_paragraphs(tables: Mapping[str, pl.DataFrame]) -> list[str]:
    """Lay out each of the summaries as text, under its caption."""
    paragraphs = []
    for name, table in tables.items():
        has_empty_reasons = "reason" in table.columns and not table["reason"].count()
        printed = table.drop("reason") if has_empty_reasons else table
        paragraphs.append(text_table(_CAPTIONS[name], printed))
    return paragraphs


def _times_of_axis(lists: Sequence[list[str]], position: int) -> list[str]:
    """Return an axis's own list of times, or the only list if one was given for all axes."""
    return lists[position] if len(lists) > 1 else lists[0]


def _stack_axes(tables: Mapping[str, pl.DataFrame]) -> pl.DataFrame:
    """Put the axes' tables one under another, each beside the name of its axis.

    A column that holds different kinds of time, such as dates and numbers, becomes text, since
    polars would turn the dates into counts of days.
    """
    dtypes: dict[str, set[pl.DataType]] = {}
    for table in tables.values():
        for name, dtype in table.schema.items():
            dtypes.setdefault(name, set()).add(dtype)
    mixed = {
        name
        for name, kinds in dtypes.items()
        if len(kinds) > 1 and any(kind.is_temporal() for kind in kinds)
    }
    parts = []
    for axis, table in tables.items():
        texts = [times_as_text(column).cast(pl.String) for column in table if column.name in mixed]
        parts.append(table.with_columns(texts).select(pl.lit(axis).alias("axis"), pl.all()))
    return pl.concat(parts, how="diagonal_relaxed")


def _parse_probabilities(text: str) -> list[float]:
    """Parse probabilities with commas between them, each above 0 and at most 1."""
    refusal = f"takes shares above 0 and at most 1, such as 0.5 for the median, not {text!r}"
    try:
        probabilities = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(refusal) from None
    if not all(0 < probability <= 1 for probability in probabilities):
        raise argparse.ArgumentTypeError(refusal)
    return probabilities
