"""This module reads yes-or-no columns, and checks that a flag's name agrees with its use.

A *flag* is a column that says for each row whether the event happened, or whether the time is
censored. Its *codes* are the values that it holds, such as 0 and 1, or "yes" and "no". The argument
`needed` marks the rows whose flag will be used, which are those with a known time.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._errors import listing
from bicens._frames.characters import plain_cells
from bicens._frames.name_meanings import says_censored, says_event
from bicens._frames.numbers import read_numbers
from bicens._frames.tables import Column, refuse_rows
from bicens._frames.text import Spelling, is_text, parse_columns
from bicens._runtime.cautions import caution
from bicens._runtime.options import either

# An Advice takes a column whose codes are refused, and returns the remedy for the error message.
Advice: TypeAlias = Callable[[pl.Series], str]

# These are the words that a flag may hold, with the digit that each stands for.
FLAG_WORDS = {
    **dict.fromkeys(("yes", "y", "true", "t", "positive", "pos"), "1"),
    **dict.fromkeys(("no", "n", "false", "f", "negative", "neg"), "0"),
}
# A message lists no more codes than this, since the column may not be a flag at all.
_MOST_CODES_SHOWN = 10
_RULE_OF_FLAGS = "a flag is 0 or 1, true or false, or yes or no"
_RULE_OF_CENSORING = "censored= takes 0 for the event, and whole numbers from 1 for censoring"


def is_plain_column(column: Column) -> bool:
    """Say whether the user gave a column by its name alone, and not as a comparison.

    A comparison such as pl.col("CNSR") == 0, or a command's NAME=CODE, states which code marks the
    event. So it gets no warning when the column's name suggests the opposite coding.
    """
    return "=" not in column if isinstance(column, str) else column.meta.is_column()


def read_flags(series: pl.Series, needed: Bools) -> Bools:
    """Return the column as booleans. It may be null only in rows that are not `needed`."""
    codes = _flags_as_numbers(series, _ask_for_the_event)
    is_other_code = ~np.isnan(codes) & (codes != 0) & (codes != 1)
    _refuse_codes(series, is_other_code, _RULE_OF_FLAGS, _ask_for_the_event)
    return _is_not_zero(codes, needed, series.name)


def read_censoring(series: pl.Series, needed: Bools) -> Bools:
    """Mark the censored rows, from a column with 0 for the event and reasons for censoring from 1.

    The column may be null only in rows that are not `needed`.
    """
    codes = _flags_as_numbers(series, _ask_for_an_event_flag)
    is_code = np.isfinite(codes) & (codes >= 0) & (codes == np.floor(codes))
    _refuse_codes(series, ~np.isnan(codes) & ~is_code, _RULE_OF_CENSORING, _ask_for_true_codes)
    is_censored = _is_not_zero(codes, needed, series.name)
    used_codes = codes[needed]
    if is_censored[needed].all() and (used_codes != used_codes[:1]).any():
        caution(
            f"Column {series.name!r} of censoring has several codes but no 0, so every row was "
            f"taken to be censored. {_ask_for_an_event_flag(series)} If no row has the event, "
            f"confirm that with censored=pl.col({series.name!r}) != 0."
        )
    return is_censored


def _is_not_zero(codes: Floats, needed: Bools, name: str) -> Bools:
    """Return True for each code that is neither 0 nor NaN.

    NaN in a `needed` row raises a DataError that names the column `name`.
    """
    absent = np.isnan(codes)
    refuse_rows(
        absent & needed,
        f"Column {name!r}",
        "is null, so it is unknown whether the event happened",
        "Fill it in, or set the time to null to make the value missing.",
    )
    flags: Bools = ~absent & (codes != 0)
    return flags


def _flags_as_numbers(series: pl.Series, advise: Advice) -> Floats:
    """Return a flag's codes as floats: 1 for true or yes, 0 for false or no, and NaN for null."""
    codes = series
    if is_text(series):
        words = plain_cells(series.cast(pl.String)).str.strip_chars().str.to_lowercase()
        (codes,) = parse_columns([words.replace(FLAG_WORDS)], Spelling())
        if is_text(codes):
            is_unknown_word = ~codes.is_in(["0", "1"])
            is_refused = is_unknown_word.fill_null(False).to_numpy()
            _refuse_codes(series, is_refused, _RULE_OF_FLAGS, advise)
    return read_numbers(codes.cast(pl.Float64) if codes.dtype == pl.Boolean else codes)


