"""The options that `icreg` and `copula` share, and the way from their table to its fits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias, TypeVar

import polars as pl

from bicens._errors import DataError, warn
from bicens._frames.identifiers import named_identifiers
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
_MOST_DF = 50


@dataclass(frozen=True)
class MarginOptions:
    """MarginOptions holds the user's choices of model and of errors, once they are checked."""

    baseline: str
    """The form of the baselines: "spline", "linear", "nonparametric" or "cox"."""
    link: Link
    df: int | None
    constraints: RestrictionsLike | None
    vcov: VcovKind
    max_iter: int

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
    own = LINES.get(baseline, "ph" if baseline == "cox" else None)
    if asked is None:
        return own or "ph"
    check_choice("link", asked, LINKS)
    if own in (None, asked):
        return asked
    assert own is not None
    any_link = "nonparametric" if baseline == "cox" else "linear"
    conflict = f"{option('baseline', baseline)} has its own link, {own!r}"
    remedy = f"Leave out {option('link')}, or use {option('baseline', any_link)}."
    if asked != "ph":
        raise DataError(f"{conflict}. {remedy}")
    # Released programs may spell out the default link beside such a baseline, so they still run.
    warn(f"{conflict}, which takes the place of {option('link', asked)}. {remedy}")
    return own


def fit_table(
    estimate: Callable[[MarginRequest, pl.DataFrame], AnyFit],
    frame: Frame,
    request: MarginRequest,
    by: By | None,
) -> AnyFit | GroupFits[AnyFit]:
    """Read the columns that the request needs, and fit the whole table or each of its groups."""
    request = request.prepared({THE_DATA: frame}, by=by)
    of_times = [column for time in request.times for column in columns_of(time)]
    needed = [*of_times, *request.inputs.values()]
    if by is not None:
        return fit_groups(partial(estimate, request), {THE_DATA: frame}, by, needed)
    if isinstance(frame, pl.LazyFrame):
        # A scan checks its rows against the identifiers, so those are read too.
        available = column_names(frame)
        names = columns_read([*needed, *named_identifiers(available)], available)
        frame = collect(frame.select(pl.selectors.by_name(names)), streaming=True)
    return estimate(request, frame)
