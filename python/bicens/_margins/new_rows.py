"""The members of new rows, for predictions and simulation."""

from typing import NamedTuple

import numpy as np
import polars as pl

from bicens._arrays import Bools, Ints
from bicens._errors import DataError, listing
from bicens._formulas.coding import rows_to_predict
from bicens._frames.numbering import THE_DATA
from bicens._frames.rows import all_rows, warn_of_dropped
from bicens._frames.tables import Frame, column_names, refuse_rows, select
from bicens._margins.pairing import labels_of, pair_up
from bicens._margins.reading import Reading
from bicens._margins.sample import Member


class NewRows(NamedTuple):
    members: tuple[Member, ...]
    usable: Bools


def read_members(reading: Reading, frame: Frame, wanted: list[bool]) -> NewRows:
    """Each row as a unit. Only the `wanted` members need their covariates.

    In the long form the first member is the row's own. Its partner is the other row of its pair,
    or is like it if the data have no column of pairs.
    """
    if len(reading.codings) == len(wanted):
        own = [_read(reading, frame, place, it) for place, it in enumerate(wanted)]
        return NewRows(tuple(it[0] for it in own), np.all([it[1] for it in own], axis=0))
    member, usable = _read(reading, frame, 0, True)
    places = find_pairs(reading, frame) if wanted[1] else None
    if places is None:
        return NewRows((member, member), usable)
    lone = np.zeros(len(usable), bool)
    lone[places[0, places[1] < 0]] = True
    refuse_rows(
        lone,
        "The column of pairs",
        "has no partner, whose covariates the prediction needs",
        "Give both rows of each pair, or drop that column for partners that are alike.",
    )
    partners = np.empty(len(usable), np.int64)
    partners[places] = places[::-1]
    return NewRows((member, member.take(partners)), usable & usable[partners])


def find_pairs(reading: Reading, frame: Frame) -> Ints | None:
    """As from `pair_up`, if the data have the columns that made the fit's pairs."""
    pair = reading.pair
    assert pair is not None
    needed = pair.meta.root_names() if isinstance(pair, pl.Expr) else [pair]
    if not set(needed) <= set(column_names(frame)):
        return None
    labels = labels_of(select(frame, [pair])[0], pair)
    missing = labels.is_null().to_numpy()
    refuse_rows(missing, f"Column {labels.name!r}", "is null", "Give each row its pair.")
    return pair_up(labels, all_rows(frame, []))


def _read(reading: Reading, frame: Frame, margin: int, is_wanted: bool) -> tuple[Member, Bools]:
    coding = reading.codings[margin]
    rows, n_rows = rows_to_predict(frame, coding.columns if is_wanted else [])
    if not n_rows:
        raise DataError("The data have no rows. Give at least one, even without covariates.")
    covariates, usable = np.zeros((len(coding.names), n_rows)), np.zeros(n_rows, bool)
    usable[rows.index] = True
    if is_wanted:
        covariates[:, usable] = reading.standardisers[margin].apply(coding.dense(rows).T)
    strata = _strata(reading, frame, n_rows)
    return Member(covariates, strata.clip(0)), usable & (strata >= 0)


def _strata(reading: Reading, frame: Frame, n_rows: int) -> Ints:
    """Return each row's baseline, or −1 where its value is missing."""
    if reading.baseline_by is None or (known := reading.strata) is None:
        return np.zeros(n_rows, np.int64)
    labels = labels_of(select(frame, [reading.baseline_by])[0], reading.baseline_by)
    places = {value: place for place, value in enumerate(known.to_list())}
    codes = np.array([places.get(value, -1) for value in labels.to_list()])
    refuse_rows(
        (codes < 0) & labels.is_not_null().to_numpy(),
        f"Column {labels.name!r}",
        "has a value for which the fit has no baseline",
        f"Use one of {listing(known.to_list())}.",
    )
    if n_missing := labels.null_count():
        warn_of_dropped({labels.name: n_missing}, n_missing, n_rows - n_missing, THE_DATA)
    return codes
