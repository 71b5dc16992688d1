"""This module holds what stands in the place of a fit's data after it was saved without them."""

from typing import Any, NoReturn

from bicens._errors import DataError
from bicens._runtime.options import either


class NoRows:
    """NoRows replaces the data of a fit that was saved with rows=False.

    It has only the attributes that its constructor was given. Asking for any other attribute, for
    its length or for an item raises a DataError. So a method that needs the rows fails with one
    clear error, wherever it first touches them.
    """

    def __init__(self, **facts: Any) -> None:
        vars(self).update(facts)

    def __getattr__(self, name: str) -> Any:
        # Python itself asks for special methods, as when it pickles, and expects this error.
        if name.startswith("__"):
            raise AttributeError(name)
        refuse_without_rows()

    def __len__(self) -> int:
        refuse_without_rows()

    def __getitem__(self, key: object) -> Any:
        refuse_without_rows()


def refuse_without_rows() -> NoReturn:
    """Raise the error for a result that needs the rows which a fit was saved without."""
    raise DataError(
        f"This needs the fit's rows, and it was saved with {either('rows=False', '--no-rows')}. "
        "Compute the result before saving, save the fit with its rows, or fit the model again."
    )
