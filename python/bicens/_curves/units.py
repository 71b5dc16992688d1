"""This module links a model-free fit's rows to the sampling design from which they came.

A fit works on a *ranked sample*, in which observations with the same times are merged into one row.
Variances also need each observation's cluster, stratum and replicate weights, which a `Design`
holds. A *unit* is a row of that design. A row's *influence* on an estimate is the derivative of the
estimate in that row's weight.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._inference.design_variance import total_variances
from bicens._runtime.native import RankedSample
from bicens._sample.design import Design
from bicens._sample.merging import merge_rows


@dataclass(frozen=True, eq=False)
class Units:
    """Units are the rows of a design, each of which adds its weight to a row of a ranked sample."""

    rows: Ints
    """For each row of the design, the row of the ranked sample that has its times."""
    design: Design

    @classmethod
    def of(cls, rows: Ints, design: Design) -> "Units":
        """Merge the design's rows that share their times and their cluster or stratum."""
        keys: list[Ints | Floats] = [rows, *design.keys]
        if design.strata is not None and design.sampling_weights is not None:
            # The bootstrap draws these rows themselves, so their counts must stay whole.
            keys.append(design.sampling_weights)
        codes, first = merge_rows(len(rows), keys)
        return cls(rows[first], design.subpopulation().merged(codes, first))

    def regrouped(self, places: Ints) -> "Units":
        """Return the same units for a sample in which row i has been merged into row places[i]."""
        return replace(self, rows=places[self.rows])

    def totals(self, weights: Floats) -> Floats:
        """Sum weights of the design's rows into a weight for each row of the sample."""
        return np.bincount(self.rows, weights).astype(np.float64, copy=False)

    def variances(self, influences: Floats) -> Floats:
        """Return each quantity's variance under the design, from influences (rows × quantities).

        An influence is the derivative of a quantity in the weight of one of the sample's rows.
        """
        return total_variances(self.design, influences[self.rows])

    def covariance(self, influences: Floats) -> Floats:
        """Return the quantities' covariance under the design, from influences as in `variances`."""
        from bicens._inference.sandwich import score_covariance

        return score_covariance([influences[self.rows]], self.design)


def sample_variances(sample: RankedSample, units: Units | None, influences: Floats) -> Floats:
    """Return each quantity's variance from influences (rows × quantities), under any design.

    For independent rows it is Σ count × (weight × influence)². A quantity with an influence of NaN
    has a variance of NaN.
    """
    if units is None:
        return (sample.counts * sample.weights**2) @ influences**2
    variances = np.maximum(units.variances(np.nan_to_num(influences)), 0.0)
    return np.where(np.isnan(influences).any(axis=0), np.nan, variances)


def critical_value(units: Units | None, level: float) -> float:
    """Return the two-sided critical value: Student's t under a design, and else the normal's."""
    if units is None or units.design.scheme.degrees is None:
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(units.design.scheme.degrees, (1 + level) / 2))


def design_facts(weight_type: str, units: Units | None) -> dict[str, str]:
    """Return a summary's lines on sampling weights and on the design, where the fit has those."""
    facts = {}
    if weight_type == "sampling":
        facts["Weights"] = "sampling"
    if units is not None:
        facts["Design"] = units.design.scheme.describe()
    return facts
