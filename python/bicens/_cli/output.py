"""Prints a command's result, and writes its files whole or not at all."""

import argparse
import json
import math
import os
import shutil
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from bicens._cli.terminal import show
from bicens._errors import DataError
from bicens._frames.dates import spell_durations
from bicens._frames.text import is_text
from bicens._results.fit import Fit
from bicens._results.groups import stack
from bicens._results.plots import axes_or_new, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 16
_SUFFIXES = {"out": (".csv", ".tsv", ".parquet"), "plot": (".png", ".pdf", ".svg")}
# What a spreadsheet would run as a formula. A signed number is harmless.
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_SIGNED_NUMBER = r"^[+-]\d+(\.\d+)?$"


@dataclass(frozen=True)
class Report:
    """What a command found."""

    fit: Fit
    tables: Mapping[str, pl.DataFrame]
    """All go into --json, and the first into --out."""
    text: Sequence[str] = ()
    """Paragraphs to print after the summary."""

    @property
    def converged(self) -> bool:
        return self.fit.converged

    def summary(self) -> str:
        """Return the fit's summary."""
        return self.fit.summary()

    def as_text(self) -> str:
        return "\n\n".join([self.summary(), *self.text])

    def as_object(self) -> dict[str, object]:
        tables = {name: _records(table) for name, table in self.tables.items()}
        return _records(self.fit.glance())[0] | tables

    def main_table(self) -> pl.DataFrame:
        return next(iter(self.tables.values()))

    def figure(self) -> "Figure":
        figure = self.fit.plot(ax=axes_or_new(None)).get_figure(root=True)
        assert figure is not None
        return figure


@dataclass(frozen=True)
class GroupReports:
    """What a command found with --by."""

    keys: pl.DataFrame
    """Those of the groups that have a report."""
    reports: Mapping[Hashable, Report]
    failures: Mapping[Hashable, Exception]

    @property
    def converged(self) -> bool:
        return all(report.converged for report in self.reports.values())

    def as_text(self) -> str:
        return "\n\n\n".join(
            f"[{group_name(self.keys.columns, key)}]\n\n{report.as_text()}"
            for key, report in self.reports.items()
        )

    def as_object(self) -> dict[str, object]:
        failed = [_key_row(self.keys.columns, key) for key in self.failures]
        failed_keys = _records(pl.DataFrame(failed, schema=self.keys.schema))
        return {
            "by": self.keys.columns,
            "groups": [
                {"key": key} | report.as_object()
                for key, report in zip(_records(self.keys), self.reports.values(), strict=True)
            ],
            "failures": [
                {"key": key, "error": str(error)}
                for key, error in zip(failed_keys, self.failures.values(), strict=True)
            ],
        }

    def main_table(self) -> pl.DataFrame:
        return stack(self.keys, [report.main_table() for report in self.reports.values()])

    def figure(self) -> "Figure":
        """A panel for each group."""
        figure = axes_or_new(None).get_figure(root=True)
        assert figure is not None
        figure.clear()
        across = math.ceil(math.sqrt(len(self.reports)))
        down = math.ceil(len(self.reports) / across)
        figure.set_size_inches(5.6 * across, 4.4 * down)
        for place, (key, report) in enumerate(self.reports.items(), start=1):
            ax = report.fit.plot(ax=figure.add_subplot(down, across, place))
            ax.set_title(plain(group_name(self.keys.columns, key)))
        return figure


@dataclass(frozen=True)
class TableReport:
    """What a command made that fits nothing. Without --out, the table is printed as CSV."""

    name: str
    table: pl.DataFrame
    out: Path | None
    converged = True

    def as_text(self) -> str:
        if self.out is None:
            return _as_csv(self.table, ",").removesuffix("\n")
        return f"Wrote {self.table.height:,} rows to {self.out}."

    def as_object(self) -> dict[str, object]:
        return {self.name: _records(self.table)}

    def main_table(self) -> pl.DataFrame:
        return self.table


