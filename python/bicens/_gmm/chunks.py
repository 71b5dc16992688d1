"""The needed columns of one sample: whole from memory, or in chunks from a LazyFrame."""

from collections.abc import Iterator, Mapping
from itertools import count

import numpy as np
import polars as pl

from bicens._errors import DataError
from bicens._input.frames import Column, Frame, column_names, find_column, select
from bicens._input.numbering import THE_DATA
from bicens._input.rows import Rows

CHUNK_ROWS = 200_000


def narrow(frame: Frame, inputs: Mapping[str, Column], sample: str) -> Frame:
    """A frame with a column for each input, named by its key. A LazyFrame stays lazy."""
    try:
        if isinstance(frame, pl.DataFrame):
            selected = select(frame, list(inputs.values()))
            return pl.DataFrame(dict(zip(inputs, selected, strict=True)))
        return _narrow_lazily(frame, inputs)
    except DataError as error:
        raise DataError(f"In {sample}: {error}" if sample != THE_DATA else str(error)) from error


def chunks(frame: Frame, sample: str) -> Iterator[Rows]:
    start = 0
    try:
        for chunk in [frame] if isinstance(frame, pl.DataFrame) else _batches(frame):
            if chunk.height:
                yield Rows(chunk, np.arange(start, start + chunk.height), sample)
            start += chunk.height
    except (pl.exceptions.PolarsError, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"Reading {sample} failed: {cause}") from error


def _narrow_lazily(frame: pl.LazyFrame, inputs: Mapping[str, Column]) -> pl.LazyFrame:
    names = column_names(frame)

    def by_name(name: str) -> pl.Expr:
        return pl.nth(names.index(find_column(name, names)))

    roots = [n for it in inputs.values() if isinstance(it, pl.Expr) for n in it.meta.root_names()]
    respelled = {name: by_name(name) for name in roots if name not in names}
    aliases = {key: f"bicens {position}" for position, key in enumerate(inputs)}
    columns = {
        aliases[key]: by_name(it) if isinstance(it, str) else it for key, it in inputs.items()
    }
    query = frame.with_columns(**respelled).with_columns(**columns)
    query = query.select(pl.col(alias).alias(key) for key, alias in aliases.items())
    column_names(query)
    return query


def _batches(frame: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    if hasattr(frame, "collect_batches"):
        yield from frame.collect_batches(chunk_size=CHUNK_ROWS, engine="streaming")
        return
    # Before polars 1.34 there are no batches, so each slice is a query of its own.
    for start in count(0, CHUNK_ROWS):
        chunk = frame.slice(start, CHUNK_ROWS).collect(engine="streaming")
        yield chunk
        if chunk.height < CHUNK_ROWS:
            return
