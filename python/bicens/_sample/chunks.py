"""Read the needed columns of one sample: whole from memory, or in chunks from a LazyFrame."""

from collections.abc import Iterator, Mapping
from itertools import count

import numpy as np
import polars as pl

from bicens._errors import DataError, first_line
from bicens._frames.numbering import THE_DATA
from bicens._frames.rows import Rows
from bicens._frames.tables import Column, Frame, column_names, query_for, select

# A LazyFrame is read this many rows at a time, which bounds the memory that it needs.
CHUNK_ROWS = 200_000


def select_inputs(frame: Frame, inputs: Mapping[str, Column], sample: str) -> Frame:
    """Return a frame with a column for each input, named by its key. A LazyFrame stays lazy.

    `sample` is what a message calls the data.
    """
    try:
        if isinstance(frame, pl.DataFrame):
            selected = select(frame, list(inputs.values()))
            return pl.DataFrame(
                [series.alias(key) for key, series in zip(inputs, selected, strict=True)]
            )
        query = query_for(frame, inputs)
        column_names(query)  # This raises at once if an expression is wrong.
        return query
    except DataError as error:
        raise DataError(f"In {sample}: {error}" if sample != THE_DATA else str(error)) from error


def chunks(frame: Frame, sample: str) -> Iterator[Rows]:
    """Yield the frame's rows with their positions, in chunks that are not empty.

    A DataFrame is a single chunk. `sample` is what a message calls the data.
    """
    start = 0
    try:
        for chunk in [frame] if isinstance(frame, pl.DataFrame) else _batches(frame):
            if chunk.height:
                yield Rows(chunk, np.arange(start, start + chunk.height), sample)
            start += chunk.height
    except (pl.exceptions.PolarsError, OSError) as error:
        cause = first_line(error)
        raise DataError(f"Reading {sample} failed: {cause}") from error


def _batches(frame: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    """Yield a LazyFrame's rows in order, about CHUNK_ROWS at a time."""
    if hasattr(frame, "collect_batches"):
        yield from frame.collect_batches(chunk_size=CHUNK_ROWS, engine="streaming")
        return
    # Before polars 1.34 there are no batches, so each slice is a query of its own.
    for start in count(0, CHUNK_ROWS):
        chunk = frame.slice(start, CHUNK_ROWS).collect(engine="streaming")
        yield chunk
        if chunk.height < CHUNK_ROWS:
            return
