"""This module says what `npmle` and its related functions read from a table."""

from collections.abc import Sequence
from typing import Any

from bicens._errors import DataError
from bicens._sample.reading import Request
from bicens._times.intervals import axis_names
from bicens._times.kinds import TimeLike, as_time


def request_for(times: Sequence[TimeLike], **design: Any) -> Request:
    """Return the Request that names the columns of these times and of the sampling design.

    Delayed entry is refused unless there is only one time.
    """
    described = tuple(map(as_time, times))
    if len(axis_names(described)) > 1 and any(time.entry is not None for time in described):
        raise DataError(
            "entry= works with one time only. Fit each time alone, with its entry: ignoring "
            "the entries would overstate survival."
        )
    return Request(times=described, is_model_free=True, **design)
