"""This module converts format 2 to format 3, in which all regressions on durations share a fit.

Each function takes a *record*, which is a stored object's fields and its *tag* (the stable name of
its class), and returns the record as format 3 has it. `CONVERSIONS` lists them by tag.
"""

from dataclasses import replace

from bicens._results.migrations.records import Conversion, Record, class_of, renaming, retiring


def _margin_model(record: Record) -> Record:
    """Add the fields `n_terms` and `baselines`, which replace format 2's field `margins`."""
    margins = record.fields["margins"]
    return record.updated(
        n_terms=tuple(margin.coefficients.stop - margin.coefficients.start for margin in margins),
        baselines=tuple(margin.curves for margin in margins),
    )


def _margin_reading(record: Record) -> Record:
    """Add the field `predictors`, the margins' names, and `fitted_rows`, built from `positions`."""
    has_two_margins = len(record.fields["codings"]) == 2
    return record.updated(
        predictors=("first", "second") if has_two_margins else ("",),
        fitted_rows=class_of("fitted rows")(record.fields["positions"]),
    )


def _fitted_margins(record: Record) -> Record:
    """Rename `precision` to `covariance`, and retag a fit with step baselines "fitted steps".

    Format 2 had one class for step and spline baselines. A fit with splines keeps the old tag.
    """
    baseline = record.fields["estimate"].model.baselines[0][0]
    tag = "fitted steps" if isinstance(baseline, class_of("steps")) else record.tag
    return Record(tag, record.renamed(precision="covariance").fields)


def _fitted_shocks(record: Record) -> Record:
    """Convert a fitted `gmoph` model, whose field `study` becomes `sample` and `reading`.

    The field `precision` is renamed `covariance`. The field `solution` becomes `estimate`, and
    gains `size`: the total weight for a maximum likelihood fit, or the effective sample size for a
    minimum chi-square one.
    """
    study = record.fields["study"]
    sample = study.sample
    reading = class_of("margin reading")(
        predictors=("first", "second", "both"),
        codings=study.covariates.codings,
        standardisers=study.covariates.standardisers,
        axes=study.axes,
        scale=study.scale,
        n_obs=study.n_obs,
        n_dropped=study.n_dropped,
        dropped=study.dropped,
    )
    is_by_likelihood = record.fields["chi_square"] is None
    size = sample.size if is_by_likelihood else sample.size * sample.per_weight
    estimate = replace(record.fields["solution"], size=size)
    renamed = record.renamed(precision="covariance")
    return renamed.updated(sample=sample, reading=reading, estimate=estimate)


def _gmoph_fit(record: Record) -> Record:
    """Add the fields `_settings` and `_breaks_from`, which replace format 2's field `_choices`."""
    choices = record.fields["_choices"]
    settings = class_of("margin settings")(choices.baseline, choices.errors, choices.constraints)
    return record.updated(_settings=settings, _breaks_from=choices.breaks_from)


CONVERSIONS: dict[str, Conversion] = {
    "gmoph precision": renaming(covariance="matrix"),
    "margin": retiring,
    "margin sample": renaming(members="regressors"),
    "margin model": _margin_model,
    "margin estimate": renaming(full="parameters"),
    "margin reading": _margin_reading,
    "margin solved": _fitted_margins,
    "icreg fit": renaming(_solved="_fitted"),
    "copula fit": renaming(_solved="_fitted"),
    "gmoph covariates": retiring,
    "gmoph study": retiring,
    "gmoph choices": retiring,
    # The size is that of the sample, which only the owner of the solution has.
    "gmoph solution": lambda record: record.updated(size=None),
    "gmoph fitted": _fitted_shocks,
    "gmoph fit": _gmoph_fit,
}
