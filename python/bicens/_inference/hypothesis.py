"""This module holds the result of a test, and finds p-values from the chi-square and F laws."""

from dataclasses import dataclass, replace

from scipy.special import chdtrc, fdtrc

from bicens._errors import DataError


@dataclass(frozen=True)
class HypothesisTest:
    """A HypothesisTest holds a test statistic, its p-value, and what was tested.

    Example:
        >>> print(bc.HypothesisTest(6.2, 2, 0.045, "a = b = 0", "Wald test"))
        Wald test
        Null: a = b = 0
        statistic = 6.2, df = 2, p = 0.045
    """

    statistic: float
    """The value of the test statistic."""
    df: int | None
    """The degrees of freedom. A mixture of chi-squares gives its largest, and permutations None."""
    p_value: float
    """The probability under the null hypothesis of a statistic at least this extreme."""
    null: str
    """The hypothesis that a small p-value speaks against."""
    method: str
    """The name of the test, with any correction that its p-value has."""

    def __str__(self) -> str:
        df = "" if self.df is None else f"df = {self.df}, "
        return (
            f"{self.method}\nNull: {self.null}\n"
            f"statistic = {self.statistic:.5g}, {df}p = {self.p_value:.3g}"
        )


def chi_square_test(statistic: float, df: int, null: str, method: str) -> HypothesisTest:
    """Return the test that refers a statistic to the chi-square law on `df` degrees of freedom."""
    # Rounding may have left the statistic just below zero.
    statistic = max(float(statistic), 0.0)
    return HypothesisTest(statistic, int(df), float(chdtrc(df, statistic)), null, method)


def hotelling(test: HypothesisTest, degrees: float) -> HypothesisTest:
    """Refer a Wald statistic to Hotelling's law, which allows for the noise in its covariance.

    If W tests q restrictions and the covariance has ν `degrees` of freedom, W (ν − q + 1) / (ν q)
    is referred to F(q, ν − q + 1). A ν below q is raised to q.
    """
    n_restrictions = test.df or 1
    denominator_df = max(degrees - n_restrictions + 1, 1)
    covariance_df = denominator_df + n_restrictions - 1
    ratio = test.statistic * denominator_df / (n_restrictions * covariance_df)
    return referred_to_f(test, ratio, n_restrictions, denominator_df)


def referred_to_f(
    test: HypothesisTest, ratio: float, numerator: float, denominator: float
) -> HypothesisTest:
    """Return the test with the p-value of `ratio` under the law F(`numerator`, `denominator`).

    The test keeps its statistic, and the name of its method gains the law and the ratio.
    """
    law = f"F({round(numerator, 2):g}, {denominator:.1f})"
    method = f"{test.method}, referred to {law} = {ratio:.5g}"
    return replace(test, p_value=float(fdtrc(numerator, denominator, ratio)), method=method)


def with_survey_degrees(
    test: HypothesisTest, degrees: float | None, size: int = 0
) -> HypothesisTest:
    """Refer a chi-square test to Hotelling's law if a survey's `degrees` of freedom are given.

    `size` is the number of sums whose covariance the test has estimated, if that is more than its
    own degrees of freedom. It is an error if the survey has too few to estimate that covariance.
    """
    if degrees is None or not test.df:
        return test
    n_sums = max(size, test.df)
    if n_sums > degrees:
        raise DataError(
            f"The test that {test.null} needs the covariance of {n_sums:,} sums, and the design "
            f"has only {degrees:,.0f} degrees of freedom. Test less at once, or fit a smaller "
            "model."
        )
    return hotelling(test, degrees)
