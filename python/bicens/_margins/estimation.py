"""From a request to a fit: the steps that `icreg` and `copula` share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, TypeVar

import polars as pl

from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._frames.identifiers import named_identifiers
from bicens._frames.numbering import THE_DATA
from bicens._frames.tables import Frame, collect, column_names
from bicens._inference.design_errors import Errors
from bicens._inference.restrictions import AffineSubspace, RestrictionsLike, parse_restrictions
from bicens._inference.sandwich import VcovKind
from bicens._likelihood.few_events import Finding
from bicens._margins.findings import findings
from bicens._margins.fitted import FittedMargins, with_errors
from bicens._margins.fitted_model import FittedModel
from bicens._margins.mle import MarginEstimate
from bicens._margins.model import Link
from bicens._margins.reading import MarginRequest, Reading
from bicens._margins.report import Settings
from bicens._margins.sample import MarginSample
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
LINES: dict[str, Link] = {"weibull": "ph", "loglogistic": "po", "lognormal": "probit"}
SMOOTH_BASELINES = ("spline", "linear", *LINES)
_MOST_DF = 50


@dataclass(frozen=True)
class MarginChoices:
    baseline: str
    """One of spline, linear, nonparametric and cox."""
    link: Link
    df: int | None
    constraints: RestrictionsLike | None
    vcov: VcovKind
    max_iter: int

    @classmethod
    def checked(
        cls,
        baseline: str,
        link: Link,
        df: int | None,
        constraints: RestrictionsLike | None,
        vcov: VcovKind,
        max_iter: int,
    ) -> "MarginChoices":
        check_choice("link", link, LINKS)
        check_count("max_iter", max_iter)
        if baseline in LINES:
            if link not in ("ph", LINES[baseline]):
                raise DataError(
                    f"{option('baseline', baseline)} has its own link, {LINES[baseline]!r}. Leave "
                    f"out {option('link')}, or use {option('baseline', 'linear')}."
                )
            baseline, link = "linear", LINES[baseline]
        if baseline == "cox" and link != "ph":
            raise DataError(
                f"{option('baseline', 'cox')} has its own link, 'ph'. Leave out {option('link')}, "
                f"or use {option('baseline', 'nonparametric')}."
            )
        if df is not None:
            check_count("df", df)
            if baseline != "spline":
                raise DataError(f"{option('df')} goes only with {option('baseline', 'spline')}.")
            if df > _MOST_DF:
                raise DataError(f"{option('df')} can be at most {_MOST_DF}, not {df:,}.")
        return cls(baseline, link, df, constraints, vcov, max_iter)

    def subspace(self, reading: Reading) -> AffineSubspace:
        whole = AffineSubspace.whole(len(reading.terms))
        if self.constraints is None:
            return whole
        parsed = parse_restrictions(self.constraints, reading.terms)
        return whole.under(parsed, reading.to_user_units)


def fit_table(
    estimate: Callable[[MarginRequest, pl.DataFrame], AnyFit],
    frame: Frame,
    request: MarginRequest,
    by: By | None,
) -> AnyFit | GroupFits[AnyFit]:
    request = request.prepared({THE_DATA: frame}, in_groups=by is not None)
    needed = [*(it for time in request.times for it in columns_of(time)), *request.inputs.values()]
    if by is not None:
        return fit_groups(partial(estimate, request), {THE_DATA: frame}, by, needed)
    if isinstance(frame, pl.LazyFrame):
        # A scan checks its rows against the identifiers.
        available = column_names(frame)
        names = columns_read([*needed, *named_identifiers(available)], available)
        frame = collect(frame.select(pl.selectors.by_name(names)), streaming=True)
    return estimate(request, frame)


def finish(
    specification: MarginChoices,
    units: MarginSample,
    reading: Reading,
    estimate: MarginEstimate,
    cautions: list[str],
    own_findings: Callable[[FittedMargins], list[Finding]] = lambda _: [],
) -> dict[str, Any]:
    """Find the errors of a full likelihood's estimate, and return the fields of a MarginFit."""
    solved, errors = with_errors(units, reading, estimate, specification.vcov)
    return fit_fields(specification, solved, errors, cautions, own_findings(solved))


def fit_fields(
    specification: MarginChoices,
    solved: FittedModel,
    errors: Errors,
    cautions: list[str],
    own_findings: Sequence[Finding] = (),
) -> dict[str, Any]:
    """Give the fit's warnings, and return the fields of a MarginFit. `cautions` are being kept."""
    reading = solved.reading
    found = [*own_findings, *findings(solved, specification.max_iter)]
    for finding in found:
        if finding.warning is not None:
            warn(finding.text, finding.warning)
    given = specification.constraints
    constraints = "" if given is None else parse_restrictions(given, reading.terms).text
    estimates, covariance = solved.coefficients()
    return {
        "n_obs": reading.n_obs,
        "converged": not any(finding.warning is ConvergenceWarning for finding in found),
        "vcov": covariance,
        "loglik": solved.estimate.loglik,
        "_terms": reading.terms,
        "_estimates": estimates,
        "_degrees": errors.degrees,
        "_design": errors.design,
        "_cautions": (*cautions, *(it.text for it in found if it.warning is not None)),
        "_notes": tuple(it.text for it in found if it.warning is None),
        "_solved": solved,
        "_settings": Settings(specification.baseline, errors.text, constraints),
    }
