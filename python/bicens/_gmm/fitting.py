"""This module carries out one gmm fit, from the two samples to the frozen result.

The master is the censored or truncated sample, and the refreshment sample is the clean one. A row's
kind says which sample it is in and where it lies relative to the limits. To code a model is to
learn from the rows how its terms become numeric columns. The stack is the vector of all the
moments: the model's, those of the nuisance parameters (the shares by which rows are reweighted),
and any known or augmenting ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bicens._errors import ConvergenceWarning, warn
from bicens._frames.tables import Frame
from bicens._gmm.auxiliary import CensoredCovariates, KnownSums, TruncatedCovariates
from bicens._gmm.compare import compare
from bicens._gmm.deferred import Deferred
from bicens._gmm.first_stage import first_stage
from bicens._gmm.fit import GmmFit
from bicens._gmm.moment_counts import check_moments
from bicens._gmm.population import same_population
from bicens._gmm.replicates import with_replicate_covariance
from bicens._gmm.reweighting import Reweighting
from bicens._gmm.solve import GmmSettings, GmmSolution, solve
from bicens._gmm.specification import CodedModel, Specification
from bicens._gmm.stack import MomentStack, accumulate
from bicens._inference.effective_size import degrees_of_freedom
from bicens._inference.sandwich import describe_vcov
from bicens._limited.regions import IN_MASTER, IN_REFRESHMENT, RowKind
from bicens._limited.source import MASTER, REFRESHMENT, LimitedRequest, Source
from bicens._results.fit import as_count
from bicens._results.regression import fitting
from bicens._runtime.cautions import keeping_cautions
from bicens._runtime.options import option


@dataclass(frozen=True, eq=False, kw_only=True)
class GmmProblem:
    """A GmmProblem holds all that a fit needs except the rows, so that groups can share it."""

    specification: Specification
    request: LimitedRequest
    settings: GmmSettings
    shared_columns: Sequence[str]
    """The columns of both samples, which a moment function is given. Formulas need none."""
    known_moments: Sequence[str]
    """The names under which the rows hold the known moments."""
    augment: bool


@fitting
def fit_samples(problem: GmmProblem, refreshment: Frame, master: Frame) -> GmmFit:
    """Read the samples, code the model, stack its moments and solve them."""
    samples = {REFRESHMENT: refreshment, MASTER: master}
    specification = problem.specification
    with np.errstate(all="ignore"), keeping_cautions() as cautions:
        # A moment function is called on all the rows at once, so they must be in memory.
        source = Source.open(samples, problem.request, in_memory=bool(specification.moments))
        reweighting = Reweighting.of(source)
        coded = specification.code(source, problem.shared_columns, problem.settings)
        stack = _stack_moments(problem, source, coded, reweighting)
        solution = _solve(stack, coded, problem.settings)
        fit = _assemble_fit(problem, stack, coded, solution)
    return replace(fit, _cautions=tuple(cautions))


def _stack_moments(
    problem: GmmProblem, source: Source, coded: CodedModel, reweighting: Reweighting
) -> MomentStack:
    """Accumulate all the moments' sums in one pass over the rows, and return their stack.

    Warn of any group of master rows whose censored or truncated part has no refreshment row.
    """
    model = coded.new_model()
    known = KnownSums(problem.known_moments)
    censored = None
    if coded.uncensored_terms and reweighting.censored:
        censored = CensoredCovariates(coded.uncensored_terms)
    truncated = None
    if coded.unlimited_terms:
        truncated = TruncatedCovariates(coded.unlimited_terms, source.request.regions)
    accumulate(source, model, reweighting, known, censored, truncated)
    for covariates in (censored, truncated):
        if covariates:
            covariates.warn_of_unrepresented_groups()
    stack = MomentStack(source, model, reweighting, known, censored if problem.augment else None)
    if problem.augment and reweighting.censored and not stack.augments:
        warn(
            f"{option('augment')} adds nothing: no uncensored regressor or instrument varies "
            f"among the censored rows. Name uncensored columns, as in {option('augment', 'x + z')}."
        )
    return stack


def _solve(stack: MomentStack, coded: CodedModel, settings: GmmSettings) -> GmmSolution:
    """Solve the moments, find their covariance under the design, and warn if unconverged."""
    solution = solve(stack, settings, with_counts=True)
    solution = with_replicate_covariance(stack, coded.new_model, solution, settings)
    if not solution.converged:
        warn(
            f"gmm did not converge. Raise {option('max_iter')}; for a moment function, also try "
            "another start, and check that the moments can all be zero.",
            ConvergenceWarning,
        )
    return solution


def _assemble_fit(
    problem: GmmProblem, stack: MomentStack, coded: CodedModel, solution: GmmSolution
) -> GmmFit:
    """Add the first stage and the checks of small samples to a solution, and return the fit."""
    source = stack.source
    request = problem.request
    settings = problem.settings
    coefficients = solution.coefficients(stack.model)
    first_stage_rows = first_stage(stack)
    source.clear_caches()
    assert solution.effective_counts is not None
    degrees = degrees_of_freedom(
        coefficients.terms, solution.effective_counts, scheme=source.scheme
    )
    j_df = solution.n_moments - len(solution.point)
    n_weighted = 0 if settings.method == "one-step" else j_df
    check_moments(source, _size_of_largest_equation(stack, coded), n_weighted, stack.augments)
    comparison = partial(compare, source, coded, problem.known_moments, settings, coefficients)
    model_columns = list(dict.fromkeys([*request.regions.columns, *request.columns]))
    population = partial(same_population, source, model_columns or problem.shared_columns)
    return GmmFit(
        n_obs=as_count(source.counts.sum()),
        converged=solution.converged,
        vcov=coefficients.vcov,
        _terms=tuple(coefficients.terms),
        _estimates=coefficients.estimates,
        _degrees=degrees,
        _design=solution.design,
        _nuisance=_nuisance_rows(stack, solution),
        _j_statistic=solution.j_statistic,
        _j_df=j_df,
        _regressors={regression.name: regression.x.coding for regression in coded.regressions},
        _first_stage=first_stage_rows,
        _comparison=Deferred("compare()", comparison, scans=source.is_lazy),
        _population=Deferred("test_same_population()", population, scans=source.is_lazy),
        _statistics=_statistics(source, solution),
        _facts=_facts(problem, source, coded, j_df),
        _notes=_notes(source, stack.reweighting),
    )


def _size_of_largest_equation(stack: MomentStack, coded: CodedModel) -> int:
    """Return the most terms in any equation, but no more than the model's free parameters."""
    n_free = len(stack.model.parameters)
    sizes = [len(regression.x.names) for regression in coded.regressions]
    return min(max(sizes, default=n_free), n_free)


