"""The result of a statistical test."""

from dataclasses import dataclass

from scipy.special import chdtrc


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
