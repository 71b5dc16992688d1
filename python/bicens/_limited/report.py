"""This module has the lines that the summaries of gmm and tobit share."""

from collections.abc import Mapping
from typing import Any

from bicens._arrays import Floats
from bicens._inference.kept_design import KeptDesign
from bicens._results.regression import MANY_DEGREES

NOT_CONVERGED = "The fit did not converge, so these numbers should not be used."


def student_note(degrees: Floats | None, design: KeptDesign | None) -> list[str]:
    """Return a list with the note on terms that have few degrees of freedom, or an empty list.

    In a survey, few means fewer than the design's. Elsewhere it means fewer than `MANY_DEGREES`,
    above which the normal law is used.
    """
    if degrees is None:
        return []
    of_design = None if design is None else design.scheme.degrees
    few = degrees[degrees < (of_design or MANY_DEGREES)]
    if not len(few):
        return []
    lowest = f"{few.min():.3g}"
    highest = f"{few.max():.3g}"
    span = lowest if lowest == highest else f"{lowest} to {highest}"
    return [
        f"The p-values and intervals of {len(few):,} of the terms use Student's t, on "
        f"{span} degrees of freedom, since their errors rest on few rows or clusters."
    ]


def dropped_facts(glance: Mapping[str, Any]) -> dict[str, str]:
    """Return the summary's line on rows that were left out for missing values, if any were."""
    n_dropped = glance["n_dropped"]
    return {"Left out": f"{n_dropped:,} rows with missing values"} if n_dropped else {}
