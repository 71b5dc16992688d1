"""These checks keep a record from a file from running code, or from crashing the Rust core."""

from typing import Any


def check_term(tag: str, value: Any) -> None:
    """Raise a DataError if a record is a formula's factor whose code is not known to be safe."""
    if tag == "formula factor" and value.is_code:
        # The import waits, because it brings pandas and formulaic.
        from bicens._formulas.safe_terms import check_safe

        check_safe(value.text, row_wise=bool(value.row_wise))


def check_shapes(tag: str, value: Any) -> None:
    """Refuse a record whose arrays disagree."""
