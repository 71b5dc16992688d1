"""An R table's columns in the types that their classes name."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import zip_longest

import numpy as np
import polars as pl

from bicens._errors import DataError, warn
from bicens._files.binary import tidied, without_codes
from bicens._files.r_objects import ATOMIC, RValue, find_table
from bicens._files.source import FileContent
from bicens._files.stored_times import DAY, Count, as_times
from bicens._files.table_position import distinct_names
from bicens._frames.conversion import as_series
from bicens._runtime.options import option

_SECONDS = {"secs": 1.0, "mins": 60.0, "hours": 3600.0, "days": DAY, "weeks": 7 * DAY}
_COUNTS = {
    "Date": Count("date", DAY),
    "POSIXct": Count("datetime"),
    "ITime": Count("duration"),
    "Duration": Count("duration"),
    "dates": Count("date", DAY),
    "times": Count("duration", DAY),
    "date": Count("date", DAY, date(1960, 1, 1)),
    "yearmonth": Count("date", DAY),
    "yearquarter": Count("date", DAY),
}
_PER_YEAR = {"yearmon": 12, "yearqtr": 4}
# The numbers of these classes are only a part of their values, whose rest is in attributes.
_SPARSEST_SUBSET = 100
_PARTIAL = {"Period", "Interval"}


def read_table(source: FileContent, encoding: str | None, codes: Sequence[str]) -> pl.DataFrame:
    try:
        table = find_table(source, encoding)
        columns = [*_row_names(table), *_columns("", table, source.name, codes)]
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
    """Return a column of the names of the rows, unless they only number them.

    R stores the numbers of rows as integers, which a subset keeps. Those are left out, unless they
    are far larger than the table is long, as identifiers are.
    """
    dimnames = table.attributes.get("dimnames")
    names = dimnames.elements()[0][1] if dimnames else table.attributes.get("row.names")
    if names is None or names.type not in ("STR", "INT"):
        return []
    if names.type == "STR":
        labels = pl.Series("row_names", names.strings(), pl.String)
        counted = pl.int_range(1, len(labels) + 1, eager=True).cast(pl.String)
        return [] if (labels == counted).all() else [labels]
    numbers = as_series("row_names", names.node.value).cast(pl.Int64)
    # A null and a count are R's short form of 1, 2, 3 and so on.
    if numbers.has_nulls() or (numbers <= _SPARSEST_SUBSET * len(numbers)).all():
        return []
    return [numbers]


def _columns(name: str, value: RValue, file: str, codes: Sequence[str]) -> Iterator[pl.Series]:
    """A matrix or a table within a table gives a column for each of its own, as write.csv does."""
    prefix = f"{name}." if name else ""
    if "POSIXlt" in value.classes:
        yield _local_times(value, file).alias(name)
    elif value.type == "VEC" and (not name or "data.frame" in value.classes):
        for key, element in value.elements():
            yield from _columns(prefix + key, element, file, codes)
    elif value.type not in ATOMIC or len(value.shape) > 2 or _PARTIAL & set(value.classes):
        warn(
            f"Column {name!r} of {file} is left out, since it is not a plain vector. "
            "If you need it, convert it in R."
        )
    elif len(value.shape) == 1 or (name and value.shape[1] == 1):
        yield _vector(name, value, file, codes)
    else:
        cells, (height, width) = _vector(name, value, file, codes), value.shape
        dimnames = value.attributes.get("dimnames")
        names = dimnames.elements()[1][1].strings() if dimnames else []
        numbered = [f"{place + 1}" if name else f"V{place + 1}" for place in range(width)]
        keys = [given or number for number, given in zip_longest(numbered, names)]
        parts = {
            key: tidied(cells.slice(place * height, height))
            for place, key in enumerate(distinct_names(keys))
        }
        if "Surv" in value.classes and value.words("type") == ["left"]:
            # Here 0 is censoring on the left, which would pass for censoring on the right.
            time, status = parts.values()
            parts = {"time1": time, "time2": time, "status": 2 - status}
        yield from (series.alias(f"{prefix}{key}") for key, series in parts.items())


def _vector(name: str, value: RValue, file: str, codes: Sequence[str]) -> pl.Series:
    if value.type == "STR":
        return tidied(_declared_null(pl.Series(name, value.strings(), pl.String), value))
    classes, stored = value.classes, value.node.value
    if "integer64" in classes:
        return pl.Series(name, stored.view(np.int64)).replace(-(2**63), None)
    series = as_series(name, stored)
    if "factor" in classes:
        levels = pl.Series(name, value.words("levels"), pl.String)
        levels = levels.cast(pl.Enum(levels.drop_nulls().unique(maintain_order=True)))
        return levels.gather(series.cast(pl.Int64) - 1)
    series = _declared_null(series.cast(pl.Int64) if value.type == "INT" else series, value)
    count = next((_COUNTS[each] for each in classes if each in _COUNTS), None)
    if count is not None and "dates" in classes:
        count = _from_chron_origin(count, value)
    if "difftime" in classes:
        count = Count("duration", _SECONDS[str(value.words("units")[0])])
    elif per_year := next((_PER_YEAR[each] for each in classes if each in _PER_YEAR), None):
        series, count = ((series - 1970) * per_year).round(), Count("date", per_year=per_year)
    if count is None:
        return tidied(series)
    times = as_times(without_codes(series, codes), count, file)
    return _in_zone(times, value) if "POSIXct" in classes else times


def _from_chron_origin(count: Count, value: RValue) -> Count:
    """chron counts days from an origin of the user's choice, and keeps a time as their fraction."""
    if "chron" in value.classes:
        count = replace(count, kind="datetime")
    origin = value.attributes.get("origin")
    if origin is None:
        return count
    names = origin.words("names") or ["month", "day", "year"]
    parts = dict(zip(names, map(int, origin.node.value), strict=True))
    first_of_month = date(parts["year"], parts["month"], 1)
    return replace(count, origin=first_of_month + timedelta(parts["day"] - 1))


