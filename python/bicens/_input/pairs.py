"""From a row per member to a row per pair."""

from collections.abc import Sequence

import polars as pl

from bicens._errors import DataError
from bicens._input.frames import Column, Data, as_frame, label, refuse_rows, select

_MOST_MEMBERS = 16


def pairs(
    long: Data,
    *,
    id: Column | Sequence[Column],
    member: Column,
    shared: Sequence[str] | None = None,
) -> pl.DataFrame:
    """Reshape a table with a row per member into one with a row per pair.

    A member's columns get that member's value as a suffix, as in `Left_1`. A member without a
    partner is kept, and the partner's columns are null, which the estimators read as missing.

    Args:
        long: The table with a row per member.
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
    frame = as_frame(long).lazy().collect()
    frame = frame.with_columns(select(frame, [*ids, member]))
    id_names, member_name = [label(column) for column in ids], label(member)
    _check_keys(frame, id_names, member_name)
    others = [name for name in frame.columns if name not in (*id_names, member_name)]

    if shared is None:
        pair_level = [name for name in others if not _varies(frame, id_names, name).any()]
        # Agreement can be chance, as when no right limit is known, so the suffixes stay too.
        member_level = others
    else:
        pair_level = [series.name for series in select(frame, shared)]
        member_level = [name for name in others if name not in pair_level]
        for name in pair_level:
            refuse_rows(
                _varies(frame, id_names, name).to_numpy(),
                f"Column {name!r}",
                "belongs to a pair whose members disagree",
                "Correct it, or leave it out of shared=.",
            )

    wide = frame.select(*id_names, *pair_level).unique(id_names, keep="first", maintain_order=True)
    for value in frame[member_name].unique().sort():
        suffixed = {name: f"{name}_{_suffix(value)}" for name in member_level}
        if clash := set(suffixed.values()) & set(wide.columns):
            raise DataError(f"Pairing would make two columns named {min(clash)!r}. Rename one.")
        rows = frame.filter(frame[member_name] == value)
        columns = [rows[name].alias(suffixed.get(name, name)) for name in (*id_names, *suffixed)]
        wide = wide.join(pl.DataFrame(columns), on=id_names, how="left", maintain_order="left")
    return wide


def _check_keys(frame: pl.DataFrame, id_names: list[str], member_name: str) -> None:
    keys = [*id_names, member_name]
    if len(set(keys)) < len(keys):
        raise DataError("id and member must be different columns.")
    for name in keys:
        column = frame[name].fill_nan(None) if frame[name].dtype.is_float() else frame[name]
        refuse_rows(
            column.is_null().to_numpy(),
            f"Column {name!r}",
            "is null, so the row cannot be paired",
            "Fill it in or remove the row.",
        )
    if (members := frame[member_name].n_unique()) > _MOST_MEMBERS:
        raise DataError(
            f"Column {member_name!r} has {members:,} values, too many for the members of a pair. "
            "Name the column that says which member a row is, such as husband or wife."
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


def _varies(frame: pl.DataFrame, id_names: list[str], name: str) -> pl.Series:
    return frame.select(pl.col(name).n_unique().over(id_names) > 1).to_series()


def _suffix(value: object) -> str:
    # Stata and SPSS hold the codes 1 and 2 as floats.
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