def _nuisance_rows(
    stack: MomentStack, solution: GmmSolution
) -> tuple[tuple[str, float, float], ...]:
    """Return the name, estimate and standard error of each nuisance parameter.

    A pooled fit estimates none, so it reports the refreshment sample's share without an error.
    """
    if not stack.reweighting.names:
        totals = stack.source.totals
        share = float(totals[list(IN_REFRESHMENT)].sum() / totals.sum())
        return (("K", share, np.nan),)
    _, estimates = stack.split(solution.point)
    _, variances = stack.split(np.diag(solution.vcov))
    errors = np.sqrt(np.abs(variances))
    return tuple(zip(stack.reweighting.names, estimates.tolist(), errors.tolist(), strict=True))


def _statistics(source: Source, solution: GmmSolution) -> dict[str, object]:
    """Return the counts of rows, clusters, moments and steps that `glance` reports."""
    groups = {
        "n_master": IN_MASTER,
        "n_refreshment": IN_REFRESHMENT,
        "n_censored": (RowKind.CENSORED,),
        "n_hidden": (RowKind.BEYOND, RowKind.OUTSIDE),
    }
    return {
        **{name: as_count(source.counts[list(kinds)].sum()) for name, kinds in groups.items()},
        "n_dropped": source.n_dropped,
        "n_clusters": source.n_clusters,
        "n_moments": solution.n_moments,
        "n_steps": solution.n_steps,
    }


def _facts(problem: GmmProblem, source: Source, coded: CodedModel, j_df: int) -> dict[str, object]:
    """Return the summary's first lines, which say what was fitted and how."""
    facts: dict[str, object] = {"Model": problem.specification.describe()}
    if coded.constraints is not None:
        facts["Constraints"] = coded.constraints.text
    facts.update(source.request.regions.describe())
    facts["Method"] = problem.settings.method if j_df else "just identified"
    is_independent = source.roster is None
    facts["Covariance"] = "robust" if is_independent else describe_vcov("sandwich", source.scheme)
    return facts


def _notes(source: Source, reweighting: Reweighting) -> tuple[str, ...]:
    """Return the summary's notes on a fit that only pools, and on samples of unequal weight."""
    notes = []
    if not reweighting.names:
        notes.append("Nothing in the master is censored, so this is the pooled estimate.")
    master = _mean_sampling_weight(source, IN_MASTER)
    refreshment = _mean_sampling_weight(source, IN_REFRESHMENT)
    if not 0.5 < master / refreshment < 2:
        notes.append(
            f"The mean sampling weight is {master:.3g} in the master and {refreshment:.3g} in the "
            "refreshment sample. The estimate is valid, but is usually more precise when each "
            "sample's weights are divided by their mean."
        )
    return tuple(notes)


def _mean_sampling_weight(source: Source, kinds: Sequence[RowKind]) -> float:
    """Return the mean sampling weight in some kinds of row. It is 1 if weights only count rows."""
    return float(source.totals[list(kinds)].sum() / source.counts[list(kinds)].sum())
