"""Ranges written in one cell: 15-24, (2, 5], 6+, <0.5."""

import re
from typing import NamedTuple

from bicens._frames.characters import plain_cell
from bicens._frames.dates import is_date

_NUMBER = r"[+-]?(?:(?:\d+(?:[.,']\d+| \d{3})*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
_UNIT = r"[$€£¥%]|(?<=[\d +])(?:years?|yrs?|y|months?|weeks?|days?|hours?|minutes?)\b(?: old)?"
_BETWEEN = r" ?(?:-|--|—|~|\.\.|to) ?"
_RANGES = (rf"({_NUMBER}){_BETWEEN}(< ?|under )?({_NUMBER})", r"(.+) (?:-|to) ()(.+)")
# Each with whether its limit is the left one, and whether it belongs to the range.
_ONE_SIDED = {
    r"(?:<=|≤|≦|up to|at most) ?(.+)|(.+) (?:or|and) (?:less|fewer|under|below|younger)": (
        False,
        True,
    ),
    r"(?:<|under|below|less than|before) ?(.+)": (False, False),
    r"(?:>=|≥|≧|at least) ?(.+)|(.+) (?:or|and|&) (?:more|over|above|older|up)": (True, True),
    r"(?:>|over|above|more than|after) ?(.+)": (True, False),
    r"(.+?) ?(?:\+|plus)": (True, None),
}
_OPEN_ENDS = ("", "na", ".", "inf", "+inf", "-inf")


class Bracket(NamedTuple):
    """Limits as text, with None for an open end. Equal limits are one value."""

    left: str | None
    right: str | None
    has_left: bool | None = None
    """Whether the limit belongs to the range; None where the cell does not say."""
    has_right: bool | None = None
    unit: str | None = None


def split_bracket(cell: str) -> Bracket | None:
    """None unless the cell is a range, a number or a date."""
    if len(cell) > 100:
        return None
    cell = plain_cell(cell).lower().strip()
    units = {unit.removesuffix(" old").rstrip("s") for unit in re.findall(_UNIT, cell)}
    units = {"year" if unit in ("y", "yr") else unit for unit in units}
    bracket = _split(" ".join(re.sub(_UNIT, "", cell).split()))
    if bracket is None or len(units) > 1:
        return None
    return bracket._replace(unit=min(units, default=None))


def is_range(cell: str) -> bool:
    bracket = split_bracket(cell)
    return bracket is not None and bracket.left != bracket.right


def _split(cell: str) -> Bracket | None:
    if _is_limit(cell):
        return Bracket(cell, cell, True, True)
    # In French and German, a square bracket that faces away is a round one.
    if match := re.fullmatch(r"([(\[\]])(.+)([)\[\]])", cell):
        for mark in (";", ", ", ",", " - ", "-"):
            ends = [end.strip() for end in match[2].split(mark)]
            if len(ends) == 2 and all(end in _OPEN_ENDS or _is_limit(end) for end in ends):
                left, right = (None if end in _OPEN_ENDS[:3] else end for end in ends)
                return Bracket(left, right, match[1] == "[", match[3] == "]")
        return None
    if re.fullmatch(r"\d{4}-\d\d", cell):  # A run of years, or a month gone wrong.
        return None
    for pattern in _RANGES:
        if (match := re.fullmatch(pattern, cell)) and _is_limit(match[1]) and _is_limit(match[3]):
            stated = (True, False) if match[2] else (None, None)
            return Bracket(match[1], match[3], *stated)
    for pattern, (is_left, included) in _ONE_SIDED.items():
        if (match := re.fullmatch(pattern, cell)) and _is_limit(end := match[match.lastindex or 1]):
            return Bracket(end, None, included) if is_left else Bracket(None, end, None, included)
    return None


def _is_limit(text: str) -> bool:
    return bool(re.fullmatch(_NUMBER, text)) or is_date(text)
