"""This module finds the person of each fitted row among the people of a file or a table.

Ids are compared as text. The *fitted ids* have a value for each row of the fitted table, but only
the rows that the fit used need to be found.

`people` holds the ids in the file or table whose columns are to be tested, and `where` is what a
message calls that list. In PLINK's files, IID is a person's id and FID a family's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from bicens._arrays import Bools, Ints
from bicens._durations.reading import Reading
from bicens._errors import DataError, listing, warn
from bicens._frames.identifiers import (
    ids_as_text,
    is_named_as_person,
    named_identifiers,
    unpack_ids,
)
from bicens._frames.tables import as_frame, name_rows, similar_columns
from bicens._runtime.options import either

# PLINK gives this name to the id of a person.
_PLINK_ID = "IID"
# A message names at most this many ids.
_MOST_NAMED = 5
# Unless more than this share of a column's ids are found, they are taken for ids of another kind.
_LEAST_SHARE_FOUND = 0.5
# A person has up to this many rows, as for two eyes. Ids with more on average may be those of
# groups.
_ROWS_OF_A_PERSON = 2


def id_option() -> str:
    """Spell the option that gives the fitted ids, for Python or for the command line."""
    return either("id=", "--scan-id")


def given_ids(ids: Any, reading: Reading) -> pl.Series:
    """Return the fitted ids that the user's `id=` means: a kept column's name, or the values."""
    kept = reading.ids or {}
    if isinstance(ids, str):
        names = similar_columns(ids, list(kept))
        if len(names) != 1:
            others = f"only {listing(list(kept))}" if kept else "none"
            raise DataError(
                f"The fit kept no column of ids named {ids!r}; it has {others}. Give the values "
                f"instead, as in id=table[{ids!r}], where table is the fitted table."
            )
        return unpack_ids(names[0], kept[names[0]])
    if isinstance(ids, pl.Expr) or not (isinstance(ids, pl.Series) or np.ndim(ids) == 1):
        raise DataError(
            f"id= takes the name of a column or its values, not {type(ids).__name__}. "
            f"{_ask_for_ids()}"
        )
    if len(ids) != reading.n_rows:
        raise DataError(
            f"id= has {len(ids):,} values; the fitted table had {reading.n_rows:,} rows. Give one "
            "for each row in order, with any that the fit left out. For a fit of one group of by=, "
            "those are the group's rows."
        )
    values = as_frame({"id": ids}).lazy().collect().to_series()
    if values.dtype.is_nested() or values.dtype == pl.Object:
        raise DataError(
            f"{id_option()} holds {values.dtype} values. Ids are text or whole numbers."
        )
    name = getattr(ids, "name", None)
    return ids_as_text(values).alias(name if isinstance(name, str) else "")


def id_column_of(names: Sequence[str], fitted_name: str) -> str:
    """Return which of a table's columns holds its people's ids.

    That is the column with the name of the fitted ids, or else IID. Where the fitted ids are bare
    values, it may also be the only column that is named like an id.
    """
    matches = similar_columns(fitted_name, names) or similar_columns(_PLINK_ID, names)
    if not matches and not fitted_name:
        matches = named_identifiers(names)
    if len(matches) != 1:
        wanted = " or ".join(map(repr, dict.fromkeys([fitted_name or _PLINK_ID, _PLINK_ID])))
        raise DataError(
            f"{id_option()} needs one column of ids in the table to scan, named {wanted}. Rename "
            f"that column. The columns are: {listing(names)}."
        )
    return matches[0]


def obvious_ids(reading: Reading, people: pl.Series, families: pl.Series, where: str) -> pl.Series:
    """Return the fit's column of ids that matches `people`, where the user gave no `id=`.

    It raises a DataError if no column matches, or if several do and name different people. It warns
    if the match may be an accident, which `_doubt_of` decides.

    A column named IID is taken at its word. Any other must have most of its ids among the people.
    `families` holds the people's FIDs, and `where` is what a message calls the people's list.
    """
    kept = reading.ids or {}
    if not kept:
        raise DataError(f"The fit kept no column of ids to match with {where}. {_ask_for_ids()}")
    for name, packed in kept.items():
        if name.lstrip("#").upper() == _PLINK_ID:
            return unpack_ids(name, packed)
    is_used = _used_rows(reading)
    columns = [unpack_ids(name, packed) for name, packed in kept.items()]
    candidates = [ids for ids in columns if _is_mostly_among(ids.filter(is_used), people)]
    if not candidates:
        raise _too_few_found([ids.filter(is_used) for ids in columns], people, where)
    names = [ids.name for ids in candidates]
    chosen, *rivals = candidates
    for rival in rivals:
        differs = chosen.ne_missing(rival).to_numpy() & is_used
        if differs.any():
            row = int(differs.argmax())
            raise DataError(
                f"Both {chosen.name!r} and {rival.name!r} of the fitted table match {where}, but "
                f"they name different people, such as {chosen[row]!r} and {rival[row]!r}. "
                f"{_ask_for_ids()} The columns that match are {listing(names)}, but the right one "
                "may be another."
            )
    used_ids = chosen.filter(is_used).drop_nulls()
    doubt = _doubt_of(used_ids, names, people, families)
    if doubt is not None:
        warn(
            f"The rows were matched with {where} by column {chosen.name!r}, whose values "
            f"({_list_ids(used_ids.unique(maintain_order=True))}) {doubt}. If that match is an "
            f"accident, the tests are of the wrong people. {_ask_for_ids()}"
        )
    return chosen


def match_people(fitted_ids: pl.Series, people: pl.Series, reading: Reading, where: str) -> Ints:
    """Return each fitted row's position among the `people`, or −1, and report every failure."""
    is_used = _used_rows(reading)
    used_ids = fitted_ids.filter(is_used)
    if not _is_mostly_among(used_ids, people):
        raise _too_few_found([used_ids], people, where)
    _check_repeats(used_ids, people, where)
    positions = locate_ids(fitted_ids, people)
    has_no_id = fitted_ids.is_null().to_numpy()
    absent = fitted_ids.filter(is_used & ~has_no_id & (positions < 0)).unique(maintain_order=True)
    effect = "Such rows take each column's mean, which weakens the tests. To leave them out, refit."
    if len(absent):
        warn(
            f"{len(absent):,} of the fit's {used_ids.drop_nulls().n_unique():,} ids are absent "
            f"from {where}: {_list_ids(absent)}. {effect}"
        )
    if (is_used & has_no_id).any():
        warn(f"In the fitted table, {name_rows(is_used & has_no_id)} has no id. {effect}")
    return positions