def _declared_null(series: pl.Series, value: RValue) -> pl.Series:
    """haven keeps the values that an SPSS file declared to be missing."""
    declared = series.is_null()
    if (listed := value.attributes.get("na_values")) is not None:
        if value.type == "STR":
            declared |= series.is_in(listed.strings())
        else:
            declared |= series.cast(pl.Float64).is_in(listed.node.value.astype(float).tolist())
    if (span := value.attributes.get("na_range")) is not None and value.type != "STR":
        declared |= series.is_between(*span.node.value.tolist())
    return series.clear(len(series)).zip_with(declared.fill_null(True), series)


def _in_zone(times: pl.Series, value: RValue) -> pl.Series:
    """The instants are the same in any zone, so UTC serves where R names none."""
    instants = times.dt.replace_time_zone("UTC")
    try:
        return instants.dt.convert_time_zone(next(iter(value.words("tzone")), None) or "UTC")
    except pl.exceptions.PolarsError:
        return instants


def _local_times(value: RValue, file: str) -> pl.Series:
    """A POSIXlt, which strptime() gives, as the times on its clock."""
    names = ("year", "mon", "mday", "hour", "min", "sec")
    fields = dict(value.elements())
    year, month, day, hour, minute, second = (
        as_series("", fields[name].node.value).cast(pl.Float64) for name in names
    )
    months = as_times((year - 70) * 12 + month, Count("date", per_year=12), file)
    seconds = (months.to_physical() + day - 1) * DAY + hour * 3600 + minute * 60 + second
    clock = as_times(seconds, Count("datetime"), file)
    zone = next(iter(value.words("tzone")), None)
    if not zone:
        return clock
    summer = as_series("", fields["isdst"].node.value) > 0
    which = summer.replace_strict({True: "earliest"}, default="latest", return_dtype=pl.String)
    try:
        return clock.dt.replace_time_zone(zone, ambiguous=which)
    except pl.exceptions.PolarsError:
        return clock
