"""The reading of yes-or-no columns, and checks that a flag's name agrees with how it is used."""

import re

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._errors import listing
from bicens._frames.characters import plain_cells
from bicens._frames.numbers import read_numbers
from bicens._frames.tables import Column, refuse_rows
from bicens._frames.text import Spelling, is_text, parse_columns
from bicens._runtime.options import either

# These are the words that a flag may hold, with the digit that each stands for.
FLAG_WORDS = {
    **dict.fromkeys(("yes", "y", "true", "t", "positive", "pos"), "1"),
    **dict.fromkeys(("no", "n", "false", "f", "negative", "neg"), "0"),
}
# The bare "cens" is left out, because in many of R's data sets it marks the event.
_CENSORING_WORDS = re.compile(
    r"\w*cnsr\w*|(is|r|right|os|pfs|dfs|efs)?([cz]ensor\w*|censur\w*|zensiert)"
    r"|(is)?alive|living|survived|survivor|ongoing|lost|ltfu"
)
_EVENT_WORDS = re.compile(r"events?|died|dead|death|failed|failure|occurred|observed|uncensored")
_NEGATIONS = frozenset({"no", "non", "not", "un", "never", "free", "without"})
# A message lists no more codes than this, since the column may not be a flag at all.
_MOST_CODES_SHOWN = 10


def says_censored(text: str) -> bool:
    """Say whether a name or a label means that the event has not happened.

    It does if one of its words is for censoring, as in CNSR or "still alive", or if it negates a
    word for the event, as in "no event". So "not censored" does not.
    """
    words = _words(text)
    telling_words = _CENSORING_WORDS if _NEGATIONS.isdisjoint(words) else _EVENT_WORDS
    return any(map(telling_words.fullmatch, words))


def says_event(text: str) -> bool:
    """Say whether a name means that the event has happened.

    It does if it has a word for the event, and neither a negation nor a word for censoring. So
    "died" does, but "event_free" and "death_censored" do not.
    """
    words = _words(text)
    is_plain = _NEGATIONS.isdisjoint(words) and not says_censored(text)
    return is_plain and any(map(_EVENT_WORDS.fullmatch, words))


def _words(text: str) -> list[str]:
    """Split a name at every character that is no letter, and where a capital starts a word."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return re.findall(r"[a-z]+", spaced.lower())


def is_plain_column(column: Column) -> bool:
    """Say whether a column is given by its bare name, with no comparison that states its coding.

    An expression such as pl.col("CNSR") == 0 shows what its user means, as does a command's
    NAME=CODE, so neither is doubted.
    """
    return "=" not in column if isinstance(column, str) else column.meta.is_column()


def read_flags(series: pl.Series, needed: Bools, *, any_code: bool = False) -> Bools:
    """Return the column as booleans. It may be null only in rows that are not `needed`.

    With `any_code`, every number but 0 is true, as in a trial's column of reasons for censoring.
    """
    values = _flags_as_numbers(series)
    absent = np.isnan(values)
    if not any_code:
        _refuse_codes(series, ~absent & (values != 0) & (values != 1))
    refuse_rows(
        absent & needed,
        f"Column {series.name!r}",
        "is null, so it is unknown whether the event happened",
        "Fill it in, or set the time to null to make the value missing.",
    )
    flags: Bools = ~absent & (values != 0)
    return flags


def _flags_as_numbers(series: pl.Series) -> Floats:
    """Return a flag's codes as floats: 1 for true or yes, 0 for false or no, and NaN for null."""
    codes = series
    if is_text(series):
        words = plain_cells(series.cast(pl.String)).str.strip_chars().str.to_lowercase()
        (codes,) = parse_columns([words.replace(FLAG_WORDS)], Spelling())
        if is_text(codes):
            is_unknown_word = ~codes.is_in(["0", "1"])
            _refuse_codes(series, is_unknown_word.fill_null(False).to_numpy())
    return read_numbers(codes.cast(pl.Float64) if codes.dtype == pl.Boolean else codes)


def _refuse_codes(series: pl.Series, bad: Bools) -> None:
    """Raise a DataError that names the first of the `bad` rows and its code, if there is one."""
    if bad.any():
        code = _as_typed(series[int(bad.argmax())])
        refuse_rows(
            bad,
            f"Column {series.name!r}",
            f"is {code!r}, but a flag is 0 or 1, true or false, or yes or no",
            _ask_for_the_event(series),
        )


def _ask_for_the_event(series: pl.Series) -> str:
    """Return advice on how to say which code of a column marks the event.

    All the codes are offered, because a user would copy a guess. More than two codes may be
    reasons for censoring, or competing risks.
    """
    name = series.name
    known = series.drop_nans() if series.dtype.is_float() else series
    codes = list(map(_as_typed, known.drop_nulls().unique().sort()))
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


def doubt_event_flag(column: Column, name: str, way_out: str | None = None) -> str | None:
    """Return a warning if a column that is taken to mark events is named for censoring.

    `name` is what messages call the column, and `way_out` is how to read it the other way round.
    """
    if not (is_plain_column(column) and says_censored(name)):
        return None
    way_out = either(way_out or f"pl.col({name!r}) == 0", f"{name}=0")
    confirmed = either(f"pl.col({name!r}) == 1", f"{name}=1")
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
