"""This module words the remedies in the warnings of `copula`, to suit each fit."""

from bicens._durations.sample import DurationSample
from bicens._margins.model import MarginModel
from bicens._runtime.options import either, option


def margins_alone(units: DurationSample, n_margins: int) -> str:
    """Name the call of `icreg` that fits the same margins, with valid errors and no copula."""
    scheme = units.design.scheme
    if n_margins > 1:
        return "icreg on each time alone"
    if scheme.is_independent:
        return f"icreg with the pairs as {option('cluster')}"
    if scheme.degrees is None:
        return f"icreg with the same {option('cluster')}"
    return "icreg with the same design"


def coefficients_without_family(model: MarginModel, units: DurationSample) -> str:
    """Say in a sentence where to get coefficients that do not lean on the family.

    Pairs that enter only if both members outlast their entries are healthier than the margins say,
    and only a copula allows for that. `icreg` is then no way out.
    """
    if units.entry is None:
        alone = margins_alone(units, model.n_margins)
        return f"Take the coefficients from {alone}, which assumes no family."
    return (
        "Report the coefficients under several families: where pairs enter late and only whole, "
        "the margins alone are biased."
    )


def separate_baselines(model: MarginModel, units: DurationSample) -> str:
    """Return the end of a sentence that advises on a covariate with a non-proportional effect."""
    if units.entry is None:
        alone = margins_alone(units, model.n_margins)
        return (
            f"give that covariate's values their own baselines, by {option('baseline_by')} in "
            f"{alone}."
        )
    apart = f"fit that covariate's values apart, with {option('by')}"
    if model.n_margins > 1:
        return f"{apart}."
    return f"{apart}. If it differs within pairs, give each of its values a time in the wide form."


def comparison_of_families() -> str:
    """Return "compare_families()", or its flag on the command line, for use in a message."""
    return either("compare_families()", "--families")
