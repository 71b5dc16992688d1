"""The estimates that either sample gives alone, beside the combined one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._gmm.auxiliary import Known
from bicens._gmm.replicates import replicated
from bicens._gmm.reweighting import Reweighting
from bicens._gmm.solve import GmmSettings, solve
from bicens._gmm.specification import Coded
from bicens._gmm.stack import Stack, absorb
from bicens._inference.sandwich import VcovKind
from bicens._limited.normal_likelihood import maximise_tobit
from bicens._limited.outcome import CensoredOutcome
from bicens._limited.regions import IN_MASTER, IN_REFRESHMENT, RowKind
from bicens._limited.source import Source

# Coefficients and their covariance; None where the estimator does not apply to the model.
_Estimate = tuple[Floats, Floats] | None


@dataclass(frozen=True)
class Comparison:
    columns: Mapping[str, Floats]
    failures: tuple[str, ...]


def compare(
    source: Source,
    coded: Coded,
    known: Sequence[str],
    settings: GmmSettings,
    combined: tuple[Sequence[str], Floats, Floats],
) -> Comparison:
    terms, estimates, vcov = combined
    estimators: dict[str, Callable[[], _Estimate]] = {
        "naive": lambda: _alone(source.only(IN_MASTER), coded, [], settings),
        "refreshment": lambda: _alone(source.only(IN_REFRESHMENT), coded, known, settings),
        "tobit": lambda: _tobit(source.only(IN_MASTER), coded),
        "combined": lambda: (estimates, vcov),
    }
    columns: dict[str, Floats] = {}
    failures, absent = [], np.full(len(terms), np.nan)
    with np.errstate(all="ignore"):
        for name, estimator in estimators.items():
            try:
                found = estimator()
            except DataError as error:
                found = None
                failures.append(f"The comparison has no {name} estimate. {error}")
            columns[name] = absent if found is None else found[0]
            columns[f"{name}_se"] = absent if found is None else np.sqrt(np.abs(np.diag(found[1])))
        columns["gain"] = 1 - columns["combined_se"] / columns["refreshment_se"]
    source.forget()
    return Comparison(columns, tuple(failures))


def _alone(source: Source, coded: Coded, known: Sequence[str], settings: GmmSettings) -> _Estimate:
    model, reweighting, auxiliary = coded.new_model(), Reweighting.pooled(), Known(known)
    absorb(source, model, reweighting, auxiliary)
    stack = Stack(source, model, reweighting, auxiliary)
    solution = replicated(stack, coded.new_model, solve(stack, settings), settings)
    if not solution.converged:
        raise DataError("It did not converge.")
    return solution.coefficients(model)[1:]


def _tobit(master: Source, coded: Coded) -> _Estimate:
    regions = master.request.regions
    if len(coded.regressions) != 1 or len(regions.censored) != 1 or regions.truncates:
        return None
    (regression,), (column,) = coded.regressions, regions.censored_columns
    y, x = regression.y.coding, regression.x.coding
    if regression.endogenous or column not in y.columns or column in x.columns:
        return None
    if not master.totals[RowKind.MASTER]:
        raise DataError("Every master row is censored.")
    outcome = CensoredOutcome.of(y, x, regions, next(iter(master.only([RowKind.MASTER]))).rows)
    kind: VcovKind = "observed" if master.is_simple else "sandwich"
    solution = maximise_tobit(master, regression, outcome, kind, max_iter=100)
    if not solution.converged:
        raise DataError("It did not converge.")
    return solution.estimates[:-1], solution.vcov[:-1, :-1]
