"""Print a command's result, and write each of its files whole or not at all."""

import argparse
import json
import math
import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from bicens._cli.input_files import is_input, table_joined_by
from bicens._cli.terminal import print_output
from bicens._errors import DataError
from bicens._frames.dates import spell_durations
from bicens._frames.text import is_text
from bicens._results.fit import Fit
from bicens._results.groups import GroupFits, stack
from bicens._results.plots import axes_or_new, literal_label
from bicens._results.summary import text_table
from bicens._runtime.drafts import draft_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bicens._inference.hypothesis import HypothesisTest

# --plot draws a panel for each group, and more panels than these could not be read.
MOST_PANELS = 16
_SUFFIXES = {"out": (".csv", ".tsv", ".parquet"), "plot": (".png", ".pdf", ".svg")}
# A spreadsheet would run text that begins like this as a formula, unless it is a signed number.
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_SIGNED_NUMBER = r"^[+-]\d+(\.\d+)?$"


@dataclass(frozen=True)
class Report:
    """A Report holds one fit, and the tables and text that the command made from it."""

    fit: Fit
    tables: Mapping[str, pl.DataFrame]
    """The tables by name. --json prints them all, and --out writes the first."""
    text: Sequence[str] = ()
    """The paragraphs to print after the summary."""

    @property
    def converged(self) -> bool:
        """Return whether the fit converged."""
        return self.fit.converged

    def summary(self) -> str:
        """Return the fit's summary."""
        return self.fit.summary()

    def as_text(self) -> str:
        """Return the summary, followed by the further paragraphs."""
        return "\n\n".join([self.summary(), *self.text])

    def as_object(self) -> dict[str, object]:
        """Return the object that --json prints: the fields of `glance()`, and every table."""
        tables = {name: _json_rows(table) for name, table in self.tables.items()}
        return _json_rows(self.fit.glance())[0] | tables

    def main_table(self) -> pl.DataFrame:
        """Return the table that --out writes."""
        return next(iter(self.tables.values()))

    def figure(self) -> "Figure":
        """Draw the fit in a new figure, for --plot."""
        figure = self.fit.plot(ax=axes_or_new(None)).get_figure(root=True)
        assert figure is not None
        return figure


@dataclass(frozen=True)
class GroupReports:
    """GroupReports holds the report or the error of each group of --by."""

    fit: GroupFits[Any]
    """The fits of all the groups, which --save writes."""
    keys: pl.DataFrame
    """The keys of the groups that have a report, with a row for each in the order of `reports`."""
    reports: Mapping[Hashable, Report]
    failures: Mapping[Hashable, Exception]
    contrasts: pl.DataFrame | None = None
    """The contrasts of the groups' restricted means, if --contrast asked for them."""

    @property
    def converged(self) -> bool:
        """Return whether the fit of every reported group converged."""
        return all(report.converged for report in self.reports.values())

    def as_text(self) -> str:
        """Return each group's text under a heading that names the group, and any contrasts."""
        sections = [
            f"[{group_name(self.keys.columns, key)}]\n\n{report.as_text()}"
            for key, report in self.reports.items()
        ]
        if self.contrasts is not None:
            sections.append(text_table("Contrasts of restricted means", self.contrasts))
        return "\n\n\n".join(sections)

    def as_object(self) -> dict[str, object]:
        """Return the object that --json prints: each group's key, with its report or its error."""
        failed = [_key_by_column(self.keys.columns, key) for key in self.failures]
        failed_keys = _json_rows(pl.DataFrame(failed, schema=self.keys.schema))
        contrasts = {} if self.contrasts is None else {"contrasts": _json_rows(self.contrasts)}
        return {
            "by": self.keys.columns,
            **contrasts,
            "groups": [
                {"key": key} | report.as_object()
                for key, report in zip(_json_rows(self.keys), self.reports.values(), strict=True)
            ],
            "failures": [
                {"key": key, "error": str(error)}
                for key, error in zip(failed_keys, self.failures.values(), strict=True)
            ],
        }

    def main_table(self) -> pl.DataFrame:
        """Return the contrasts, or else the groups' main tables stacked beside their keys."""
        if self.contrasts is not None:
            return self.contrasts
        return stack(self.keys, [report.main_table() for report in self.reports.values()])

    def figure(self) -> "Figure":
        """Draw each group's fit in its own panel of a new figure."""
        figure = axes_or_new(None).get_figure(root=True)
        assert figure is not None
        figure.clear()
        n_columns = math.ceil(math.sqrt(len(self.reports)))
        n_rows = math.ceil(len(self.reports) / n_columns)
        figure.set_size_inches(5.6 * n_columns, 4.4 * n_rows)
        for panel, (key, report) in enumerate(self.reports.items(), start=1):
            ax = report.fit.plot(ax=figure.add_subplot(n_rows, n_columns, panel))
            ax.set_title(literal_label(group_name(self.keys.columns, key)))
        return figure


