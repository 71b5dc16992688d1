"""The result of a statistical test."""

from dataclasses import dataclass, replace

from scipy.special import chdtrc, fdtrc

from bicens._errors import DataError


@dataclass(frozen=True)
class HypothesisTest:
    """A test statistic, its p-value, and what was tested.

    Example:
        >>> print(bc.HypothesisTest(6.2, 2, 0.045, "a = b = 0", "Wald test"))
        Wald test
        Null: a = b = 0
        statistic = 6.2, df = 2, p = 0.045
    """

    statistic: float
    df: int | None
    """Degrees of freedom: the most, for a mixture of chi-squares; None for a permutation test."""
    p_value: float
    null: str
    """The hypothesis that a small p-value speaks against."""
    method: str

    def __str__(self) -> str:
        df = "" if self.df is None else f"df = {self.df}, "
        return (
            f"{self.method}\nNull: {self.null}\n"
            f"statistic = {self.statistic:.5g}, {df}p = {self.p_value:.3g}"
        )


def chi_square_test(statistic: float, df: int, null: str, method: str) -> HypothesisTest:
    """Refer a statistic to the chi-square law. Rounding may have left it just below zero."""
    statistic = max(float(statistic), 0.0)
    return HypothesisTest(statistic, int(df), float(chdtrc(df, statistic)), null, method)


def hotelling(test: HypothesisTest, degrees: float) -> HypothesisTest:
    """Refer a Wald statistic to the law that allows for the noise in its covariance."""
    size = test.df or 1
    left = max(degrees - size + 1, 1)
    ratio = test.statistic * left / (size * (left + size - 1))
    return referred_to_f(test, ratio, size, left)


def referred_to_f(
    test: HypothesisTest, ratio: float, numerator: float, denominator: float
) -> HypothesisTest:
    """Take the p-value from the F law with these degrees of freedom, and show its `ratio`."""
    law = f"F({round(numerator, 2):g}, {denominator:.1f})"
    method = f"{test.method}, referred to {law} = {ratio:.5g}"
    return replace(test, p_value=float(fdtrc(numerator, denominator, ratio)), method=method)


def under_design(test: HypothesisTest, degrees: float | None, size: int = 0) -> HypothesisTest:
    """A test on `size` sums, at least its df, whose covariance has a survey's `degrees`."""
    if degrees is None or not test.df:
        return test
    if (size := max(size, test.df)) > degrees:
        raise DataError(
            f"The test that {test.null} needs the covariance of {size:,} sums, and the design has "
            f"only {degrees:,.0f} degrees of freedom. Test less at once, or fit a smaller model."
        )
    return hotelling(test, degrees)
