"""Checksums of a table's identifiers, which show later whether another table has the same rows."""

import re
import zlib
from collections.abc import Mapping, Sequence

import polars as pl

from bicens._frames.tables import Frame, column_names, select, similar_columns
from bicens._frames.text import is_text

# This matches names such as id, IID, USUBJID, patient_id, subject and familyId, but not lipid.
_ID_NAME = re.compile(
    r"(?i:#?([fiep]|u?subj|sample|person|patient|pat)?id|.*[ ._]id|id[ ._].*|eid|seqn"
    r"|(sample|subject|person|patient|participant|individual)s?)|.*[a-z](Id|ID)"
)
# A few named identifiers are enough to show a change of rows, and each costs a pass over them.
_MOST_IDENTIFIERS = 3
# An identifier without such a name is looked for in the first columns, by its first rows.
_FIRST_COLUMNS = 3
_FIRST_ROWS = 200


def named_identifiers(names: Sequence[str]) -> list[str]:
    """Return the first few of these columns whose names say that they identify the rows."""
    return [name for name in names if _ID_NAME.fullmatch(name)][:_MOST_IDENTIFIERS]


def checksums(frame: pl.DataFrame, skipped: Sequence[str]) -> dict[str, int]:
    """Return a checksum of each column of text or integers that identifies rows or pairs.

    A column does so if its name says so. Each of the first three columns that is not in `skipped`
    also does if at least half of its first values are distinct, as in 1, 1, 2, 2, 3, 3.
    """
    names = named_identifiers(frame.columns)
    for name in frame.columns[:_FIRST_COLUMNS]:
        if name not in (*names, *skipped):
            first_values = frame[name].head(_FIRST_ROWS)
            if _can_identify(first_values) and first_values.n_unique() >= len(first_values) / 2:
                names.append(name)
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


def _can_identify(series: pl.Series) -> bool:
    """Say whether a column has a type that identifiers have, which is text or integers."""
    return is_text(series) or series.dtype.is_integer()


def _checksum(series: pl.Series) -> int:
    """Return a number that depends on the values and their order, but not on their type."""
    text = series.cast(pl.String) if is_text(series) else series
    numbers = text.cast(pl.Int64, strict=False)
    if numbers.null_count() == series.null_count():
        return zlib.crc32(numbers.fill_null(-1).to_numpy().astype("<i8").tobytes())
    return zlib.crc32(series.cast(pl.String).fill_null("").str.join("\n").item().encode())
