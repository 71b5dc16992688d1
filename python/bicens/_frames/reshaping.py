"""The function `pairs` reshapes a table with a row per member to one with a row per pair."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from bicens._errors import DataError, warn
from bicens._frames.numbers import nan_as_null, warn_of_like_labels
from bicens._frames.tables import (
    Column,
    Data,
    as_frame,
    collect,
    find_column,
    label,
    refuse_rows,
    select,
)
from bicens._runtime.keywords import also_spelled

# A column with more values than this is more likely an id than the member of a pair or family.
_MOST_MEMBERS = 16


@also_spelled(data="long")
def pairs(
    data: Data,
    *,
    id: Column | Sequence[Column],
    member: Column,
    shared: Sequence[str] | None = None,
) -> pl.DataFrame:
    """Reshape a table with a row per member into one with a row per pair.

    A member's columns get that member's value as a suffix, as in `Left_1`. A member without a
    partner is kept, and the partner's columns are null, which the estimators read as missing.

    Args:
        data: The table with a row per member.
        id: The column or columns that identify the pair.
        member: The column that tells the members of a pair apart.
        shared: The columns that describe the pair, and so get no suffix. By default, a column on
            which the members of every pair agree is given both with and without the suffixes.

    Example:
        >>> eyes = {"id": [1, 1, 2], "eye": ["l", "r", "l"], "time": [3, 5, 4]}
        >>> bc.pairs(eyes, id="id", member="eye").rows(named=True)
        [{'id': 1, 'time_l': 3, 'time_r': 5}, {'id': 2, 'time_l': 4, 'time_r': None}]
    """
    ids = [id] if isinstance(id, str | pl.Expr) else list(id)
    if not ids:
        raise DataError("id must name at least one column.")
    frame = collect(as_frame(data))
    keys = [_as_in_frame(column, frame) for column in (*ids, member)]
    if len(set(map(label, keys))) < len(keys):
        raise DataError("id and member must be different columns.")
    frame = frame.with_columns(select(frame, keys))
    *id_names, member_name = map(label, keys)
    _check_keys(frame, id_names, member_name)
    others = [name for name in frame.columns if name not in (*id_names, member_name)]

    if shared is None:
        pair_level = [
            name for name in others if not _varies_within_pair(frame, id_names, name).any()
        ]
        # Agreement can be chance, as when no right limit is known, so the suffixes stay too.
        member_level = others
    else:
        asked = [shared] if isinstance(shared, str) else shared
        shared_names = {find_column(name, frame.columns) for name in asked}
        pair_level = [name for name in others if name in shared_names]
        member_level = [name for name in others if name not in pair_level]
        for name in pair_level:
            refuse_rows(
                _varies_within_pair(frame, id_names, name).to_numpy(),
                f"Column {name!r}",
                "belongs to a pair whose members disagree",
                "Correct it, or leave it out of shared=.",
            )

    wide = pl.DataFrame([frame[name] for name in (*id_names, *pair_level)])
    wide = wide.unique(id_names, keep="first", maintain_order=True)
    for value, suffix in member_suffixes(frame[member_name]).items():
        suffixed = {name: f"{name}_{suffix}" for name in member_level}
        clashes = set(suffixed.values()) & set(wide.columns)
        if clashes:
            raise DataError(f"Pairing would make two columns named {min(clashes)!r}. Rename one.")
        rows = frame.filter(frame[member_name] == value)
        columns = [rows[name].alias(suffixed.get(name, name)) for name in (*id_names, *suffixed)]
        wide = wide.join(pl.DataFrame(columns), on=id_names, how="left", maintain_order="left")
    return wide


def member_suffixes(members: pl.Series) -> dict[Any, str]:
    """Return the suffix that each distinct member gives to its columns, in sorted order."""
    # A Categorical is sorted as text, and an Enum keeps the order of its levels.
    values = members.cast(pl.String) if type(members.dtype) is pl.Categorical else members
    # Stata and SPSS hold the codes 1 and 2 as floats.
    return {
        value: str(int(value) if isinstance(value, float) and value.is_integer() else value)
        for value in values.unique().sort()
    }


def check_labels(series: pl.Series, consequence: str) -> None:
    """Raise a DataError unless a column of ids or of members has a label in every row.

    `consequence` completes the message "row 3 is null, ...".
    """
    if series.dtype.is_nested() or series.dtype == pl.Object:
        raise DataError(f"Column {series.name!r} holds {series.dtype} values, not labels.")
    refuse_rows(
        nan_as_null(series).is_null().to_numpy(),
        f"Column {series.name!r}",
        f"is null, {consequence}",
        "Fill it in or remove the row.",
    )


def _as_in_frame(column: Column, frame: pl.DataFrame) -> Column:
    """Return a name as the frame itself spells it, or an expression as it is."""
    return find_column(column, frame.columns) if isinstance(column, str) else column


def _check_keys(frame: pl.DataFrame, id_names: list[str], member_name: str) -> None:
    """Check that the ids and the member are known in every row, and together identify it.

    Warn if no pair has all of the members, since one of them may be misspelled.
    """
    keys = [*id_names, member_name]
    for name in keys:
        check_labels(frame[name], "so the row cannot be paired")
    for name in id_names:
        warn_of_like_labels(frame[name])
    n_members = frame[member_name].n_unique()
    if n_members > _MOST_MEMBERS:
        raise DataError(
            f"Column {member_name!r} has {n_members:,} values, too many for the members of a "
            "pair. Name the column that says which member a row is, such as husband or wife."
        )
    repeated = ~frame.select(pl.struct(keys).is_first_distinct()).to_series().to_numpy()
    if repeated.any():
        key = frame.select(keys).row(int(repeated.argmax()), named=True)
        refuse_rows(
            repeated,
            f"Columns {', '.join(map(repr, keys))}",
            "repeats " + ", ".join(f"{name} = {value!r}" for name, value in key.items()),
            "Each member of a pair may have one row: remove or relabel the duplicate.",
        )
    largest = frame.select(pl.len().over(id_names).max()).item()
    if n_members > largest:
        values = ", ".join(map(repr, member_suffixes(frame[member_name])))
        warn(
            f"Column {member_name!r} has the values {values}, but no pair has more than {largest} "
            f"of them. Check it and {', '.join(map(repr, id_names))} for misspellings: a member "
            "that a pair lacks counts as missing."
        )


def _varies_within_pair(frame: pl.DataFrame, id_names: list[str], name: str) -> pl.Series:
    """Mark each row whose pair has more than one value in this column, counting null as a value.

    Python objects cannot be compared, so they always count as varying.
    """
    if frame[name].dtype == pl.Object:
        return pl.repeat(True, frame.height, eager=True)
    column = pl.nth(frame.get_column_index(name))
    return frame.select(column.n_unique().over(id_names) > 1).to_series()
