"""The options that say where a sample is censored or truncated."""

import argparse
import math
from collections.abc import Sequence

from bicens._errors import DataError

_Limit = float | str | None
_FATES = {"censored": "recorded as LIMIT", "truncated": "absent"}


def add_limit_options(parser: argparse.ArgumentParser, sample: str, *kinds: str) -> None:
    limits = parser.add_argument_group(
        f"what the {sample} hides",
        "LIMIT is a number or a column. Repeat an option for each column.",
    )
    for kind in kinds:
        for side in ("above", "below"):
            limits.add_argument(
                f"--{kind}-{side}",
                action="append",
                default=[],
                type=assignment,
                metavar="COLUMN=LIMIT",
                help=f"rows {side} LIMIT are {_FATES[kind]}",
            )
    limits.add_argument(
        "--censored-flag",
        action="append",
        default=[],
        metavar="[COLUMN=]FLAG",
        help=f"rows of the {sample} in which FLAG is 1, true or yes are censored, whatever they "
        "record",
    )


def assignment(text: str) -> tuple[str, float | str]:
    column, _, value = (part.strip() for part in text.rpartition("="))
    if not column or not value:
        raise argparse.ArgumentTypeError(f"expected a column, '=' and a value, not {text!r}")
    try:
        number = float(value)
    except ValueError:
        return column, value
    return column, value if math.isnan(number) else number


def box(
    below: Sequence[tuple[str, float | str]], above: Sequence[tuple[str, float | str]]
) -> dict[str, tuple[_Limit, _Limit]]:
    lower, upper = dict(below), dict(above)
    if len(lower) < len(below) or len(upper) < len(above):
        raise DataError("A column has two limits on the same side. Give one.")
    return {column: (lower.get(column), upper.get(column)) for column in lower | upper}


def flags(typed: Sequence[str]) -> str | dict[str, str] | None:
    if len(typed) == 1 and "=" not in typed[0]:
        return typed[0]
    pairs = [[part.strip() for part in text.rpartition("=")] for text in typed]
    flags = {column: flag for column, _, flag in pairs if column and flag}
    if len(flags) < len(typed):
        raise DataError("Give --censored-flag once for each column, as COLUMN=FLAG.")
    return flags or None
