"""A result that needs the rows, computed when it is first asked for."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from bicens._errors import DataError
from bicens._results.regression import fitting

Result = TypeVar("Result")


class Deferred(Generic[Result]):
    """A pickle holds the result and never the rows.

    Pickling computes it if the rows are in memory. It does not start a scan unasked.
    """

    def __init__(self, name: str, compute: Callable[[], Result] | None, *, scans: bool) -> None:
        self._compute: Callable[[], Result] | None = compute
        self._scans = scans
        self._result: Result | None = None
        self._failure = (
            f"This fit was made from a LazyFrame and has been pickled, so {name} has no rows to "
            "read. Call it once before pickling, and the result is kept."
        )

    @fitting
    def get(self) -> Result:
        if (compute := self._compute) is not None:
            self._result = compute()
            self._compute = None
        if self._result is None:
            raise DataError(self._failure)
        return self._result

    def __getstate__(self) -> dict[str, Any]:
        failure = self._failure
        if not self._scans:
            try:
                self.get()
            except Exception as error:  # a moment function is the user's code
                failure = str(error)
        return vars(self) | {"_compute": None, "_failure": failure}