def group_name(columns: Sequence[str], key: Hashable) -> str:
    values = _key_row(columns, key).items()
    return ", ".join(f"{name} = {'null' if value is None else value}" for name, value in values)


def _key_row(columns: Sequence[str], key: Any) -> dict[str, object]:
    return dict(zip(columns, key if len(columns) > 1 else [key], strict=True))


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="write the main table as .csv, .tsv or .parquet"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the fit as .png, .pdf or .svg"
    )
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object instead of the summary"
    )


def check_output(options: argparse.Namespace) -> None:
    """Refuse a file that cannot be written, before the time is spent on a fit."""
    inputs = [Path(getattr(options, name)) for name in getattr(options, "file_arguments", ())]
    for name, suffixes in _SUFFIXES.items():
        if (path := getattr(options, name)) is None:
            continue
        if path.suffix.lower() not in suffixes:
            listed = f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
            raise DataError(f"--{name} must end in {listed}, not {path.suffix or path.name!r}.")
        folder = path.resolve().parent
        if not folder.is_dir():
            raise DataError(f"Cannot write {path}: there is no folder {folder}. Create it first.")
        if path.is_dir():
            raise DataError(f"Cannot write {path}: it is a folder. Give --{name} a file name.")
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise DataError(f"Cannot write {path}: it or its folder is read-only.")
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise DataError(f"--{name} {path} would overwrite the data. Choose another name.")


def deliver(report: Report | GroupReports, options: argparse.Namespace) -> None:
    check_output(options)
    text = json.dumps(report.as_object(), default=str) if options.json else report.as_text()
    with ExitStack() as files:
        if options.out:
            _write_table(report.main_table(), files.enter_context(_replacing(options.out)))
        if options.plot:
            os.environ.setdefault("MPLBACKEND", "agg")
            report.figure().savefig(files.enter_context(_replacing(options.plot)), dpi=150)
        try:
            show(text + "\n", is_data=isinstance(report, TableReport))
        except BrokenPipeError:  # Someone who reads only the first lines still wants the files.
            files.close()
            raise


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A draft beside `path`, which takes its place only if nothing fails."""
    target = path.resolve()
    draft = target.with_name(f".bicens-{os.getpid()}{path.suffix.lower()}")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except pl.exceptions.PolarsError as error:
        raise DataError(f"Cannot write {path}: {error}") from error
    finally:
        draft.unlink(missing_ok=True)


def _write_table(table: pl.DataFrame, path: Path) -> None:
    if path.suffix == ".parquet":
        table.write_parquet(path)
        return
    text = _as_csv(table, "\t" if path.suffix == ".tsv" else ",")
    # Without a byte-order mark, Excel reads UTF-8 in the local code page.
    path.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _as_csv(table: pl.DataFrame, separator: str) -> str:
    names = _inert(pl.Series(table.columns))
    columns = [
        _spelled(_inert(series) if is_text(series) else series).alias(name)
        for series, name in zip(table, names, strict=True)
    ]
    return pl.DataFrame(columns).write_csv(separator=separator)


def _inert(labels: pl.Series) -> pl.Series:
    """With an apostrophe before each label that a spreadsheet would take for a formula."""
    text = labels.cast(pl.String)
    active = text.str.contains(_FORMULA) & ~text.str.contains(_SIGNED_NUMBER)
    return ("'" + text).zip_with(active.fill_null(False), text)


def _spelled(series: pl.Series) -> pl.Series:
    """Times as text that loses no digit and that `read` takes back."""
    if isinstance(series.dtype, pl.Duration):
        return spell_durations(series)
    if isinstance(series.dtype, pl.Datetime):
        return series.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + "%:z" * bool(series.dtype.time_zone))
    return series


def _records(table: pl.DataFrame) -> list[dict[str, object]]:
    # JSON has no infinity, and null is how bicens reads an open end.
    return [
        {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in row.items()
        }
        for row in table.with_columns(map(_spelled, table)).to_dicts()
    ]
