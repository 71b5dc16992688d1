"""What the summaries of gmm and tobit share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bicens._arrays import Floats
from bicens._inference.design_errors import KeptDesign
from bicens._results.regression import MANY_DEGREES

NOT_CONVERGED = "The fit did not converge, so these numbers should not be used."


def student_note(degrees: Floats | None, design: KeptDesign | None) -> list[str]:
    usual = (design and design.scheme.degrees) or MANY_DEGREES
    few = np.zeros(0) if degrees is None else degrees[degrees < usual]
    if not len(few):
        return []
    ends = dict.fromkeys(f"{end:.3g}" for end in (few.min(), few.max()))
    return [
        f"The p-values and intervals of {len(few):,} of the terms use Student's t, on "
        f"{' to '.join(ends)} degrees of freedom, since their errors rest on few rows or clusters."
    ]


def dropped_facts(glance: Mapping[str, Any]) -> dict[str, str]:
    dropped = glance["n_dropped"]
    return {"Left out": f"{dropped:,} rows with missing values"} if dropped else {}
