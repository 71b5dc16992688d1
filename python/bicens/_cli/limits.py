"""These options say where a sample is censored or truncated, for `gmm` and `tobit`."""

import argparse
import math
from collections.abc import Sequence

from bicens._errors import DataError

_Limit = float | str | None
# The help says what becomes of a row beyond each kind of limit.
_BEYOND_THE_LIMIT = {"censored": "recorded as LIMIT", "truncated": "absent"}


def add_limit_options(parser: argparse.ArgumentParser, sample: str, *kinds: str) -> None:
    """Add options such as --censored-above for each of the `kinds` of limit, and --censored-flag.

    `sample` is what the help calls the data that the limits apply to.
    """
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
                type=parse_assignment,
                metavar="COLUMN=LIMIT",
                help=f"rows {side} LIMIT are {_BEYOND_THE_LIMIT[kind]}",
            )
    limits.add_argument(
        "--censored-flag",
        action="append",
        default=[],
        metavar="[COLUMN=]FLAG",
        help=f"rows of the {sample} in which FLAG is 1, true or yes are censored, whatever they "
        "record",
    )


def parse_assignment(text: str) -> tuple[str, float | str]:
    """Split `COLUMN=VALUE` into the column and the value, which is a number or a column's name."""
    column, _, value = (part.strip() for part in text.rpartition("="))
    if not column or not value:
        raise argparse.ArgumentTypeError(f"expected a column, '=' and a value, not {text!r}")
    try:
        number = float(value)
    except ValueError:
        return column, value
    return column, value if math.isnan(number) else number


def limits_by_column(
    below: Sequence[tuple[str, float | str]], above: Sequence[tuple[str, float | str]]
) -> dict[str, tuple[_Limit, _Limit]]:
    """Return each column's lower and upper limits, with None for a side that has no limit."""
    lower = dict(below)
    upper = dict(above)
    if len(lower) < len(below) or len(upper) < len(above):
        raise DataError("A column has two limits on the same side. Give one.")
    return {column: (lower.get(column), upper.get(column)) for column in lower | upper}


def censoring_flags(arguments: Sequence[str]) -> str | dict[str, str] | None:
    """Return the keyword `censored_flag`: one flag, a flag for each censored column, or None."""
    if len(arguments) == 1 and "=" not in arguments[0]:
        return arguments[0]
    flags = {}
    for argument in arguments:
        column, _, flag = (part.strip() for part in argument.rpartition("="))
        if not column or not flag or column in flags:
            raise DataError("Give --censored-flag once for each column, as COLUMN=FLAG.")
        flags[column] = flag
    return flags or None
