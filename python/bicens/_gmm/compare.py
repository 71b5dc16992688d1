"""This module computes the estimates that either sample gives alone, to set beside the combined.

The master is the censored or truncated sample, and the refreshment sample is the clean one. The
combined estimate is that of `gmm`, which uses both.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError, holding_warnings
from bicens._gmm.auxiliary import KnownSums
from bicens._gmm.moment_model import Coefficients
from bicens._gmm.replicates import with_replicate_covariance
from bicens._gmm.reweighting import Reweighting
from bicens._gmm.solve import GmmSettings, solve
from bicens._gmm.specification import CodedModel
from bicens._gmm.stack import MomentStack, accumulate
from bicens._inference.sandwich import VcovKind
from bicens._likelihood.errors import with_errors
from bicens._limited.regions import IN_MASTER, IN_REFRESHMENT, RowKind
from bicens._limited.source import Source
from bicens._runtime.cautions import keeping_cautions
from bicens._tobit.fitted_tobit import fit_tobit
from bicens._tobit.likelihood import NormalLikelihood
from bicens._tobit.outcome import CensoredOutcome


@dataclass(frozen=True)
class Comparison:
    """A Comparison holds the estimates of each term by several estimators."""

    columns: Mapping[str, Floats]
    """The columns of the table of `GmmFit.compare`, with NaN where there is no estimate."""
    failures: tuple[str, ...]
    """A message for each estimator that applies to the model but gave no estimate."""


def compare(
    source: Source,
    coded: CodedModel,
    known: Sequence[str],
    settings: GmmSettings,
    combined: Coefficients,
) -> Comparison:
    """Fit the model to the master as recorded, to the refreshment sample alone, and by tobit.

    The `known` moments are not used with the master, whose recorded values need not satisfy them.
    """
    estimators: dict[str, Callable[[], Coefficients | None]] = {
        "naive": lambda: _fit_one_sample(source.only(IN_MASTER), coded, [], settings),
        "refreshment": lambda: _fit_one_sample(source.only(IN_REFRESHMENT), coded, known, settings),
        "tobit": lambda: _fit_tobit(source.only(IN_MASTER), coded),
        "combined": lambda: combined,
    }
    columns: dict[str, Floats] = {}
    failures = []
    absent = np.full(len(combined.terms), np.nan)
    with np.errstate(all="ignore"):
        for name, estimator in estimators.items():
            try:
                fitted = estimator()
            except DataError as error:
                fitted = None
                failures.append(f"The comparison has no {name} estimate. {error}")
            if fitted is None:
                columns[name] = absent
                columns[f"{name}_se"] = absent
            else:
                columns[name] = fitted.estimates
                columns[f"{name}_se"] = np.sqrt(np.abs(np.diag(fitted.vcov)))
        columns["gain"] = 1 - columns["combined_se"] / columns["refreshment_se"]
    source.clear_caches()
    return Comparison(columns, tuple(failures))


def _fit_one_sample(
    source: Source, coded: CodedModel, known: Sequence[str], settings: GmmSettings
) -> Coefficients:
    """Fit the model to one sample by ordinary GMM, which takes every value as exact."""
    model = coded.new_model()
    reweighting = Reweighting.pooled()
    known_sums = KnownSums(known)
    accumulate(source, model, reweighting, known_sums)
    stack = MomentStack(source, model, reweighting, known_sums)
    solution = with_replicate_covariance(stack, coded.new_model, solve(stack, settings), settings)
    if not solution.converged:
        raise DataError("It did not converge.")
    return solution.coefficients(model)


def _fit_tobit(master: Source, coded: CodedModel) -> Coefficients | None:
    """Fit the master with normal errors, or return None if tobit does not apply to the model.

    It applies to one equation without endogenous regressors, in which the outcome alone is censored
    and nothing is truncated.
    """
    regions = master.request.regions
    if len(coded.regressions) != 1 or len(regions.censored) != 1 or regions.truncates:
        return None
    (regression,) = coded.regressions
    (column,) = regions.censored_columns
    y = regression.y.coding
    x = regression.x.coding
    if regression.endogenous or column not in y.columns or column in x.columns:
        return None
    if not master.totals[RowKind.MASTER]:
        raise DataError("Every master row is censored.")
    uncensored = next(iter(master.only([RowKind.MASTER])))
    outcome = CensoredOutcome.of(y, x, regions, uncensored.rows)
    kind: VcovKind = "observed" if master.is_simple else "sandwich"
    terms = tuple(regression.label(x.names))
    constraints = None if coded.constraints is None else coded.constraints.text
    fitted = fit_tobit(NormalLikelihood(master, regression, outcome), terms, constraints)
    if not fitted.estimate.converged:
        raise DataError("It did not converge.")
    # The combined fit has already warned of whatever the design lacks.
    with holding_warnings(), keeping_cautions():
        fitted = with_errors(fitted, kind)[0]
    return Coefficients(list(terms), *fitted.coefficients())
