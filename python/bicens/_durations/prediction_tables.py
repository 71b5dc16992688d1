"""This module lays out the tables of predictions, and gives their intervals and warnings."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bicens._arrays import Bools, Floats
from bicens._durations.prediction_times import time_column
from bicens._errors import warn
from bicens._times.scales import Scale

_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")
# A probability below this is as good as zero, and gets no error.
_NEGLIGIBLE = 1e-10


def probability_table(
    keys: list[pl.Series], estimates: Floats, log_errors: Floats, n_asked: int, critical: float
) -> pl.DataFrame:
    """Tabulate probabilities with intervals that are symmetric in log(−log p).

    Args:
        keys: The columns that say which prediction each row is.
        estimates: The probabilities.
        log_errors: The errors of their logs; infinite where the data do not determine one.
        n_asked: The number of predictions that lacked no covariate or time.
        critical: The number of standard errors on each side of an interval.
    """
    # A probability that is as good as zero stays so along a direction that the data leave open.
    log_errors = np.where(estimates < _NEGLIGIBLE, np.nan, log_errors)
    estimates = np.where(np.isinf(log_errors), np.nan, estimates)
    cause = "they rest on what the data do not determine"
    warn_of_nulls(estimates, n_asked, f"{cause}, or on a condition that the fit holds impossible")
    limits = probability_limits(estimates, log_errors, critical)
    with np.errstate(invalid="ignore"):
        return _table(keys, (estimates, estimates * log_errors, *limits))


def probability_limits(
    estimates: Floats, log_errors: Floats, critical: float
) -> tuple[Floats, Floats]:
    """Return confidence limits that are symmetric in log(−log p), and so stay between 0 and 1."""
    with np.errstate(all="ignore"):
        powers = np.exp(critical * log_errors / -np.log(estimates))
        powers = np.where(estimates < 1, powers, 1)
        return estimates**powers, estimates ** (1 / powers)


def hazard_table(
    keys: list[pl.Series], hazards: Floats, log_errors: Floats, n_asked: int, critical: float
) -> pl.DataFrame:
    """Tabulate hazards with intervals that are symmetric in their logs.

    The arguments are as in `probability_table`.
    """
    hazards = np.where(np.isposinf(log_errors), np.nan, hazards)
    warn_of_nulls(hazards, n_asked, "none is at risk there, or the data do not determine it")
    with np.errstate(over="ignore", invalid="ignore"):
        factors = np.exp(critical * log_errors)
        values = (hazards, hazards * log_errors, hazards / factors, hazards * factors)
    return _table(keys, values)


def time_table(
    keys: list[pl.Series], values: Floats, n_asked: int, scale: Scale, cause: str
) -> pl.DataFrame:
    """Tabulate quantiles or means as times on this scale. `cause` explains any that is null.

    `values` has a row each for the estimates, their errors, and their lower and upper limits.
    """
    values = np.where(np.isposinf(values[1]), np.nan, values)
    warn_of_nulls(values[0], n_asked, f"{cause}, or the data do not determine it")
    columns = [time_column(name, row, scale) for name, row in zip(_COLUMNS, values, strict=True)]
    return pl.DataFrame([*keys, *columns])


def warn_of_no_width(has_no_width: Bools, cause: str) -> None:
    """Warn of predictions that the fit takes as certain only because it saw no event there.

    `has_no_width` marks the predictions whose confidence interval is a single point. `cause` is the
    model's explanation, with {} where their number goes.
    """
    if count := int(has_no_width.sum()):
        warn(
            f"{cause.format(f'{count:,}')}, so each is 1 or 0 with no width. That overstates what "
            "is known: among n at risk, a chance of up to 3/n can go unseen."
        )


def warn_of_single_step(has_no_width: Bools) -> None:
    """Warn of quantiles whose two limits fall on one jump of the survival curve."""
    if count := int(has_no_width.sum()):
        warn(
            f"{count:,} of the quantiles have an interval of no width, because one step of the "
            "baseline carries survival past both its limits. If the times are rounded or "
            "bracketed, the quantile lies anywhere in the interval that ends there. Report "
            "survival at the times on either side."
        )


def warn_of_nulls(estimates: Floats, n_asked: int, cause: str) -> None:
    """Warn if fewer estimates were found than were asked for."""
    n_found = int(np.count_nonzero(~np.isnan(estimates)))
    if n_found < n_asked:
        warn(f"Null for {n_asked - n_found:,} of the predictions: {cause}.")


def _table(keys: list[pl.Series], values: Sequence[Floats]) -> pl.DataFrame:
    """Return the keys beside the estimates, errors and limits, with null for NaN."""
    columns = dict(zip(_COLUMNS, values, strict=True))
    return pl.DataFrame(keys).hstack(pl.DataFrame(columns, nan_to_null=True))
