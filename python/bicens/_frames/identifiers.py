"""This module finds the columns that identify a table's rows, and records them for a fit.

A checksum shows later whether another table has the same rows in the same order. The ids themselves
let a scan find each row's person in a file of genotypes.
"""

import re
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._frames.tables import Frame, column_names, select, similar_columns
from bicens._frames.text import is_text

# A column of ids is kept as an array of the narrowest integers, or as text with an id on each line.
# Either is one object to store, where a list of ids would be an object for each row.
PackedIds: TypeAlias = NDArray[Any] | str

# This matches names such as id, IID, USUBJID, patient_id, subject and familyId, but not lipid.
_ID_NAME = re.compile(
    r"(?i:#?([fiep]|u?subj|sample|person|patient|pat)?id|.*[ ._]id|id[ ._].*|eid|seqn"
    r"|(sample|subject|person|patient|participant|individual)s?)|.*[a-z](Id|ID)"
)
# This matches the names that say whose id a column holds, such as id, eid and patient_id. It leaves
# out those that may number groups or rows, such as family_id, site_id and pid.
_PERSON = "(sample|u?subj|subject|person|pat|patient|participant|individual)s?"
_PERSON_ID_NAME = re.compile(rf"#?([ie]?id|seqn|{_PERSON}([ ._]?id)?|id[ ._]{_PERSON})", re.I)
# At most this many columns are taken as identifiers by their names. A few are enough to show that
# the rows have changed, and each costs a pass over the table.
_MOST_IDENTIFIERS = 3
# An identifier whose name does not match _ID_NAME is looked for in this many leading columns.
_FIRST_COLUMNS = 3
# A column is judged by this many leading rows, so that the cost does not grow with the table.
_FIRST_ROWS = 200
# Text that is longer than this on average is a remark and not an id. A SHA-256 digest is this long.
_LONGEST_ID = 64


def named_identifiers(names: Sequence[str]) -> list[str]:
    """Return the first few of these columns whose names say that they identify the rows."""
    return [name for name in names if _ID_NAME.fullmatch(name)][:_MOST_IDENTIFIERS]


def is_named_as_person(name: str) -> bool:
    """Say whether a column's name says that it holds the ids of people, and not of groups."""
    return _PERSON_ID_NAME.fullmatch(name) is not None


def find_identifiers(frame: pl.DataFrame, skipped: Sequence[str]) -> list[str]:
    """Return the names of the columns that seem to identify rows or pairs, in the table's order.

    A column does so if its name says so. Each of the first three columns that is not in `skipped`
    also does if it holds text or integers, and at least half of its first values are distinct, as
    in 1, 1, 2, 2, 3, 3.
    """
    names = named_identifiers(frame.columns)
    for name in frame.columns[:_FIRST_COLUMNS]:
        if name not in (*names, *skipped):
            first_values = frame[name].head(_FIRST_ROWS)
            if _can_identify(first_values) and first_values.n_unique() >= len(first_values) / 2:
                names.append(name)
    return sorted(names, key=frame.get_column_index)


def checksums(frame: pl.DataFrame, names: Sequence[str]) -> dict[str, int]:
    """Return a checksum of each of these columns that holds text or integers."""
    return {name: _checksum(frame[name]) for name in names if _can_identify(frame[name])}


def changed_identifiers(known: Mapping[str, int], frame: Frame) -> list[str]:
    """Return the columns of `frame` whose values or order differ from their `known` checksums.

    An identifier that the frame lacks is passed over.
    """
    names = column_names(frame)
    changed = []
    for name, checksum in known.items():
        matches = similar_columns(name, names)
        if not matches:
            continue
        (series,) = select(frame, [matches[0]])
        if _checksum(series) != checksum:
            changed.append(matches[0])
    return changed


def pack_ids(frame: pl.DataFrame, names: Sequence[str]) -> dict[str, PackedIds]:
    """Return a compact copy of each of these columns that holds short text or whole numbers."""
    packed = {name: _pack(_floats_as_integers(frame[name])) for name in dict.fromkeys(names)}
    return {name: ids for name, ids in packed.items() if ids is not None}


def unpack_ids(name: str, packed: PackedIds) -> pl.Series:
    """Return a column that `pack_ids` kept, in the form of `ids_as_text`."""
    return ids_as_text(pl.Series(name, packed.split("\n") if isinstance(packed, str) else packed))


def ids_as_text(ids: pl.Series) -> pl.Series:
    """Return ids as text without outer spaces, so that 17, 17.0 and "17" agree. Blanks are null."""
    text = _floats_as_integers(ids).cast(pl.String).str.strip_chars()
    return text.replace("", None)


def _floats_as_integers(ids: pl.Series) -> pl.Series:
    """Return floats as integers if all are whole and exact, and any other column unchanged.

    The files of Stata, SPSS and R often hold ids as floats.
    """
    if not ids.dtype.is_float():
        return ids
    numbers = ids.fill_nan(None)
    # Beyond this size a float stands for several integers, and so might name the wrong person.
    largest = 2**24 if ids.dtype == pl.Float32 else 2**53
    is_exact = (numbers == numbers.floor()) & (numbers.abs() < largest)
    return numbers.cast(pl.Int64) if is_exact.all() else ids


def _pack(ids: pl.Series) -> PackedIds | None:
    """Return a compact copy of one column, or None if its values cannot be ids."""
    if ids.is_empty() or not _can_identify(ids):
        return None
    if ids.dtype.is_integer():
        unsigned = ids.cast(pl.UInt64, strict=False)
        if not unsigned.has_nulls():
            numbers = unsigned.to_numpy()
            return numbers.astype(np.min_scalar_type(numbers.max()))
    text = ids.cast(pl.String).fill_null("")
    if text.head(_FIRST_ROWS).str.len_bytes().to_numpy().mean() > _LONGEST_ID:
        return None
    # The `str.join` of polars 1.30 can panic, so Python joins the text.
    lines = "\n".join(text.to_list())
    has_line_breaks = lines.count("\n") >= len(ids)
    return None if has_line_breaks else lines


def _can_identify(series: pl.Series) -> bool:
    """Say whether a column has a type that identifiers have, which is text or integers."""
    return is_text(series) or series.dtype.is_integer()


def _checksum(series: pl.Series) -> int:
    """Return a number that depends on the values and their order, but not on their type."""
    text = series.cast(pl.String) if is_text(series) else series
    numbers = text.cast(pl.Int64, strict=False)
    if numbers.null_count() == series.null_count():
        return zlib.crc32(numbers.fill_null(-1).to_numpy().astype("<i8").tobytes())
    return zlib.crc32("\n".join(series.cast(pl.String).fill_null("").to_list()).encode())
