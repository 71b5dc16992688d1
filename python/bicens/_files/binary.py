"""The formats that store their own types: Parquet, Arrow, Stata, SPSS and SAS."""

from collections.abc import Iterable
from datetime import time
from functools import partial

import polars as pl

from bicens._errors import DataError, missing_extra
from bicens._files.source import FileContent
from bicens._frames.conversion import as_series
from bicens._frames.numbers import as_float64
from bicens._runtime.options import option

_READERS = {"stata": "read_dta", "spss": "read_sav", "sas": "read_sas7bdat", "xport": "read_xport"}


def read_table(source: FileContent, encoding: str | None) -> pl.DataFrame:
    if source.format in _READERS:
        return _read_statistical(source, encoding)
    try:
        if source.format == "parquet":
            return pl.read_parquet(source.stream())
        whole_file = source.content.startswith(b"ARROW1")
        return pl.read_ipc(source.stream()) if whole_file else pl.read_ipc_stream(source.stream())
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise source.unreadable(error) from error


def _read_statistical(source: FileContent, encoding: str | None) -> pl.DataFrame:
    """Codes stay codes, not their labels. Every kind of missing value is null."""
    try:
        import pyreadstat
    except ImportError as error:
        feature = "Reading a Stata, SPSS or SAS file"
        raise missing_extra(feature, "pyreadstat", "files") from error
    read = partial(
        getattr(pyreadstat, _READERS[source.format]), output_format="dict", encoding=encoding
    )
    try:
        columns, meta = read(source.stream())
        # pyreadstat gives a duration as a time of day, which loses its whole days.
        if clocks := [name for name, values in columns.items() if _holds_clock_times(values)]:
            counts, _ = read(source.stream(), usecols=clocks, disable_datetime_conversion=True)
            columns |= {name: _durations(counts[name], source.format) for name in clocks}
    except UnicodeError as error:
        raise DataError(
            f"{source.name} holds text that is not in the encoding it declares. Name its encoding, "
            f"as in {option('encoding', 'cp1252')}."
        ) from error
    except (
        pyreadstat.ReadstatError,
        pyreadstat.PyreadstatError,
        OverflowError,
        ValueError,
    ) as error:
        raise source.unreadable(error) from error
    stored = meta.readstat_variable_types
    return pl.DataFrame(
        [_tidied(as_series(name, values), stored[name]) for name, values in columns.items()]
    )


def _holds_clock_times(values: Iterable[object]) -> bool:
    return isinstance(next((v for v in values if v is not None and v == v), None), time)


def _durations(counts: Iterable[float | None], format: str) -> pl.Series:
    microseconds = as_series("", counts).cast(pl.Float64) * (1e3 if format == "stata" else 1e6)
    return microseconds.fill_nan(None).round().cast(pl.Int64).cast(pl.Duration("us"))


def _tidied(series: pl.Series, stored: str) -> pl.Series:
    """The column as a text file of the same data would give it."""
    if series.dtype == pl.String:
        return series.str.strip_chars().replace("", None)
    if series.dtype == pl.Null:
        return series.cast(pl.Float64)
    if series.dtype != pl.Float64:
        return series
    series = (as_float64(series.cast(pl.Float32)) if stored == "float" else series).fill_nan(None)
    whole = ((series == series.floor()) & (series.abs() < 2.0**53)).all()
    return series.cast(pl.Int64) if whole else series