@dataclass(frozen=True)
class TableReport:
    """A TableReport holds the table of a command that fits no model."""

    name: str
    table: pl.DataFrame
    out: Path | None
    converged = True

    def as_text(self) -> str:
        """Return the table as CSV, or a line that says where --out wrote it."""
        if self.out is None:
            return _as_csv(self.table, ",").removesuffix("\n")
        return f"Wrote {self.table.height:,} rows to {self.out}."

    def as_object(self) -> dict[str, object]:
        """Return the object that --json prints: the table's rows under its name."""
        return {self.name: _json_rows(self.table)}

    def main_table(self) -> pl.DataFrame:
        """Return the table that --out writes."""
        return self.table


@dataclass(frozen=True)
class HypothesisReport:
    """A HypothesisReport holds the result of a command that only runs a test."""

    test: "HypothesisTest"
    converged = True

    def as_text(self) -> str:
        """Return the test's name, null hypothesis, statistic and p-value as text."""
        return str(self.test)

    def as_object(self) -> dict[str, object]:
        """Return the object that --json prints: the fields of the test."""
        return _json_rows(self.main_table())[0]

    def main_table(self) -> pl.DataFrame:
        """Return the table that --out writes, with the test as its only row."""
        return pl.DataFrame([asdict(self.test)], schema_overrides={"df": pl.Int64})


def group_name(columns: Sequence[str], key: Hashable) -> str:
    """Return a group's name for headings and messages, such as "sex = f, cohort = 1950"."""
    values = _key_by_column(columns, key).items()
    return ", ".join(f"{name} = {'null' if value is None else value}" for name, value in values)


def _key_by_column(columns: Sequence[str], key: Any) -> dict[str, object]:
    """Return a group's value in each key column. With several columns, the key is a tuple."""
    return dict(zip(columns, key if len(columns) > 1 else [key], strict=True))


def add_output_options(parser: argparse.ArgumentParser) -> None:
    """Add --out, --plot, --save, --no-rows and --json."""
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="write the main table as .csv, .tsv or .parquet"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the fit as .png, .pdf or .svg"
    )
    parser.add_argument(
        "--save", type=Path, metavar="FILE", help="store the fit, for bicens predict or for Python"
    )
    parser.add_argument(
        "--no-rows", action="store_true", help="leave the data's rows out of the file of --save"
    )
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object instead of the summary"
    )


def add_table_options(parser: argparse.ArgumentParser, out_help: str, printed: str) -> None:
    """Add --out and --json to a command that makes no fit.

    `out_help` comes before the list of formats in the help, and `printed` names the usual output.
    """
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help=f"{out_help} .csv, .tsv or .parquet"
    )
    parser.add_argument(
        "--json", action="store_true", help=f"print one JSON object instead of {printed}"
    )
    parser.set_defaults(plot=None, save=None, no_rows=False)


def check_output(options: argparse.Namespace) -> None:
    """Refuse a file that cannot be written, before the time is spent on a fit."""
    if options.no_rows and options.save is None:
        raise DataError("--no-rows applies only to --save. Add --save FILE, or leave it out.")
    flags_by_file: dict[Path, str] = {}
    for name in ("out", "plot", "save"):
        path = getattr(options, name)
        if path is None:
            continue
        _check_destination(path, name)
        if path.exists() and is_input(path, options):
            raise DataError(f"--{name} {path} would overwrite the data. Choose another name.")
        table = table_joined_by(path, options)
        if table is not None:
            raise DataError(
                f"--{name} {path} would lie among the files of {table!r}, and be read as more of "
                "its rows. Write it in another folder."
            )
        other = flags_by_file.setdefault(path.resolve(), name)
        if other != name:
            raise DataError(f"--{other} and --{name} both name {path}. Give each its own file.")


