"""What the functions on the nonparametric MLE read."""

from collections.abc import Sequence

from bicens._errors import DataError
from bicens._frames.tables import Column
from bicens._sample.reading import Request
from bicens._sample.weights import WeightChoice
from bicens._times.intervals import axis_names
from bicens._times.kinds import TimeLike, as_time


def request_for(
    times: Sequence[TimeLike], weights: Column | None = None, weight_type: WeightChoice = None
) -> Request:
    described = tuple(map(as_time, times))
    if len(axis_names(described)) > 1 and any(time.entry is not None for time in described):
        raise DataError(
            "entry= works with one time only. Fit each time alone, with its entry: ignoring "
            "the entries would overstate survival."
        )
    return Request(times=described, weights=weights, weight_type=weight_type)
