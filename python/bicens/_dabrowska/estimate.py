"""This module holds the public function `dabrowska`."""

from dataclasses import replace
from typing import overload

from bicens._curves.axes import with_titles
from bicens._dabrowska.fit import DabrowskaFit
from bicens._dabrowska.reading import RightCensoredPairs, surface_of
from bicens._frames.tables import Column, Data, as_frame
from bicens._results.group_fitting import fit_by_group
from bicens._results.groups import GroupFits
from bicens._sample.keys import By
from bicens._sample.observations import Observations, read_groups, read_observations
from bicens._sample.replicates import Replicates, ReplicateScale
from bicens._sample.roster import Clustering
from bicens._sample.weights import WeightChoice
from bicens._times.kinds import TimeLike, as_time


@overload
def dabrowska(
    data: Data,
    first: TimeLike,
    second: TimeLike,
    *,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    by: None = None,
) -> DabrowskaFit: ...
@overload
def dabrowska(
    data: Data,
    first: TimeLike,
    second: TimeLike,
    *,
    weights: Column | None = ...,
    weight_type: WeightChoice = ...,
    cluster: Clustering | None = ...,
    strata: Column | None = ...,
    replicates: Replicates | None = ...,
    replicate_scale: ReplicateScale | None = ...,
    by: By,
) -> GroupFits[DabrowskaFit]: ...
def dabrowska(
    data: Data,
    first: TimeLike,
    second: TimeLike,
    *,
    weights: Column | None = None,
    weight_type: WeightChoice = None,
    cluster: Clustering | None = None,
    strata: Column | None = None,
    replicates: Replicates | None = None,
    replicate_scale: ReplicateScale | None = None,
    by: By | None = None,
) -> DabrowskaFit | GroupFits[DabrowskaFit]:
    """Estimate the joint survival of two right-censored times, without a model.

    This is Dabrowska's (1988) product-limit estimate. It is consistent for continuous times, where
    `npmle` is not. It assumes that censoring is independent of both times.

    Args:
        data: The table, with a row per pair. A LazyFrame is streamed.
        first: A time that is exact or right-censored in every row, such as
            `RightCensored("t", "event")`. A missing time counts as censored at the start.
        second: The other time.
        weights: The column of row weights.
        weight_type: "frequency" (the same as repeating rows, and the default) or "sampling"
            (survey weights).
        cluster: The column that marks groups of rows that are not independent, or `TwoWay`.
        strata: The column of a survey's strata.
        replicates: The columns of replicate weights: a list, a selector or a "^pattern$".
        replicate_scale: The factor of each replicate's squared deviation, or one for each.
        by: The column or columns whose groups are fitted separately.

    Example:
        >>> eyes = {"s": [2, 3, 5, 6], "a": [1, 0, 1, 0], "t": [1, 4, 3, 6], "b": [1, 1, 1, 0]}
        >>> fit = bc.dabrowska(eyes, bc.RightCensored("s", "a"), bc.RightCensored("t", "b"))
        >>> round(fit.survival(2, 3), 3)
        0.5
    """
    request = RightCensoredPairs(
        times=(as_time(first), as_time(second)),
        is_model_free=True,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        strata=strata,
        replicates=replicates,
        replicate_scale=replicate_scale,
    )

    def fit(observations: Observations) -> DabrowskaFit:
        """Fit the whole sample, or one group."""
        surface = surface_of(observations, request.weight_type or "frequency")
        return DabrowskaFit._of(replace(surface, axes=with_titles(surface.axes, request.times)))

    if by is None:
        return fit(read_observations(as_frame(data), request))
    return fit_by_group(read_groups(as_frame(data), request, by), fit)