def _check_destination(path: Path, name: str) -> None:
    """Refuse a path that the option called `name` cannot write to."""
    suffixes = _SUFFIXES.get(name)
    if suffixes and path.suffix.lower() not in suffixes:
        listed = f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
        raise DataError(f"--{name} must end in {listed}, not {path.suffix or path.name!r}.")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise DataError(f"Cannot write {path}: there is no folder {folder}. Create it first.")
    if path.is_dir():
        raise DataError(f"Cannot write {path}: it is a folder. Give --{name} a file name.")
    if str(path) == "-" or (path.exists() and not path.is_file()):
        raise DataError(
            f"Cannot write {path}: it is a pipe or a device. Give --{name} a file name."
        )
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise DataError(f"Cannot write {path}: it or its folder is read-only.")


def deliver(report: Report | GroupReports, options: argparse.Namespace) -> None:
    """Print the report, and write the files of --out, --plot and --save.

    The files are written as drafts, which take their places only after the report is printed.
    """
    check_output(options)
    text = json.dumps(report.as_object(), default=str) if options.json else report.as_text()
    with ExitStack() as files:
        if options.out:
            draft = files.enter_context(draft_of(options.out))
            try:
                _write_table(report.main_table(), draft)
            except pl.exceptions.PolarsError as error:
                raise DataError(f"Cannot write {options.out}: {error}") from error
        if options.plot:
            os.environ.setdefault("MPLBACKEND", "agg")
            figure = report.figure()
            draft = files.enter_context(draft_of(options.plot))
            figure.savefig(draft, dpi=150)
        if options.save:
            draft = files.enter_context(draft_of(options.save))
            report.fit.save(draft, rows=not options.no_rows)
        try:
            print_output(text + "\n", is_data=isinstance(report, TableReport))
        except BrokenPipeError:  # Someone who reads only the first lines still wants the files.
            files.close()
            raise


def _write_table(table: pl.DataFrame, path: Path) -> None:
    """Write a table as Parquet, TSV or CSV, according to the path's suffix."""
    if path.suffix == ".parquet":
        table.write_parquet(path)
        return
    text = _as_csv(table, "\t" if path.suffix == ".tsv" else ",")
    # Without a byte-order mark, Excel reads UTF-8 in the local code page.
    path.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _as_csv(table: pl.DataFrame, separator: str) -> str:
    """Return the table as delimited text that is safe to open in a spreadsheet."""
    names = _escape_formulas(pl.Series(table.columns))
    columns = []
    for series, name in zip(table, names, strict=True):
        written = _escape_formulas(series) if is_text(series) else times_as_text(series)
        columns.append(written.alias(name))
    return pl.DataFrame(columns).write_csv(separator=separator)


def _escape_formulas(labels: pl.Series) -> pl.Series:
    """Put an apostrophe before each label that a spreadsheet would take for a formula."""
    text = labels.cast(pl.String)
    is_formula = text.str.contains(_FORMULA) & ~text.str.contains(_SIGNED_NUMBER)
    return ("'" + text).zip_with(is_formula.fill_null(False), text)


def times_as_text(series: pl.Series) -> pl.Series:
    """Write durations and datetimes as text that loses no digit and that `read` takes back.

    A column of any other type is returned as it is.
    """
    if isinstance(series.dtype, pl.Duration):
        return spell_durations(series)
    if isinstance(series.dtype, pl.Datetime):
        offset = "%:z" if series.dtype.time_zone else ""
        return series.dt.to_string(f"%Y-%m-%dT%H:%M:%S%.f{offset}")
    return series


def _json_rows(table: pl.DataFrame) -> list[dict[str, object]]:
    """Return a table's rows as dictionaries, with None for each number that is not finite."""
    # JSON has no infinity, and null is how bicens reads an open end.
    return [
        {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in row.items()
        }
        for row in table.with_columns(map(times_as_text, table)).to_dicts()
    ]
