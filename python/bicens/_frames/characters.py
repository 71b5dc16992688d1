"""This module replaces Unicode's many digits, signs and spaces by those of ASCII."""

import unicodedata
from functools import cache

import polars as pl

# Unicode's compatibility forms are not used, since they would make 102 of 10² and 11⁄2 of 1½.
_SIGNS = {"−": "-", "–": "-", "‐": "-", "‑": "-", "∞": "inf", "’": "'", "٫": ".", "〜": "~"}
# These have no width. They include marks of the direction of writing, and the byte-order mark.
_INVISIBLE = "\u200b\u200e\u200f\u202a\u202b\u202c\u2060\ufeff"
# East Asian keyboards type a wide form of each ASCII character, at a fixed distance in Unicode.
_FULL_WIDTH = {chr(code + 0xFEE0): chr(code) for code in range(ord("!"), ord("~") + 1)}


def is_ascii(text: pl.Series) -> bool:
    """Say whether a column of text holds only ASCII characters."""
    return (text.str.len_bytes() == text.str.len_chars()).all()


def plain_cell(cell: str) -> str:
    """Respell a cell with ASCII digits, signs and spaces, so that "−１２" becomes "-12".

    A cell that is already ASCII is returned as it is. Any other also has its spaces trimmed.
    """
    return cell if cell.isascii() else " ".join(cell.translate(_translation_table()).split())


def plain_cells(text: pl.Series) -> pl.Series:
    """Respell a column of text as `plain_cell` does a cell, unless the whole column is ASCII."""
    if is_ascii(text):
        return text
    return text.str.replace_many(_replacements()).str.replace_all(r"\s+", " ").str.strip_chars()


@cache
def _replacements() -> dict[str, str]:
    """Return the ASCII text for each character that is replaced, with the digits of all scripts."""
    characters = map(chr, range(128, 0x10000))
    digits = {digit: str(unicodedata.decimal(digit)) for digit in characters if digit.isdecimal()}
    return digits | _FULL_WIDTH | _SIGNS | dict.fromkeys(_INVISIBLE, "")


@cache
def _translation_table() -> dict[int, str]:
    """Return the replacements in the form that `str.translate` takes."""
    return str.maketrans(_replacements())
