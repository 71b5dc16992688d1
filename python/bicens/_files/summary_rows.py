"""This module knows the labels of totals and other summaries, and checks such rows' numbers."""

import math
import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats

# A Statistic takes a column's numbers, and returns the statistic's value under each of its usual
# definitions, such as the standard deviation with the divisor n − 1 and with the divisor n.
Statistic: TypeAlias = Callable[[Floats], Sequence[float]]

_TOTAL = (
    r"(grand |sub-? ?|sous-|zwischen)?(totals?|totale|totaal|totalt|sum|summe|somme|suma|gesamt"
    r"|gesamtsumme|insgesamt|overall|合计|合計|总计|總計|小计|小計|합계|итого|всего)"
)
_MEAN = r"(mean|average|avg|median|mittelwert|moyenne|promedio|平均[值値]?|среднее)"
# The words for a total or a mean, in the commonest languages.
SUMMARY = rf"({_TOTAL}|{_MEAN})"
# This matches labels such as "Std. dev." and "variance". They seldom name anything else, so they
# mark a summary row without a check of its numbers.
STATISTICAL_TERM = r"(?i)st(an)?d?(ard)?\W*(dev|err).*|variance|skewness|kurtosis|\d\d% ci"
# A summary's label may go on with one word and a colon, as in "Total (n):".
_QUALIFIER = r"( \(?\w+\)?)?\s*:?"
# A column with larger numbers is not summarised, since their squares could overflow.
_LARGEST_NUMBER = 1e100


def _standard_deviations(values: Floats) -> list[float]:
    """Return the standard deviation with the divisor n − 1, and with the divisor n."""
    return [values.std(ddof=1), values.std()]


def _standard_errors(values: Floats) -> list[float]:
    """Return the standard error of the mean, from each form of the standard deviation."""
    return [deviation / len(values) ** 0.5 for deviation in _standard_deviations(values)]


def _variances(values: Floats) -> list[float]:
    """Return the variance with the divisor n − 1, and with the divisor n."""
    return [deviation**2 for deviation in _standard_deviations(values)]


def total_or_average(values: Floats) -> list[float]:
    """Return the sum, the mean and the median, any of which a subtotal may be."""
    return [values.sum(), values.mean(), float(np.median(values))]


# Each key is a pattern for the labels of one statistic. Such a label may also be data (SD is a
# state, and Max a name), so it marks a summary only if the row's numbers equal the statistic.
STATISTICS: dict[str, Statistic] = {
    rf"{_TOTAL}|all|both|ensemble": lambda values: [values.sum(), values.mean()],
    r"mean|m|average|avg|mittelwert|moyenne|m[eé]dia|promedio": lambda values: [values.mean()],
    r"median|mdn|50%|p50": lambda values: [float(np.median(values))],
    r"s\.?d|st(an)?d?(ard)?\W*(dev(iation)?)?|standardabweichung|écart.type": _standard_deviations,
    r"s\.?e\.?m?|st(an)?d(ard)?\W*err(or)?": _standard_errors,
    r"var(iance)?": _variances,
    r"min(imum)?": lambda values: [values.min()],
    r"max(imum)?": lambda values: [values.max()],
    r"range": lambda values: [np.ptp(values)],
    r"n|count|obs(ervations)?|anzahl": lambda values: [len(values)],
    r"q[13]|[27]5%|p[27]5": lambda values: np.percentile(values, [25, 75]).tolist(),
    # These are known as labels, but have too many definitions to be checked.
    r"mode|c\.?v|skew(ness)?|kurtosis|(\d\d% )?ci": lambda _: [],
    r"iqr": lambda values: [np.ptp(np.percentile(values, [25, 75]))],
}


def names_total_or_mean(label: str) -> bool:
    """Say whether a label is plainly that of a total or a mean, as "Total" and "Mean age:" are."""
    return bool(re.fullmatch(f"(?i){SUMMARY}{_QUALIFIER}", label))


def statistic_named(label: str) -> Statistic | None:
    """Return the statistic that a label such as "SD" or "Max." may name, or None."""
    for names, statistic in STATISTICS.items():
        if re.fullmatch(rf"(?i)({names})[.:]?", label):
            return statistic
    return None


def is_sum(series: pl.Series, value: float) -> bool:
    """Say whether a value is the sum of a column in which at least three numbers are not zero.

    With fewer, the match may well be chance, as in 1, 2, 3.
    """
    numbers = _known_numbers(series)
    return bool(np.count_nonzero(numbers) > 2 and math.isclose(numbers.sum(), value))


def matches_statistic(series: pl.Series, value: float | None, statistic: Statistic) -> bool:
    """Say whether a value is this statistic of a column, to the decimals that the value shows.

    So 2.33 matches the mean of 1, 2 and 4.
    """
    numbers = _known_numbers(series)
    if value is None or len(numbers) < 2:
        return False
    rounding = 0.51 * 10.0 ** -count_decimals(value)
    return any(math.isclose(result, value, abs_tol=rounding) for result in statistic(numbers))


def count_decimals(value: float | None) -> int:
    """Return the number of decimals in the shortest spelling of a number, or 0 for null."""
    spelled = np.format_float_positional(float(value or 0), trim="-")
    _, _, decimals = spelled.partition(".")
    return len(decimals)


def _known_numbers(series: pl.Series) -> Floats:
    """Return a column's numbers without its nulls, or none if it cannot be summarised."""
    if not series.dtype.is_numeric():
        return np.empty(0)
    numbers: Floats = series.cast(pl.Float64).drop_nulls().to_numpy()
    return numbers if np.abs(numbers).max(initial=0) < _LARGEST_NUMBER else np.empty(0)
