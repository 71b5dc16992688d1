"""This module parses brackets, which are ranges written in one cell: 15-24, (2, 5], 6+ or <0.5.

A *limit* is the number, date or duration at one end of the range. An end is *open* if it has no
limit, as the right end of 6+ has none.
"""

import re
from typing import NamedTuple

from bicens._frames.characters import plain_cell
from bicens._frames.dates import is_date

_NUMBER = r"[+-]?(?:(?:\d+(?:[.,']\d+| \d{3})*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
_UNIT = r"[$€£¥%]|(?<=[\d +])(?:years?|yrs?|y|months?|weeks?|days?|hours?|minutes?)\b(?: old)?"
_BETWEEN = r" ?(?:-|--|—|~|\.\.|to) ?"
# The groups are the left limit, any "<" or "under" that excludes the right limit, and that limit.
_RANGES = (rf"({_NUMBER}){_BETWEEN}(< ?|under )?({_NUMBER})", r"(.+) (?:-|to) ()(.+)")
# Each pattern comes with the side of its one limit, and whether that limit belongs to the range.
_ONE_SIDED = (
    (
        r"(?:<=|≤|≦|up to|at most) ?(.+)|(.+) (?:or|and) (?:less|fewer|under|below|younger)",
        "right",
        True,
    ),
    (r"(?:<|under|below|less than|before) ?(.+)", "right", False),
    (r"(?:>=|≥|≧|at least) ?(.+)|(.+) (?:or|and|&) (?:more|over|above|older|up)", "left", True),
    (r"(?:>|over|above|more than|after) ?(.+)", "left", False),
    (r"(.+?) ?(?:\+|plus)", "left", None),
)
# Between parentheses or square brackets, these stand for an open end.
_ABSENT_ENDS = ("", "na", ".")
# A longer cell is prose, on which the patterns could be slow.
_LONGEST_CELL = 100


class Bracket(NamedTuple):
    """A Bracket holds a range's limits as text, with None for an open end.

    Equal limits are a single value.
    """

    left: str | None
    right: str | None
    includes_left: bool | None = None
    """Whether the left limit belongs to the range, or None if the cell does not say."""
    includes_right: bool | None = None
    """Whether the right limit belongs to the range, or None if the cell does not say."""
    unit: str | None = None
    """The unit that is written with the numbers, such as "year" or "$"."""


def split_bracket(cell: str) -> Bracket | None:
    """Split a cell such as "15-24 years" into its limits and its unit.

    A lone number or date gives equal limits. The result is None for any other cell, and for one
    that names two different units.
    """
    if len(cell) > _LONGEST_CELL:
        return None
    cell = plain_cell(cell).lower().strip()
    units = {unit.removesuffix(" old").rstrip("s") for unit in re.findall(_UNIT, cell)}
    units = {"year" if unit in ("y", "yr") else unit for unit in units}
    without_units = " ".join(re.sub(_UNIT, "", cell).split())
    bracket = _split_limits(without_units)
    if bracket is None or len(units) > 1:
        return None
    return bracket._replace(unit=units.pop() if units else None)


def is_range(cell: str) -> bool:
    """Say whether a cell is a bracket that holds more than one value, as 15-24 and 6+ do."""
    bracket = split_bracket(cell)
    return bracket is not None and bracket.left != bracket.right


def _split_limits(cell: str) -> Bracket | None:
    """Split a cell in lower case and without units into its limits, or return None."""
    if _is_limit(cell):
        return Bracket(cell, cell, includes_left=True, includes_right=True)
    # In French and German, a square bracket that faces away is a round one.
    if match := re.fullmatch(r"([(\[\]])(.+)([)\[\]])", cell):
        return _split_enclosed(*match.groups())
    # A cell such as 2000-13 is a run of years, or a month gone wrong.
    if re.fullmatch(r"\d{4}-\d\d", cell):
        return None
    for pattern in _RANGES:
        match = re.fullmatch(pattern, cell)
        if match is None:
            continue
        left, excluding_word, right = match.groups()
        if _is_limit(left) and _is_limit(right):
            if excluding_word:
                return Bracket(left, right, includes_left=True, includes_right=False)
            return Bracket(left, right)
    for pattern, side, is_included in _ONE_SIDED:
        match = re.fullmatch(pattern, cell)
        if match is None:
            continue
        # The limit is in the group of whichever alternative matched.
        limit = match[match.lastindex or 1]
        if _is_limit(limit):
            if side == "left":
                return Bracket(limit, None, includes_left=is_included)
            return Bracket(None, limit, includes_right=is_included)
    return None


def _split_enclosed(opening: str, inside: str, closing: str) -> Bracket | None:
    """Split an interval in mathematical notation, such as (2, 5] or [1,5; 2,5[, or return None.

    The separators are tried in an order that leaves decimal commas and minus signs in the limits.
    """
    for separator in (";", ", ", ",", " - ", "-"):
        ends = [end.strip() for end in inside.split(separator)]
        if len(ends) == 2 and all(end in _ABSENT_ENDS or _is_limit(end) for end in ends):
            left, right = (None if end in _ABSENT_ENDS else end for end in ends)
            return Bracket(left, right, includes_left=opening == "[", includes_right=closing == "]")
    return None


def _is_limit(text: str) -> bool:
    """Say whether text is a number, which may be infinite, or else a date or a duration."""
    return bool(re.fullmatch(_NUMBER, text)) or is_date(text)
