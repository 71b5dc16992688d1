"""The many ways to type a digit, a sign or a space, as the one that ASCII has."""

import unicodedata
from functools import cache

import polars as pl

# Not Unicode's compatibility forms, which would make 102 of 10² and 11⁄2 of 1½.
_SIGNS = {"−": "-", "–": "-", "‐": "-", "‑": "-", "∞": "inf", "’": "'", "٫": ".", "〜": "~"}
_INVISIBLE = "\u200b\u200e\u200f\u202a\u202b\u202c\u2060\ufeff"
_FULL_WIDTH = {chr(code + 0xFEE0): chr(code) for code in range(ord("!"), ord("~") + 1)}


def is_ascii(text: pl.Series) -> bool:
    return (text.str.len_bytes() == text.str.len_chars()).all()


def plain_cell(cell: str) -> str:
    return cell if cell.isascii() else " ".join(cell.translate(_code_points()).split())


def plain_cells(text: pl.Series) -> pl.Series:
    if is_ascii(text):
        return text
    return text.str.replace_many(_replacements()).str.replace_all(r"\s+", " ").str.strip_chars()


@cache
def _replacements() -> dict[str, str]:
    common = map(chr, range(128, 0x10000))
    digits = {each: str(unicodedata.decimal(each)) for each in common if each.isdecimal()}
    return digits | _FULL_WIDTH | _SIGNS | dict.fromkeys(_INVISIBLE, "")


@cache
def _code_points() -> dict[int, str]:
    return str.maketrans(_replacements())