def _refuse_codes(series: pl.Series, bad: Bools, rule: str, advise: Advice) -> None:
    """Raise a DataError for the first of the `bad` rows, with its code and the rule it breaks."""
    if bad.any():
        code = _as_typed(series[int(bad.argmax())])
        refuse_rows(bad, f"Column {series.name!r}", f"is {code!r}, but {rule}", advise(series))


def _distinct_codes(series: pl.Series) -> list[object]:
    """Return a column's distinct codes in order, as a user would type them."""
    known = series.drop_nans() if series.dtype.is_float() else series
    return list(map(_as_typed, known.drop_nulls().unique().sort()))


def _ask_for_an_event_flag(series: pl.Series) -> str:
    """Return advice for a column of censoring in which 0 is not the code of the event."""
    return (
        f"Its codes are {listing(_distinct_codes(series), _MOST_CODES_SHOWN)}. Say which marks the "
        f"event, with event=pl.col({series.name!r}) == CODE in place of censored=."
    )


def _ask_for_true_codes(series: pl.Series) -> str:
    """Return advice for a column of censoring that holds a negative or a fractional number."""
    return (
        "Check that it is the right column. If that code means unknown, leave those rows out. "
        f"Otherwise give event=pl.col({series.name!r}) == CODE, with the code that marks the event."
    )


def _ask_for_the_event(series: pl.Series) -> str:
    """Return advice on how to say which code of a column marks the event.

    All the codes are offered, because a user would copy a guess. More than two codes may be
    reasons for censoring, or competing risks.
    """
    name = series.name
    codes = _distinct_codes(series)
    if len(codes) <= 2:
        hint = ""
        if codes == [1, 2]:
            hint = " (R's 1/2 coding has 2 for the event, and many surveys have 1)"
        choices = (either(f"pl.col({name!r}) == {code!r}", f"TIME,{name}={code}") for code in codes)
        return f"Say which code marks the event{hint}: {' or '.join(choices)}."
    listed = f"Its codes are {listing(codes, _MOST_CODES_SHOWN)}."
    if 0 in codes and says_censored(name):
        way = either(f"RightCensored(time, censored={name!r})", f"--right-censored TIME,{name}=0")
        return f"{listed} If 0 marks the event and the others are reasons for censoring, use {way}."
    any_cause = ""
    if 0 in codes:
        any_cause = either(f" (if 0 means censoring, that is pl.col({name!r}) != 0)", "")
    one_cause = either(f"pl.col({name!r}) == CODE", f"TIME,{name}=CODE")
    return (
        f"{listed} If they are competing risks, taking one as the event treats the others as "
        "censoring: one minus the survival then overstates that cause's cumulative incidence. Use "
        f"cumulative_incidence, or count every cause as the event{any_cause}, for the time to the "
        f"first. Only where the other codes mean censoring, say which marks the event: {one_cause}."
    )


def _as_typed(code: object) -> object:
    """Return a code as a user would type it, which is 2 for the float 2.0."""
    return int(code) if isinstance(code, float) and code.is_integer() else code


def doubt_event_flag(
    column: Column, name: str, way_out: str | None = None, flag: str = ""
) -> str | None:
    """Return a warning if a column that is taken to mark events is named for censoring.

    `name` is what messages call the column, and `way_out` is how to read it the other way round.
    On the command line, `flag` is what must be typed before NAME=CODE, if the user has not yet.

    The result is the text of the warning, or None if there is no cause for one.
    """
    if not (is_plain_column(column) and says_censored(name)):
        return None
    way_out = either(way_out or f"pl.col({name!r}) == 0", f"{flag}{name}=0")
    confirmed = either(f"pl.col({name!r}) == 1", f"{flag}{name}=1")
    return (
        f"Column {name!r} is named for censoring, but 1 in it was taken to mark the event. If 1 "
        f"means that the event had not happened, every result is wrong: give {way_out}. If 1 does "
        f"mark the event, confirm that with {confirmed}."
    )


def doubt_censoring_flag(column: Column, name: str) -> str | None:
    """Return a warning if a column that is taken to mark censoring is named for the event."""
    if not (is_plain_column(column) and says_event(name)):
        return None
    return (
        f"Column {name!r} is named for the event, but 1 in it was taken to mark censoring. If 1 "
        f"marks the event, give it as event={name!r}. Otherwise confirm that with "
        f"censored=pl.col({name!r}) != 0."
    )
