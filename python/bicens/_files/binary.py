"""The formats that store their own types: Parquet, Arrow, Stata, SPSS and SAS."""

import io
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from bicens._errors import DataError, missing_extra
from bicens._files.archives import check_cells
from bicens._files.source import FileContent
from bicens._files.stored_times import as_times, count_shown_by
from bicens._frames.conversion import as_series
from bicens._frames.numbers import as_float64
from bicens._runtime.options import option

_READERS = {
    "stata": "read_dta",
    "spss": "read_sav",
    "por": "read_por",
    "sas": "read_sas7bdat",
    "xport": "read_xport",
}
_RECORD = 80
_XPORT_HEADER = rb"HEADER RECORD\*{7}(LIBRARY|LIBV8  |MEMBER |MEMBV8 ) HEADER RECORD!{7}"


def read_table(source: FileContent, encoding: str | None, codes: Sequence[str]) -> pl.DataFrame:
    if source.format in _READERS:
        return _read_statistical(source, encoding, codes)
    try:
        if source.format == "parquet":
            return _collected(pl.scan_parquet, source)
        if source.content.startswith(b"ARROW1"):
            return _collected(pl.scan_ipc, source)
        return pl.read_ipc_stream(source.stream())
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise source.unreadable(error) from error


def count_cells(query: pl.LazyFrame) -> int:
    """Of a scanned file, whose footer says how many rows it has."""
    return int(query.select(pl.len()).collect().item()) * len(query.collect_schema())


def without_codes(series: pl.Series, codes: Sequence[str]) -> pl.Series:
    """Make these codes null, in numbers or a factor. A code of -99 also stands for -99.0."""
    if codes and isinstance(series.dtype, pl.Enum | pl.Categorical):
        labels = series.cast(pl.String)
        labels = labels.set(labels.str.strip_chars().is_in(codes).fill_null(False), None)
        if isinstance(series.dtype, pl.Categorical):
            return labels.cast(series.dtype)
        levels = series.dtype.categories
        return labels.cast(pl.Enum(levels.filter(~levels.str.strip_chars().is_in(codes))))
    if not codes or not series.dtype.is_numeric():
        return series
    numbers = pl.Series(codes, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
    coded = as_float64(series).is_in(numbers.to_list()).fill_null(False)
    return series.clear(len(series)).zip_with(coded, series)


def tidied(series: pl.Series, *, single: bool = False) -> pl.Series:
    """The column as a text file of the same data would give it."""
    if series.dtype == pl.String:
        return series.str.strip_chars().replace("", None)
    if series.dtype == pl.Null:
        return series.cast(pl.Float64)
    if series.dtype != pl.Float64:
        return series
    series = (as_float64(series.cast(pl.Float32)) if single else series).fill_nan(None)
    whole = ((series == series.floor()) & (series.abs() < 2.0**53)).all()
    return series.cast(pl.Int64) if whole else series


def _collected(scan: Callable[[io.BytesIO], pl.LazyFrame], source: FileContent) -> pl.DataFrame:
    query = scan(source.stream())
    remedy = f"If it really holds so many, give the estimator polars.{scan.__name__}(path)."
    check_cells(count_cells(query), source.name, source.packed_size, remedy)
    return query.collect()


def _read_statistical(
    source: FileContent, encoding: str | None, codes: Sequence[str]
) -> pl.DataFrame:
    """Codes stay codes, not their labels. Every kind of missing value is null."""
    try:
        import pyreadstat
    except ImportError as error:
        feature = "Reading a Stata, SPSS or SAS file"
        raise missing_extra(feature, "pyreadstat", "files") from error
    if source.format == "xport":
        source = _data_set(source)
    elif source.format == "por" and not source.content.rstrip(b"\r\n \x1a").endswith(b"Z"):
        raise source.unreadable(EOFError("it is cut short"))
    # pyreadstat knows only some display formats, and a duration would lose its whole days.
    read = partial(
        getattr(pyreadstat, _READERS[source.format]),
        output_format="dict",
        disable_datetime_conversion=True,
        **({} if source.format == "por" else {"encoding": encoding}),
    )
    try:
        _, meta = read(source.stream(), metadataonly=True)
        cells = (meta.number_rows or 0) * meta.number_columns
        check_cells(cells, source.name, source.packed_size, "It may be damaged: export it again.")
        columns, meta = read(source.stream())
    except DataError:
        raise
    except UnicodeError as error:
        remedy = f"Name its encoding, as in {option('encoding', 'cp1252')}"
        raise DataError(
            f"{source.name} holds text that is not in the encoding it declares. "
            f"{'Save it as .sav' if source.format == 'por' else remedy}."
        ) from error
    except (
        pyreadstat.ReadstatError,
        pyreadstat.PyreadstatError,
        OverflowError,
        ValueError,
    ) as error:
        raise source.unreadable(error) from error
    table = []
    for name, values in columns.items():
        series = as_series(name, values)
        count = count_shown_by(meta.original_variable_types.get(name), source.format)
        if count is None or series.dtype == pl.String:
            table.append(tidied(series, single=meta.readstat_variable_types[name] == "float"))
        else:
            table.append(as_times(without_codes(series, codes), count, source.name))
    return pl.DataFrame(table)


def _data_set(source: FileContent) -> FileContent:
    """A transport file of one data set. pyreadstat would read the next one as rows of the first."""
    content = source.content
    # The format has no count of rows, so only its fixed records can show a loss.
    if len(content.rstrip(b"\r\n\x1a")) % _RECORD and len(content) % _RECORD:
        raise source.unreadable(EOFError("it is cut short"))
    headers = [each for each in re.finditer(_XPORT_HEADER, content) if not each.start() % _RECORD]
    members: dict[str, bytes] = {}
    library = b""
    for header, end in zip(headers, [*(each.start() for each in headers[1:]), None], strict=False):
        part = content[header.start() : end]
        if header[1].startswith(b"LIB"):
            library = part
            continue
        start = 2 * _RECORD + 8
        name = (
            part[start : start + (32 if header[1] == b"MEMBV8 " else 8)].decode("latin-1").strip()
        )
        members[f"{name} ({len(members) + 1})" if name in members else name] = library + part
    if not members:
        return source
    return replace(source, content=members[source.choose(members, "data sets")])
