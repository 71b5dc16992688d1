"""Prints a command's result, and writes its files whole or not at all."""

import argparse
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from bicens._errors import DataError
from bicens._shared.fit import Fit
from bicens._shared.plots import axes_or_new


@dataclass(frozen=True)
class Report:
    """What a command found."""

    fit: Fit
    tables: Mapping[str, pl.DataFrame]
    """All go into --json, and the first into --out."""
    text: Sequence[str] = ()
    """Paragraphs to print after the summary."""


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


def deliver(report: Report, options: argparse.Namespace) -> None:
    text = _as_json(report) if options.json else "\n\n".join([report.fit.summary(), *report.text])
    with ExitStack() as files:
        if options.out:
            table = next(iter(report.tables.values()))
            _write_table(table, files.enter_context(_replacing(options.out)))
        if options.plot:
            _write_plot(report.fit, files.enter_context(_replacing(options.plot)))
    print(text)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A draft beside `path`, which takes its place only if nothing fails."""
    if not path.parent.is_dir():
        raise DataError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    draft = path.with_name(f".{path.stem}-{os.getpid()}{path.suffix.lower()}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _write_table(table: pl.DataFrame, path: Path) -> None:
    if path.suffix == ".parquet":
        table.write_parquet(path)
    elif path.suffix in (".csv", ".tsv"):
        table.write_csv(path, separator="\t" if path.suffix == ".tsv" else ",")
    else:
        raise DataError(f"--out must end in .csv, .tsv or .parquet, not {path.suffix!r}.")


def _write_plot(fit: Fit, path: Path) -> None:
    if path.suffix not in (".png", ".pdf", ".svg"):
        raise DataError(f"--plot must end in .png, .pdf or .svg, not {path.suffix!r}.")
    os.environ.setdefault("MPLBACKEND", "agg")
    figure = fit.plot(ax=axes_or_new(None)).get_figure(root=True)
    assert figure is not None
    figure.savefig(path, dpi=150)


def _as_json(report: Report) -> str:
    def record(row: Mapping[str, object]) -> dict[str, object]:
        # JSON has no infinity, and null is how bicens reads an open end.
        return {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in row.items()
        }

    tables = {name: list(map(record, table.to_dicts())) for name, table in report.tables.items()}
    return json.dumps(record(report.fit.glance().row(0, named=True)) | tables, default=str)
