"""This module checks the options that `icreg` and `copula` share, and fits a table or groups."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias, TypeVar

import polars as pl

from bicens._errors import DataError, warn
from bicens._frames.identifiers import find_identifiers, named_identifiers
from bicens._frames.numbering import THE_DATA
from bicens._frames.tables import Frame, collect, column_names
from bicens._inference.restrictions import RestrictionsLike
from bicens._inference.sandwich import VcovKind
from bicens._margins.kernel import Link
from bicens._margins.units import MarginRequest
from bicens._results.groups import GroupFits
from bicens._results.regression import RegressionFit
from bicens._results.regression_groups import fit_groups
from bicens._runtime.options import check_choice, check_count, option
from bicens._sample.keys import By
from bicens._sample.partition import columns_read
from bicens._times.intervals import columns_of

AnyFit = TypeVar("AnyFit", bound=RegressionFit)
SmoothBaseline: TypeAlias = Literal["spline", "linear", "weibull", "loglogistic", "lognormal"]

LINKS: tuple[Link, ...] = ("ph", "po", "probit")
# Each of these distributions is a line in log time under its own link.
LINES: dict[str, Link] = {"weibull": "ph", "loglogistic": "po", "lognormal": "probit"}
SMOOTH_BASELINES = ("spline", "linear", *LINES)
# A spline has at most this many parameters. For more freedom there is the nonparametric baseline.
_MOST_DF = 50


@dataclass(frozen=True)
class MarginOptions:
    """MarginOptions holds the user's choices of model and of errors, once they are checked."""

    baseline: str
    """The form of the baselines: "spline", "linear", "nonparametric" or "cox"."""
    link: Link
    """The transformation of survival that is linear in the covariates."""
    df: int | None
    """The number of a spline's parameters beside its level, or None to let the data choose."""
    constraints: RestrictionsLike | None
    """The linear equations that the coefficients must satisfy."""
    vcov: VcovKind
    """The estimator of the coefficients' covariance."""
    max_iter: int
    """The largest number of Newton steps."""

    @classmethod
    def checked(
        cls,
        baseline: str,
        link: Link | None,
        df: int | None,
        constraints: RestrictionsLike | None,
        vcov: VcovKind,
        max_iter: int,
    ) -> "MarginOptions":
        """Return the options, and refuse any that do not go together."""
        link = _link_of(baseline, link)
        check_count("max_iter", max_iter)
        if df is not None:
            check_count("df", df)
            if baseline != "spline":
                raise DataError(f"{option('df')} goes only with {option('baseline', 'spline')}.")
            if df > _MOST_DF:
                raise DataError(f"{option('df')} can be at most {_MOST_DF}, not {df:,}.")
        form = "linear" if baseline in LINES else baseline
        return cls(form, link, df, constraints, vcov, max_iter)


def _link_of(baseline: str, asked: Link | None) -> Link:
    """Return the link that was asked for, unless the baseline has its own. The default is "ph"."""
    implied = LINES.get(baseline, "ph" if baseline == "cox" else None)
    if asked is None:
        return implied or "ph"
    check_choice("link", asked, LINKS)
    if implied in (None, asked):
        return asked
    assert implied is not None
    any_link = "nonparametric" if baseline == "cox" else "linear"
    conflict = f"{option('baseline', baseline)} has its own link, {implied!r}"
    remedy = f"Leave out {option('link')}, or use {option('baseline', any_link)}."
    if asked != "ph":
        raise DataError(f"{conflict}. {remedy}")
    # Released programs may spell out the default link beside such a baseline, so they still run.
    warn(f"{conflict}, which takes the place of {option('link', asked)}. {remedy}")
    return implied


def fit_table(
    estimate: Callable[[MarginRequest, pl.DataFrame], AnyFit],
    frame: Frame,
    request: MarginRequest,
    by: By | None,
) -> AnyFit | GroupFits[AnyFit]:
    """Read the columns that the request needs, and fit the whole table or each of its groups."""
    request = request.prepared({THE_DATA: frame}, by=by)
    of_times = [column for time in request.times for column in columns_of(time)]
    # The fit keeps the table's ids for scans, so those are read too. They come first, since an id
    # without a telling name is recognised only among a table's first columns.
    if isinstance(frame, pl.LazyFrame):
        identifiers = named_identifiers(column_names(frame))
    else:
        identifiers = [] if by is None else find_identifiers(frame, request.columns)
    # Python objects cannot be ids, and could not be sent to a worker with their group.
    identifiers = [name for name in identifiers if frame.collect_schema()[name] != pl.Object]
    needed = [*identifiers, *of_times, *request.inputs.values()]
    if by is not None:
        return fit_groups(partial(estimate, request), {THE_DATA: frame}, by, needed)
    if isinstance(frame, pl.LazyFrame):
        names = columns_read(needed, column_names(frame))
        frame = collect(frame.select(pl.selectors.by_name(names)), streaming=True)
    return estimate(request, frame)
