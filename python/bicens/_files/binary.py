"""This module reads the formats that store their own types: Parquet, Arrow, Stata, SPSS and SAS."""

import io
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from bicens._errors import DataError, missing_extra
from bicens._files.archives import check_cells
from bicens._files.source import FileContent
from bicens._files.stored_times import as_times, encoding_of_display
from bicens._frames.conversion import as_series
from bicens._frames.numbers import as_float64
from bicens._runtime.options import option

# The function of pyreadstat that reads each format.
_READERS = {
    "stata": "read_dta",
    "spss": "read_sav",
    "por": "read_por",
    "sas": "read_sas7bdat",
    "xport": "read_xport",
}
# A SAS transport file is a sequence of records of this length.
_RECORD_BYTES = 80
# The record that begins a library of data sets, or one of its members, in version 5 or 8.
_XPORT_HEADER = rb"HEADER RECORD\*{7}(LIBRARY|LIBV8  |MEMBER |MEMBV8 ) HEADER RECORD!{7}"


def read_table(source: FileContent, encoding: str | None, codes: Sequence[str]) -> pl.DataFrame:
    """Read a Parquet, Arrow, Stata, SPSS or SAS file as a frame.

    `codes` are the user's marks of a missing value. They are needed here because a code in a column
    of dates must become null before the stored numbers become dates.
    """
    if source.format in _READERS:
        return _read_statistical(source, encoding, codes)
    try:
        if source.format == "parquet":
            return _collect_within_limit(pl.scan_parquet, source)
        if source.content.startswith(b"ARROW1"):
            return _collect_within_limit(pl.scan_ipc, source)
        return pl.read_ipc_stream(source.stream())
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise source.unreadable(error) from error


def count_cells(query: pl.LazyFrame) -> int:
    """Return rows × columns of a scanned file, from its footer and without reading its data."""
    return int(query.select(pl.len()).collect().item()) * len(query.collect_schema())


def without_codes(series: pl.Series, codes: Sequence[str]) -> pl.Series:
    """Replace the user's codes for a missing value by null, in a column of numbers or a factor.

    Numbers are compared by value, so the code "-99" also stands for -99.0. An Enum also loses the
    levels that are codes. A column of any other type is returned as it is.
    """
    if not codes:
        return series
    if isinstance(series.dtype, pl.Enum | pl.Categorical):
        labels = series.cast(pl.String)
        is_code = labels.str.strip_chars().is_in(codes).fill_null(False)
        labels = labels.set(is_code, None)
        if isinstance(series.dtype, pl.Categorical):
            return labels.cast(series.dtype)
        levels = series.dtype.categories
        kept_levels = levels.filter(~levels.str.strip_chars().is_in(codes))
        return labels.cast(pl.Enum(kept_levels))
    if not series.dtype.is_numeric():
        return series
    numeric_codes = pl.Series(codes, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
    is_code = as_float64(series).is_in(numeric_codes.to_list()).fill_null(False)
    nulls = series.clear(len(series))
    return nulls.zip_with(is_code, series)


def as_if_from_text(series: pl.Series, *, single_precision: bool = False) -> pl.Series:
    """Return a column with the type and values that a text file of the same data would give.

    Text is trimmed, empty text and NaN become null, and floats that are all whole become integers.
    With `single_precision`, the floats were stored in 32 bits, and each becomes the decimal that it
    prints as: 0.1, and not 0.10000000149.
    """
    if series.dtype == pl.String:
        return series.str.strip_chars().replace("", None)
    if series.dtype == pl.Null:
        return series.cast(pl.Float64)
    if series.dtype != pl.Float64:
        return series
    if single_precision:
        series = as_float64(series.cast(pl.Float32))
    series = series.fill_nan(None)
    is_whole = (series == series.floor()) & (series.abs() < 2.0**53)
    return series.cast(pl.Int64) if is_whole.all() else series


def _collect_within_limit(
    scan: Callable[[io.BytesIO], pl.LazyFrame], source: FileContent
) -> pl.DataFrame:
    """Read a Parquet or Arrow file into memory, unless it declares too many cells for its size.

    `scan` is polars' lazy reader of the format. The limit is that of `archives.check_cells`.
    """
    query = scan(source.stream())
    remedy = f"If it really holds so many, give the estimator polars.{scan.__name__}(path)."
    check_cells(count_cells(query), source.name, source.packed_size, remedy)
    return query.collect()


def _read_statistical(
    source: FileContent, encoding: str | None, codes: Sequence[str]
) -> pl.DataFrame:
    """Read a Stata, SPSS or SAS file through pyreadstat.

    Labelled values stay as their codes, and every kind of missing value is null. A column whose
    display format is that of a date, a datetime or a clock takes that type.
    """
    try:
        import pyreadstat
    except ImportError as error:
        feature = "Reading a Stata, SPSS or SAS file"
        raise missing_extra(feature, "pyreadstat", "files") from error
    if source.format == "xport":
        source = _one_data_set(source)
    elif source.format == "por" and not source.content.rstrip(b"\r\n \x1a").endswith(b"Z"):
        # A complete portable file is padded to its end with the letter Z.
        raise source.unreadable(EOFError("it is cut short"))
    encoding_option = {} if source.format == "por" else {"encoding": encoding}
    # Times are converted below, because pyreadstat knows only some display formats, and a duration
    # would lose its whole days.
    read = partial(
        getattr(pyreadstat, _READERS[source.format]),
        output_format="dict",
        disable_datetime_conversion=True,
        **encoding_option,
    )
    try:
        _, metadata = read(source.stream(), metadataonly=True)
        n_cells = (metadata.number_rows or 0) * metadata.number_columns
        check_cells(n_cells, source.name, source.packed_size, "It may be damaged: export it again.")
        columns, metadata = read(source.stream())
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
        display_format = metadata.original_variable_types.get(name)
        time_encoding = encoding_of_display(display_format, source.format)
        if time_encoding is None or series.dtype == pl.String:
            is_single = metadata.readstat_variable_types[name] == "float"
            table.append(as_if_from_text(series, single_precision=is_single))
        else:
            table.append(as_times(without_codes(series, codes), time_encoding, source.name))
    return pl.DataFrame(table)


def _one_data_set(source: FileContent) -> FileContent:
    """Cut a SAS transport file down to the data set that the user chooses, or to its only one.

    Given several, pyreadstat would read the second data set as more rows of the first.
    """
    content = source.content
    # The format has no count of rows, so only its fixed records can show a loss.
    unpadded = content.rstrip(b"\r\n\x1a")
    if len(unpadded) % _RECORD_BYTES != 0 and len(content) % _RECORD_BYTES != 0:
        raise source.unreadable(EOFError("it is cut short"))
    headers = [
        match for match in re.finditer(_XPORT_HEADER, content) if match.start() % _RECORD_BYTES == 0
    ]
    ends = [*(header.start() for header in headers[1:]), len(content)]
    data_sets: dict[str, bytes] = {}
    library_header = b""
    for header, end in zip(headers, ends, strict=False):
        part = content[header.start() : end]
        if header[1].startswith(b"LIB"):
            library_header = part
            continue
        # A member's name is the second field of its third record.
        name_start = 2 * _RECORD_BYTES + 8
        name_length = 32 if header[1] == b"MEMBV8 " else 8
        name = part[name_start : name_start + name_length].decode("latin-1").strip()
        if name in data_sets:
            name = f"{name} ({len(data_sets) + 1})"
        data_sets[name] = library_header + part
    if not data_sets:
        return source
    return replace(source, content=data_sets[source.choose(data_sets, "data sets")])
