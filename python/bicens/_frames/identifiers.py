"""Checksums of a table's identifiers, which show later whether another has the same rows."""

import re
import zlib
from collections.abc import Mapping, Sequence

import polars as pl

from bicens._frames.tables import Frame, column_names, select, similar_columns
from bicens._frames.text import is_text

_ID_NAME = re.compile(
    r"(?i:#?([fiep]|u?subj|sample|person|patient|pat)?id|.*[ ._]id|id[ ._].*|eid|seqn"
    r"|(sample|subject|person|patient|participant|individual)s?)|.*[a-z](Id|ID)"
)
_MOST_IDENTIFIERS = 3
# An identifier without such a name is looked for in the first columns, by its first rows.
_FIRST_COLUMNS, _FIRST_ROWS = 3, 200


def named_identifiers(names: Sequence[str]) -> list[str]:
    """Return the first few of these columns whose names say that they identify the rows."""
    return [name for name in names if _ID_NAME.fullmatch(name)][:_MOST_IDENTIFIERS]


def checksums(frame: pl.DataFrame, skipped: Sequence[str]) -> dict[str, int]:
    """Return a checksum of each column that identifies rows or pairs, apart from `skipped` ones."""
    names = named_identifiers(frame.columns)
    for name in frame.columns[:_FIRST_COLUMNS]:
        if name not in (*names, *skipped):
            first = frame[name].head(_FIRST_ROWS)
            if _can_identify(first) and 2 * first.n_unique() >= len(first):
                names.append(name)
    return {name: _checksum(frame[name]) for name in names if _can_identify(frame[name])}


def changed_identifiers(known: Mapping[str, int], frame: Frame) -> list[str]:
    """Return the columns of `frame` whose values, in order, are not those of these checksums."""
    names = column_names(frame)
    found = {name: similar_columns(name, names)[:1] for name in known}
    return [
        own
        for name, matches in found.items()
        for own in matches
        if _checksum(select(frame, [own])[0]) != known[name]
    ]


def _can_identify(series: pl.Series) -> bool:
    return is_text(series) or series.dtype.is_integer()


def _checksum(series: pl.Series) -> int:
    """Return a number that depends on the values and their order, but not on their type."""
    text = series.cast(pl.String) if is_text(series) else series
    numbers = text.cast(pl.Int64, strict=False)
    if numbers.null_count() == series.null_count():
        return zlib.crc32(numbers.fill_null(-1).to_numpy().astype("<i8").tobytes())
    return zlib.crc32(series.cast(pl.String).fill_null("").str.join("\n").item().encode())
