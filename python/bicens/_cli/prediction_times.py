"""These options of `bicens predict` say at which times to predict, and what is already known."""

import argparse
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import polars as pl

from bicens._cli.columns import column_list
from bicens._cli.repeats import JoinWithCommas
from bicens._cli.time_options import parse_value
from bicens._errors import DataError
from bicens._frames.tables import find_column

_MEMBERS = ("first", "second")
# These quantities run up to a horizon, and are not taken at a time.
_WITH_HORIZON = ("mean", "together")


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add --at, --first, --second, --upto and --given."""
    group = parser.add_argument_group(
        "times",
        "Give times for all rows, or name a column with a time for each. "
        "With --of quantile, give shares in their place (default: 0.5).",
    )
    group.add_argument(
        "--at", action=JoinWithCommas, metavar="T,T,...", help="the times, for a fit of icreg"
    )
    group.add_argument(
        "--first",
        action=JoinWithCommas,
        metavar="T,T,...",
        help="the times of a pair's first member",
    )
    group.add_argument(
        "--second",
        action=JoinWithCommas,
        metavar="T,T,...",
        help="those of the second; with both, survival is joint",
    )
    group.add_argument("--upto", metavar="T", help="the horizon of --of mean or --of together")
    group.add_argument(
        "--given",
        action="append",
        metavar="[MEMBER=]LEFT,RIGHT",
        help="what is known: '5,' has lasted beyond 5, ',5' ended by 5, and '5,5' ended at 5; for "
        "a pair, put first= or second= before it, and repeat it for each",
    )


def time_keywords(
    options: argparse.Namespace, accepted: Collection[str], columns: Sequence[str]
) -> dict[str, Any]:
    """Return the keywords of `predict` that hold times.

    `accepted` are the keywords that the fit takes, and `columns` are the names in the file.
    """
    is_pair = "first" in accepted
    if is_pair or "at" in accepted:
        _check_times_asked(options, is_pair)
    keywords: dict[str, Any] = {}
    for name in ("at", *_MEMBERS, "upto"):
        text = getattr(options, name)
        if text is None:
            continue
        times = column_list(text)
        if not times or not all(times):
            raise DataError(f"--{name} takes times with commas between them, not {text!r}.")
        keywords[name] = _time_or_column(times[0], options, columns) if len(times) == 1 else times
    if options.given:
        limits = _given_limits(options, is_pair, columns)
        keywords["given"] = limits if is_pair else limits[""]
    if options.of == "quantile":
        _check_quantiles(keywords, is_pair)
    return keywords


def _check_times_asked(options: argparse.Namespace, is_pair: bool) -> None:
    """Refuse times that are missing or needless for the quantity that is asked for."""
    of = options.of or "survival"
    flags = [f"--{name}" for name in ("at", *_MEMBERS) if getattr(options, name) is not None]
    if options.upto is not None and of not in _WITH_HORIZON:
        raise DataError(f"--upto goes with --of mean or --of together, and not with --of {of}.")
    if of == "together" and (flags or options.given):
        raise DataError("--of together takes --upto, and not --first, --second or --given.")
    if of in ("survival", "hazard") and not flags:
        example = "--first 1,2,5, --second 1,2,5 or both" if is_pair else "--at 1,2,5"
        raise DataError(f"Give the times to predict at, as in {example}.")
    if of == "mean" and flags and options.upto is not None:
        raise DataError(f"With --of mean, {flags[0]} is the horizon already. Leave out --upto.")
    if of in ("hazard", "quantile", "mean") and len(flags) > 1:
        raise DataError(
            f"A {of} is one member's. Give --first or --second, and the other's fate in --given."
        )


def _check_quantiles(keywords: Mapping[str, Any], is_pair: bool) -> None:
    """Refuse a quantile at a share that is impossible, or of a time that is known to have ended."""
    name = "at"
    if is_pair:
        name = "second" if "second" in keywords else "first"
    shares = keywords.get(name, 0.5)
    # A single piece of text is the name of a column, whose shares the fit checks.
    if not isinstance(shares, str):
        numbers = pl.Series(shares if isinstance(shares, list) else [str(shares)])
        if not numbers.cast(pl.Float64, strict=False).fill_null(0).is_between(0, 1, "none").all():
            raise DataError(
                f"With --of quantile, --{name} takes shares between 0 and 1, such as 0.5 for the "
                "median."
            )
    given = keywords.get("given")
    limits = given.get(name) if is_pair and given else given
    right = limits[1] if limits else None
    if right not in (None, math.inf) and not isinstance(right, str):
        raise DataError(
            "A quantile can be given that its own time exceeds a limit, but not that it has ended. "
            "Leave out the right limit in --given."
        )


def _given_limits(
    options: argparse.Namespace, is_pair: bool, columns: Sequence[str]
) -> dict[str, tuple[Any, ...]]:
    """Return the left and right limit of each member in --given. A single time's key is empty."""
    members = _MEMBERS if is_pair else ("",)
    limits: dict[str, tuple[Any, ...]] = {}
    for argument in options.given:
        member, _, text = argument.rpartition("=")
        ends = column_list(text)
        if member not in members or member in limits or len(ends) != 2:
            form = (
                "once for each member, as in --given second=5," if is_pair else "as in --given 5,"
            )
            raise DataError(
                f"Give a left and a right limit {form} for a time known to exceed 5. "
                f"An empty limit is an open end. {argument!r} is repeated, or is not of that form."
            )
        left, right = (_time_or_column(end, options, columns) if end else None for end in ends)
        if isinstance(left, int | float) and isinstance(right, int | float) and left > right:
            raise DataError(f"--given {argument} has its limits reversed. Put the earlier first.")
        limits[member] = (left, right)
    return limits


def _time_or_column(text: str, options: argparse.Namespace, columns: Sequence[str]) -> Any:
    """Return the number, date or duration that the text spells, or else the column it names."""
    value = parse_value(text, options)
    return find_column(text, columns) if isinstance(value, str) else value
