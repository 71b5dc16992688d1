"""This module holds `LikelihoodFit`, the methods that all regressions on durations share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import polars as pl

from bicens._durations.adjusted import Averaged, Contrast, adjusted
from bicens._durations.concordance import concordance
from bicens._durations.duration_model import DurationModel
from bicens._durations.plots import time_names
from bicens._durations.residuals import ResidualKind, residuals
from bicens._durations.simulate import simulate
from bicens._errors import ConvergenceWarning, DataError, warn
from bicens._formulas.coding import Coding
from bicens._frames.tables import Data
from bicens._inference.hypothesis import HypothesisTest
from bicens._inference.restrictions import RestrictionsLike, parse_restrictions
from bicens._likelihood.errors import Errors
from bicens._likelihood.findings import Finding
from bicens._likelihood.ratio_tests import coefficient_test
from bicens._results.fit import as_count
from bicens._results.glance import information_criteria
from bicens._results.no_rows import NoRows
from bicens._results.regression import RegressionFit, fitting
from bicens._results.summary import Summary, summarise
from bicens._times.titles import only_lists_columns

GOODNESS_OF_FIT = "Goodness of fit"
# The tests of fit reject a little too readily, so a summary says that the data reject the model
# only at a p-value below this.
REJECTED = 0.001


@dataclass(frozen=True)
class Settings:
    """Settings says how a model was fitted, in the words that its reports use."""

    baseline: str
    errors: str
    constraints: str


class Description(NamedTuple):
    """The parts of a summary that differ from one estimator to another."""

    title: str
    facts: Mapping[str, object]
    """What was fitted, by the label of each line. A value of None has no line."""
    coefficients: str
    """What the coefficients are, such as "log hazard ratios"."""
    tables: Mapping[str, pl.DataFrame]
    notes: Sequence[str] = ()
    likelihood: str = "Log-likelihood"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LikelihoodFit(RegressionFit):
    """A LikelihoodFit is the result of `icreg`, `copula` or `gmoph`. It keeps its rows.

    Example:
        >>> isinstance(bc.icreg(eyes, ("left", "right")), bc.LikelihoodFit)
        True
    """

    loglik: float
    """The sum of weight × log probability, or of log density where a time is exact.

    With `baseline="cox"` on exact and right-censored times, it is the partial log-likelihood.
    """
    _fitted: DurationModel
    _settings: Settings
    _notes: tuple[str, ...]
    """The findings that the summary gives, but that were no cause for a warning."""
    _MOST_CHECKED: ClassVar[float] = np.inf
    """The most units on which the summary tests the model unasked."""

    @classmethod
    def _assemble(
        cls,
        fitted: DurationModel,
        errors: Errors,
        findings: Sequence[Finding],
        cautions: Sequence[str],
        *,
        baseline: str,
        constraints: RestrictionsLike | None,
        **own_fields: Any,
    ) -> Self:
        """Build the user's fit from the fitted model, and issue the warnings among the `findings`.

        A finding is a sentence about the fit. Those that are not warnings become the summary's
        notes.

        `cautions` are the warnings that were given while the model was fitted.
        """
        for finding in findings:
            if finding.warning is not None:
                warn(finding.text, finding.warning)
        warned = [finding.text for finding in findings if finding.warning is not None]
        constraint_text = ""
        if constraints is not None:
            constraint_text = parse_restrictions(constraints, fitted.terms).text
        estimates, covariance = fitted.coefficients()
        return cls(
            n_obs=fitted.reading.n_obs,
            converged=not any(finding.warning is ConvergenceWarning for finding in findings),
            vcov=covariance,
            loglik=fitted.loglik,
            _terms=fitted.terms,
            _estimates=estimates,
            _degrees=errors.degrees,
            _design=errors.design,
            _cautions=(*cautions, *warned),
            _notes=tuple(finding.text for finding in findings if finding.warning is None),
            _fitted=fitted,
            _settings=Settings(baseline, errors.description, constraint_text),
            **own_fields,
        )

    @abstractmethod
    def goodness_of_fit(self) -> HypothesisTest:
        """Test the model against the events in a few cells of time.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").goodness_of_fit().method
            'Chi-square test on cell residuals'
        """

    @abstractmethod
    def _describe(self, level: float) -> Description:
        """Return the title, facts, tables and notes that this estimator adds to the summary."""

    @abstractmethod
    def _advice_on_rejection(self) -> Sequence[str]:
        """Return the sentences that say what is at fault in a rejected model, and what to try."""

    def _tests_in_summary(self) -> dict[str, Callable[[], HypothesisTest]]:
        """Return the tests of the model that its summary runs, by the labels of their lines."""
        return {GOODNESS_OF_FIT: self.goodness_of_fit}

    def summary(self, level: float = 0.95) -> Summary:
        """Return the fit as text, or as HTML in a notebook, with tests of the model.

        `icreg` and `copula` run those tests on up to 20,000 rows or pairs.

        Example:
            >>> "Proportionality" in bc.icreg(eyes, ("left", "right"), "x + z").summary()
            True
        """
        description = self._describe(level)
        tables = {f"Coefficients ({description.coefficients})": self._summary_table(level)}
        tables |= description.tables
        facts = {
            **description.facts,
            "Constraints": self._settings.constraints or None,
            "Errors": self._settings.errors,
            description.likelihood: self.loglik,
            "AIC": self._criteria()["aic"],
            **{label: _describe_check(check) for label, check in self._checks.items()},
            "Converged": self.converged,
        }
        notes = [*self._verdict(), *self._cautions, *self._notes, *description.notes]
        reading = self._fitted.reading
        if reading.dropped:
            counts = ", ".join(f"{count:,} in {name!r}" for name, count in reading.dropped.items())
            notes.append(f"Rows left out for missing values: {reading.n_dropped:,} ({counts}).")
        return summarise(
            description.title,
            {label: fact for label, fact in facts.items() if fact is not None},
            {caption: table for caption, table in tables.items() if table.height},
            notes,
        )

    @cached_property
    def _checks(self) -> dict[str, HypothesisTest | str]:
        """Return the result of each of the summary's tests, or the reason why it has none."""
        checks: dict[str, HypothesisTest | str] = {}
        for label, test in self._tests_in_summary().items():
            checks[label] = "cannot be tested"
            if isinstance(self._fitted.design, NoRows):
                checks[label] = "not tested, since the fit was saved without its rows"
            elif len(self._fitted.design) > self._MOST_CHECKED:
                checks[label] = f"not tested in so large a sample; {test.__name__}() tests it"
            elif self._fitted.estimate.converged:
                with suppress(DataError):
                    checks[label] = test()
        return checks

    @property
    def _rejections(self) -> dict[str, HypothesisTest]:
        """Return those of the summary's tests that reject the model."""
        return {
            label: check
            for label, check in self._checks.items()
            if isinstance(check, HypothesisTest) and check.p_value < REJECTED
        }

    def _verdict(self) -> list[str]:
        """Return the summary's first note if the data reject the model, and otherwise none."""
        if not self._rejections:
            return []
        least = min(test.p_value for test in self._rejections.values())
        verdict = f"The data reject this model (p = {least:.2g}), so its estimates may mislead."
        return [" ".join([verdict, *self._advice])]

    @cached_property
    def _advice(self) -> Sequence[str]:
        """Return the advice on a rejection. It is kept, since finding it takes more tests."""
        return self._advice_on_rejection()

    def _criteria(self) -> dict[str, float | None]:
        """Return the fit's AIC and BIC."""
        return information_criteria(
            self.loglik, self._fitted.n_parameters, self._fitted.criteria_size()
        )

    def _statistics(self) -> dict[str, object]:
        """Return the values of `glance` that every regression on durations has."""
        fitted = self._fitted
        return {
            "n_obs": self.n_obs,
            "n_dropped": fitted.reading.n_dropped,
            "n_events": as_count(fitted.n_events),
            "loglik": self.loglik,
            **self._criteria(),
            "n_parameters": fitted.n_parameters,
            "baseline": self._settings.baseline,
            "vcov": self._settings.errors,
            "n_iter": fitted.estimate.n_iter,
            "converged": self.converged,
        }

    def hazard_ratios(self, level: float = 0.95) -> pl.DataFrame:
        """Return the factor by which one more unit of each term multiplies its hazard.

        `icreg` and `copula` need `link="ph"` for this, which is their default.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").hazard_ratios().columns
            ['term', 'hazard_ratio', 'conf_low', 'conf_high', 'p_value']
        """
        self._require_link("ph", "hazard ratios")
        return exponentiated(self.tidy(level), "hazard_ratio")

    @property
    def _ratio_name(self) -> str | None:
        """Return the name of an exponentiated coefficient, such as "hazard ratio"."""
        return "hazard ratio"

    def _require_link(self, link: str, ratios: str) -> None:
        """Raise a DataError if the fit's link is not `link`, which the named `ratios` need.

        This default does nothing, and serves the models that have no choice of link.
        """

    @fitting
    def simulate(self, data: Data, seed: int | np.random.Generator | None = None) -> pl.DataFrame:
        """Return the data with exact times drawn for each row, in columns named after the times.

        A time is infinite if the fitted survival never falls far enough. A step baseline gives
        only the ends of its steps.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x").simulate({"x": [0, 1]}, seed=1).columns
            ['x', 't1']
        """
        return simulate(self._fitted, data, seed)

    @fitting
    def lr_test(self, restrictions: RestrictionsLike) -> HypothesisTest:
        """Test linear restrictions on the coefficients by refitting under them.

        Under weights or clusters the likelihood ratio gets Rao and Scott's correction.

        Example:
            >>> bc.icreg(eyes, ("left", "right"), "x + z").lr_test("x, z").df
            2
        """
        return coefficient_test(self._fitted, restrictions, self._degrees)

    @fitting
    def residuals(self, kind: ResidualKind = "martingale") -> pl.DataFrame:
        """Return residuals for each fitted row, in the table's order. `row` is its position there.

        A pair in one row has the columns of each member, such as `first.martingale`.

        Args:
            kind: By default the result has `linear_predictor`, and the `martingale`, `deviance`
                and `cox_snell` residuals. The other kinds have a column for each coefficient.
                "dfbeta" is how much it falls when the row, or its pair, is left out. "schoenfeld"
                is an event's covariate less the mean of those at risk, beside the event's `time`.

        Example:
            >>> fit = bc.icreg(eyes, ("left", "right"), "x + z")
            >>> fit.residuals().columns
            ['row', 'linear_predictor', 'martingale', 'deviance', 'cox_snell']
            >>> fit.residuals("dfbeta").columns
            ['row', 'x', 'z']
        """
        return residuals(self._fitted, kind)

    @fitting
    def concordance(self, level: float = 0.95) -> pl.DataFrame:
        """Return Harrell's concordance, over the pairs of times whose order is known.

        It is the share of those pairs in which the earlier had the higher risk. The row is like
        those of `tidy`, and its test is against a half. Each of two margins has a row.

        Example:
            >>> fit = bc.icreg(eyes, ("left", "right"), "x + z")
            >>> round(fit.concordance()["estimate"].item(), 1)
            0.7
        """
        return concordance(self._fitted, level)

    @fitting
    def adjusted(
        self,
        values: Mapping[str, Any] | None = None,
        at: Any = None,
        *,
        of: Averaged = "survival",
        upto: Any = None,
        contrast: Contrast | None = None,
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Return the mean prediction of the fitted rows, with some columns set alike in all.

        The errors include the variation of the covariates, and follow the fit's design. Where a
        pair has two margins, `member` says which is meant.

        Args:
            values: The values to give each of some columns, as in `{"arm": ["control", "new"]}`.
                Every combination has its rows. Without any, the rows stay as they are.
            at: The time, or a list of times.
            of: "survival", "risk" (one less survival), or the restricted "mean".
            upto: The horizon of the mean, or a list of horizons.
            contrast: "difference" or "ratio" compares each later combination with the first, and
                adds a p-value.
            level: The confidence level.

        Example:
            >>> fit = bc.icreg(eyes, ("left", "right"), "x + z", cluster="id")
            >>> fit.adjusted({"x": [0, 1]}, 1).columns
            ['x', 'time', 'estimate', 'std_error', 'conf_low', 'conf_high']
            >>> fit.adjusted({"x": [0, 1]}, of="mean", upto=2, contrast="difference").height
            1
        """
        if upto is not None and (of != "mean" or at is not None):
            raise DataError("upto= is the horizon of a mean. It goes with of='mean', and no at=.")
        return adjusted(self._fitted, values, at if upto is None else upto, of, contrast, level)

    def _without_data(self) -> Self:
        """Return the fit with a model that holds no rows, and without the clusters' scores."""
        design = self._design
        if design is not None and design.clusters is not None:
            design = replace(design, clusters=cast(Any, NoRows()))
        if isinstance(self._fitted.design, NoRows):
            return self
        return replace(self, _fitted=self._fitted.without_rows(), _design=design)

    @property
    def _member_names(self) -> Mapping[str, str]:
        """Return the name of each member's time by the prefix of its terms, if they are short."""
        reading = self._fitted.reading
        names = time_names(reading)
        if len(names) == 1 or any(map(only_lists_columns, names)):
            return {}
        return dict(zip(reading.predictors, [*names, "both"], strict=False))

    def _codings(self) -> Sequence[Coding]:
        """Return how each of the fit's formulas was coded."""
        return self._fitted.reading.codings

    def _prediction_type(self, of: str | None) -> pl.DataType:
        """Return the polars type of a prediction of the quantity `of` inside an expression."""
        # An expression declares its type before it sees the rows, so it allows for far ones.
        dtype = self._fitted.reading.scale.widest_dtype
        return dtype if of in ("quantile", "mean") and dtype == pl.Duration else pl.Float64()


def exponentiated(logs: pl.DataFrame, name: str) -> pl.DataFrame:
    """Turn a table like that of `tidy` into one of ratios, in a column of this name."""
    ratios = pl.col("estimate").exp().alias(name)
    limits = pl.col("conf_low", "conf_high").exp()
    return logs.select("term", ratios, limits, "p_value")


def _describe_check(check: HypothesisTest | str) -> str:
    """Return the summary's line for a test of the model."""
    if isinstance(check, str):
        return check
    return f"chi-square {check.statistic:.5g} on {check.df} df, p = {check.p_value:.2g}"
