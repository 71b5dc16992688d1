"""Predict for the rows of a file, from a regression that --save wrote."""

import argparse
import inspect
from collections.abc import Collection, Sequence
from typing import Any

import polars as pl

import bicens
from bicens._cli import options as shared
from bicens._cli import prediction_times
from bicens._cli.output import TableReport, add_table_options
from bicens._cli.time_options import pair_rows
from bicens._errors import DataError, listing
from bicens._frames.tables import Frame, column_names, find_column, select
from bicens._results.groups import GroupFits
from bicens._runtime.options import check_fraction

# Each of these flags is a keyword of the `predict` method of some fits.
_KEYWORDS = ("at", "first", "second", "of", "upto", "given", "equation")


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `bicens predict` to its parser."""
    parser.add_argument("fit", metavar="FIT", help="the file that --save wrote")
    shared.add_file_options(parser, "file")
    asked = parser.add_argument_group("what to predict")
    asked.add_argument(
        "--of",
        metavar="QUANTITY",
        help="survival (the default), hazard, quantile or mean; for gmoph also together; for tobit "
        "latent (the default), censored, truncated or probability",
    )
    asked.add_argument("--equation", metavar="NAME", help="the equation of a system of gmm")
    shared.add_level_option(asked)
    prediction_times.add_options(parser)
    rows = parser.add_argument_group("rows")
    rows.add_argument(
        "--keep",
        action="extend",
        default=[],
        type=shared.column_list,
        metavar="COLUMN,...",
        help="columns of FILE, such as an id, to put beside each prediction",
    )
    rows.add_argument(
        "--unknown",
        choices=("error", "null"),
        help="for fits saved with --by: what a row gets if its group has no fit, or never "
        "saw its level (default: error)",
    )
    rows.add_argument(
        "--pair-by", metavar="ID,MEMBER", help="first join the members' rows, as for the fit"
    )
    add_table_options(parser, "print no table, and write it as", "CSV")


def run(options: argparse.Namespace) -> TableReport:
    """Open the fit, read the file, and report a table of predictions for its rows."""
    check_fraction("level", options.level)
    saved: Any = bicens.load(options.fit)
    accepted = _accepted_keywords(saved, options)
    if options.pair_by is None:
        data = shared.load_or_scan(options.file, options)
    else:
        data = pair_rows(shared.load(options.file, options), options.pair_by)
    names = column_names(data)
    kept = list(dict.fromkeys(find_column(name, names) for name in options.keep))
    keywords = prediction_times.time_keywords(options, accepted, names)
    for name in ("of", "equation", "unknown"):
        if getattr(options, name) is not None:
            keywords[name] = getattr(options, name)
    predictions = saved.predict(data, level=options.level, **keywords)
    return TableReport("predictions", _beside_their_rows(predictions, data, kept), options.out)


def _accepted_keywords(saved: Any, options: argparse.Namespace) -> Collection[str]:
    """Return the keywords that the saved fit's `predict` takes, and refuse flags for any others."""
    is_grouped = isinstance(saved, GroupFits)
    fit = next(iter(saved.values())) if is_grouped else saved
    if not hasattr(fit, "predict"):
        raise DataError(
            f"{options.fit} holds a fit without covariates or a model, which predicts nothing for "
            "rows. For its curve at some times, give --at to the command that made it. To "
            "predict, save a regression, such as that of bicens icreg."
        )
    if options.unknown is not None and not is_grouped:
        raise DataError(
            f"--unknown is for fits that were saved with --by, and {options.fit} holds a single "
            "fit. Leave it out."
        )
    parameters = inspect.signature(fit.predict).parameters
    accepted = [name for name in _KEYWORDS if name in parameters]
    for name in _KEYWORDS:
        if getattr(options, name) is not None and name not in accepted:
            flags = listing([f"--{other}" for other in accepted], show=str)
            raise DataError(f"The fit in {options.fit} does not take --{name}. It takes {flags}.")
    return accepted


def _beside_their_rows(predictions: pl.DataFrame, data: Frame, kept: Sequence[str]) -> pl.DataFrame:
    """Return the predictions after the position of each one's row and that row's `kept` columns."""
    if "row" not in predictions.columns:
        predictions = predictions.with_row_index("row").cast({"row": pl.Int64})
    clashes = [name for name in kept if name in predictions.columns]
    if clashes:
        raise DataError(
            f"--keep names {clashes[0]!r}, which is also a column of the predictions. Rename it in "
            "the file, or leave it out and join on the column row."
        )
    rows = predictions["row"]
    carried = [column.gather(rows) for column in select(data, kept)] if kept else []
    return pl.DataFrame([rows, *carried, *predictions.drop("row")])
