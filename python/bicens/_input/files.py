"""Tables from files."""

from os import PathLike
from pathlib import Path

import polars as pl

from bicens._errors import DataError


def read(path: str | PathLike[str]) -> pl.DataFrame:
    """Read a CSV or Parquet file."""
    path = Path(path)
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}. Check the path.")
    try:
        if path.suffix.lower() in (".parquet", ".pq"):
            return pl.read_parquet(path, glob=False)
        frame = pl.read_csv(path, infer_schema=False, glob=False, null_values=["NA", ""])
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"{path} cannot be read as CSV or Parquet: {cause}") from error
    return pl.DataFrame([_as_numbers_if_possible(series) for series in frame])


def _as_numbers_if_possible(text: pl.Series) -> pl.Series:
    # polars' own inference leaves a column that holds "Inf" as text.
    for dtype in (pl.Int64, pl.Float64):
        numbers = text.str.strip_chars().cast(dtype, strict=False)
        if numbers.null_count() == text.null_count():
            return numbers
    return text
