"""This module converts an R table's columns to the polars types that match their R classes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import zip_longest

import numpy as np
import polars as pl

from bicens._errors import DataError, warn
from bicens._files.binary import as_if_from_text, without_codes
from bicens._files.r_objects import ATOMIC, RValue, find_table
from bicens._files.source import FileContent
from bicens._files.stored_times import DAY, TimeEncoding, as_times
from bicens._files.table_position import distinct_names
from bicens._frames.conversion import as_series
from bicens._runtime.options import option

# The seconds in each unit that a difftime can have.
_DIFFTIME_UNITS = {"secs": 1.0, "mins": 60.0, "hours": 3600.0, "days": DAY, "weeks": 7 * DAY}
# What the numbers count in each class of times, from base R and from common packages.
_ENCODINGS = {
    "Date": TimeEncoding("date", DAY),
    "POSIXct": TimeEncoding("datetime"),
    "ITime": TimeEncoding("duration"),
    "Duration": TimeEncoding("duration"),
    "dates": TimeEncoding("date", DAY),
    "times": TimeEncoding("duration", DAY),
    "date": TimeEncoding("date", DAY, date(1960, 1, 1)),
    "yearmonth": TimeEncoding("date", DAY),
    "yearquarter": TimeEncoding("date", DAY),
}
# These classes of zoo store a month or a quarter as a year with a fraction, such as 2020.25.
_PERIODS_PER_YEAR = {"yearmon": 12, "yearqtr": 4}
# Integer row names are dropped if none exceeds this multiple of the table's length, since they are
# then likely to be the row numbers of a larger table. Larger ones are kept as ids.
_SPARSEST_SUBSET = 100
# These classes keep part of each value in attributes, so their vectors alone would be wrong.
_PARTIAL_CLASSES = {"Period", "Interval"}


def read_table(source: FileContent, encoding: str | None, codes: Sequence[str]) -> pl.DataFrame:
    """Read the table in an .rds or .rda file as a frame.

    `codes` are the user's marks of a missing value, which must become null before stored numbers
    become dates.
    """
    try:
        table = find_table(source, encoding)
        columns = [*_row_names(table), *_flat_columns("", table, source.name, codes)]
    except UnicodeError as error:
        raise DataError(
            f"{source.name} holds text in an encoding that it does not declare. Name it, as in "
            f"{option('encoding', 'cp1252')}."
        ) from error
    except (LookupError, TypeError, AttributeError, pl.exceptions.PolarsError) as error:
        raise source.unreadable(error) from error
    if len(set(map(len, columns))) > 1:
        raise source.unreadable(ValueError("its columns differ in length"))
    names = distinct_names([series.name for series in columns])
    return pl.DataFrame([series.alias(name) for series, name in zip(columns, names, strict=True)])


def _row_names(table: RValue) -> list[pl.Series]:
    """Return a list with the column of row names, or an empty one if they only number the rows.

    R stores the numbers of rows as integers, which a subset keeps. So 2, 5, 9 are left out. Those
    far larger than the table is long, such as 100234 in a table of 50 rows, are kept as ids.
    """
    dimnames = table.attributes.get("dimnames")
    if dimnames:
        _, names = dimnames.elements()[0]
    elif "row.names" in table.attributes:
        names = table.attributes["row.names"]
    else:
        return []
    if names.type == "STR":
        labels = pl.Series("row_names", names.strings(), pl.String)
        counter = pl.int_range(1, len(labels) + 1, eager=True).cast(pl.String)
        return [] if (labels == counter).all() else [labels]
    if names.type != "INT":
        return []
    numbers = as_series("row_names", names.node.value).cast(pl.Int64)
    # A null and a count are R's short form of 1, 2, 3 and so on.
    if numbers.has_nulls() or (numbers <= _SPARSEST_SUBSET * len(numbers)).all():
        return []
    return [numbers]


def _flat_columns(
    name: str, value: RValue, file_name: str, codes: Sequence[str]
) -> Iterator[pl.Series]:
    """Yield the plain columns of an R value: the whole table if `name` is "", or else a column.

    A matrix or a data frame within the table gives a column for each of its own, named as write.csv
    names them: "s.time" and "s.status" for a Surv called s. A list is left out, with a warning.
    """
    is_whole_table = not name
    prefix = "" if is_whole_table else f"{name}."
    if "POSIXlt" in value.classes:
        yield _from_posixlt(value, file_name).alias(name)
    elif value.type == "VEC" and (is_whole_table or "data.frame" in value.classes):
        for key, element in value.elements():
            yield from _flat_columns(prefix + key, element, file_name, codes)
    elif value.type not in ATOMIC or len(value.shape) > 2 or _PARTIAL_CLASSES & set(value.classes):
        warn(
            f"Column {name!r} of {file_name} is left out, since it is not a plain vector. "
            "If you need it, convert it in R."
        )
    elif len(value.shape) == 1 or (value.shape[1] == 1 and not is_whole_table):
        yield _from_vector(name, value, file_name, codes)
    else:
        for key, series in _matrix_columns(name, value, file_name, codes).items():
            yield series.alias(prefix + key)


def _matrix_columns(
    name: str, matrix: RValue, file_name: str, codes: Sequence[str]
) -> dict[str, pl.Series]:
    """Return the columns of a matrix by their names, or by their numbers where they have none.

    A Surv of type "left" is recoded as one of type "interval", which `bicens.Surv` reads.
    """
    cells = _from_vector(name, matrix, file_name, codes)
    height, width = matrix.shape
    given_names: list[str | None] = []
    if dimnames := matrix.attributes.get("dimnames"):
        _, column_names = dimnames.elements()[1]
        given_names = column_names.strings()
    default_names = [str(number) if name else f"V{number}" for number in range(1, width + 1)]
    keys = [given or default for default, given in zip_longest(default_names, given_names)]
    columns = {
        key: as_if_from_text(cells.slice(position * height, height))
        for position, key in enumerate(distinct_names(keys))
    }
    if "Surv" in matrix.classes and matrix.attribute_strings("type") == ["left"]:
        # Here 0 is censoring on the left, which would pass for censoring on the right.
        time, status = columns.values()
        return {"time1": time, "time2": time, "status": 2 - status}
    return columns


def _from_vector(name: str, value: RValue, file_name: str, codes: Sequence[str]) -> pl.Series:
    """Convert an atomic vector to text, a factor, numbers or times, as its type and class say."""
    if value.type == "STR":
        text = pl.Series(name, value.strings(), pl.String)
        return as_if_from_text(_without_declared_missing(text, value))
    classes = value.classes
    stored = value.node.value
    if "integer64" in classes:
        # bit64 keeps each integer in the bits of a double, and NA as the smallest integer.
        return pl.Series(name, stored.view(np.int64)).replace(-(2**63), None)
    series = as_series(name, stored)
    if "factor" in classes:
        levels = pl.Series(name, value.attribute_strings("levels"), pl.String)
        levels = levels.cast(pl.Enum(levels.drop_nulls().unique(maintain_order=True)))
        return levels.gather(series.cast(pl.Int64) - 1)
    if value.type == "INT":
        series = series.cast(pl.Int64)
    series = _without_declared_missing(series, value)
    encoding = _time_encoding(value)
    if encoding is None:
        return as_if_from_text(series)
    if encoding.per_year is not None:
        # Years with a fraction become counts of months or quarters since 1970.
        series = ((series - 1970) * encoding.per_year).round()
    times = as_times(without_codes(series, codes), encoding, file_name)
    return _in_time_zone(times, value) if "POSIXct" in classes else times


def _time_encoding(value: RValue) -> TimeEncoding | None:
    """Return what the numbers of a vector count, or None if it has no class of times."""
    if "difftime" in value.classes:
        unit = str(value.attribute_strings("units")[0])
        return TimeEncoding("duration", _DIFFTIME_UNITS[unit])
    for r_class in value.classes:
        if r_class in _PERIODS_PER_YEAR:
            return TimeEncoding("date", per_year=_PERIODS_PER_YEAR[r_class])
    for r_class in value.classes:
        if r_class in _ENCODINGS:
            encoding = _ENCODINGS[r_class]
            return _chron_encoding(encoding, value) if "dates" in value.classes else encoding
    return None


def _chron_encoding(encoding: TimeEncoding, value: RValue) -> TimeEncoding:
    """Adjust an encoding of days to a vector of the chron package.

    chron counts days from an origin of the user's choice, and keeps a time of day as a fraction.
    """
    if "chron" in value.classes:
        encoding = replace(encoding, kind="datetime")
    origin = value.attributes.get("origin")
    if origin is None:
        return encoding
    names = origin.attribute_strings("names") or ["month", "day", "year"]
    parts = dict(zip(names, map(int, origin.node.value), strict=True))
    first_of_month = date(parts["year"], parts["month"], 1)
    return replace(encoding, origin=first_of_month + timedelta(parts["day"] - 1))


def _without_declared_missing(series: pl.Series, value: RValue) -> pl.Series:
    """Replace by null the values that an SPSS file declared to be missing, which haven keeps."""
    is_missing = series.is_null()
    na_values = value.attributes.get("na_values")
    if na_values is not None:
        if value.type == "STR":
            is_missing |= series.is_in(na_values.strings())
        else:
            is_missing |= series.cast(pl.Float64).is_in(na_values.node.value.astype(float).tolist())
    na_range = value.attributes.get("na_range")
    if na_range is not None and value.type != "STR":
        is_missing |= series.is_between(*na_range.node.value.tolist())
    nulls = series.clear(len(series))
    return nulls.zip_with(is_missing.fill_null(True), series)


def _time_zone(value: RValue) -> str | None:
    """Return the name of the time zone of a POSIXct or POSIXlt, or None if it names none."""
    zones = value.attribute_strings("tzone")
    return (zones[0] or None) if zones else None


def _in_time_zone(times: pl.Series, value: RValue) -> pl.Series:
    """Put the instants of a POSIXct in its time zone.

    The instants are the same in any zone, so UTC serves where R names none that polars knows.
    """
    instants = times.dt.replace_time_zone("UTC")
    try:
        return instants.dt.convert_time_zone(_time_zone(value) or "UTC")
    except pl.exceptions.PolarsError:
        return instants


def _from_posixlt(value: RValue, file_name: str) -> pl.Series:
    """Convert a POSIXlt, the list of calendar fields that strptime() gives, to datetimes.

    They take the list's time zone if polars can place them in it, and otherwise have none.
    """
    names = ("year", "mon", "mday", "hour", "min", "sec")
    fields = dict(value.elements())
    year, month, day, hour, minute, second = (
        as_series("", fields[name].node.value).cast(pl.Float64) for name in names
    )
    # R counts years from 1900, and months from 0.
    months_since_1970 = (year - 70) * 12 + month
    first_of_month = as_times(months_since_1970, TimeEncoding("date", per_year=12), file_name)
    days = first_of_month.to_physical() + day - 1
    seconds = days * DAY + hour * 3600 + minute * 60 + second
    local_times = as_times(seconds, TimeEncoding("datetime"), file_name)
    zone = _time_zone(value)
    if zone is None:
        return local_times
    # When the clocks go back, an hour comes twice, and its first occurrence is in summer time.
    is_summer = as_series("", fields["isdst"].node.value) > 0
    occurrence = is_summer.replace_strict(
        {True: "earliest"}, default="latest", return_dtype=pl.String
    )
    try:
        return local_times.dt.replace_time_zone(zone, ambiguous=occurrence)
    except pl.exceptions.PolarsError:
        return local_times
