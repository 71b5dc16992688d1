"""This module puts off a result that needs the rows until the user first asks for it."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from bicens._errors import DataError
from bicens._results.regression import fitting

Result = TypeVar("Result")


class Deferred(Generic[Result]):
    """A Deferred computes a result on first use, and then keeps the result in place of the rows.

    A pickle never holds the rows. Pickling computes the result first if the rows are in memory, but
    does not start a scan of a LazyFrame unasked.
    """

    def __init__(self, name: str, compute: Callable[[], Result] | None, *, scans: bool) -> None:
        """Defer `compute`, the work of the method `name`. `scans` says if it reads a LazyFrame."""
        self._compute: Callable[[], Result] | None = compute
        self._scans = scans
        self._result: Result | None = None
        self._failure = (
            f"This fit was made from a LazyFrame and has been stored, so {name} has no rows to "
            "read. Call it once before storing it, and the result is kept."
        )

    @fitting
    def get(self) -> Result:
        """Return the result, computing it if need be, or raise an error that says why not."""
        compute = self._compute
        if compute is not None:
            self._result = compute()
            self._compute = None
        if self._result is None:
            raise DataError(self._failure)
        return self._result

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle: the result, or else the reason why there is none."""
        failure = self._failure
        if not self._scans:
            try:
                self.get()
            except Exception as error:  # A moment function is the user's code, and may raise any.
                failure = str(error)
        return vars(self) | {"_compute": None, "_failure": failure}