def locate_ids(ids: pl.Series, people: pl.Series) -> Ints:
    """Return the first position of each id among the `people`, or −1 if it is absent or null."""
    is_first = people.is_first_distinct() & people.is_not_null()
    positions = ids.replace_strict(
        people.filter(is_first), is_first.arg_true(), default=-1, return_dtype=pl.Int64
    )
    return positions.to_numpy()


def _used_rows(reading: Reading) -> Bools:
    """Say which rows of the fitted table the fit used."""
    assert reading.positions is not None and reading.n_rows is not None
    is_used = np.zeros(reading.n_rows, bool)
    is_used[reading.positions[reading.positions >= 0]] = True
    return is_used


def _is_among(ids: pl.Series, others: pl.Series) -> pl.Series:
    """Say whether each id is one of the `others`."""
    return ids.is_in(others.implode())


def _is_mostly_among(ids: pl.Series, people: pl.Series) -> bool:
    """Say whether enough of the distinct ids are among the `people` to be ids of the same kind."""
    distinct = ids.drop_nulls().unique()
    return _is_among(distinct, people).sum() > _LEAST_SHARE_FOUND * len(distinct)


def _too_few_found(columns: Sequence[pl.Series], people: pl.Series, where: str) -> DataError:
    """Return the error for columns of fitted ids of which none has most of its ids in `people`."""
    reports = []
    for ids in columns:
        distinct = ids.drop_nulls().unique(maintain_order=True)
        absent = distinct.filter(~_is_among(distinct, people))
        subject = repr(ids.name) if ids.name else id_option()
        reports.append(
            f"{len(absent):,} of the {len(distinct):,} in {subject} ({_list_ids(absent)})"
        )
    return DataError(
        f"Half or more of the fit's ids are absent from {where}: {'; '.join(reports)}. The ids "
        f"there are {_list_ids(people)}. Ids are compared as text, so 17 does not find '017'. Give "
        f"{id_option()} the ids of the fitted table's rows as they are spelt there, or fit only "
        "the people who have genotypes."
    )


def _check_repeats(used_ids: pl.Series, people: pl.Series, where: str) -> None:
    """Refuse ids of the fit that several `people` share, and warn of other ids that repeat."""
    repeated = people.filter(people.is_duplicated()).drop_nulls().unique(maintain_order=True)
    needed = repeated.filter(_is_among(repeated, used_ids))
    if len(needed):
        raise DataError(
            f"Some of the fit's ids occur more than once in {where}, so their genotypes are "
            f"ambiguous: {_list_ids(needed)}. Keep one row for each person, or give the people "
            "distinct ids."
        )
    if len(repeated):
        warn(
            f"Some ids occur more than once in {where}: {_list_ids(repeated)}. The fit has none of "
            "them, so its tests are not affected."
        )


def _doubt_of(
    ids: pl.Series, names: Sequence[str], people: pl.Series, families: pl.Series
) -> str | None:
    """Return why ids that the user did not choose may match the `people` by accident, or None.

    Rows, sites, pairs and people are often all numbered from 1, so even a complete match of plain
    numbers proves nothing. They are trusted only if one of the `names` of the columns that hold
    them is a name for people's ids. If some of the `people` are not among the ids, then ids of any
    form are also doubted when they look like those of groups. `families` holds the people's FIDs.
    """
    distinct = ids.unique()
    if not _is_among(people, distinct).all():
        if len(ids) > _ROWS_OF_A_PERSON * len(distinct):
            return f"each stand for about {len(ids) / len(distinct):.3g} rows"
        families = families.filter(people.is_first_distinct())
        shared_families = families.filter(families.is_duplicated())
        if _is_among(distinct, families).all() and _is_among(distinct, shared_families).any():
            return "are also the FIDs of families there"
    if distinct.str.contains(r"^\d+$").any() and not any(map(is_named_as_person, names)):
        return "are plain numbers, under a name that does not say that they are people's ids"
    return None


def _list_ids(ids: pl.Series) -> str:
    """List the first few ids for a message, with a count of the rest."""
    return listing(ids.to_list(), _MOST_NAMED)


def _ask_for_ids() -> str:
    """Return the sentence that asks the user for the fitted ids. It suggests no column."""
    return either(
        "Give id= the column of the fitted table that names each row's person, as id=table[name].",
        "Give --scan-id the column of the data that names each row's person.",
    )
