"""The design behind a model-free fit, whose own rows are only the distinct times."""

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
    """The rows of a design, each of which adds its weight to one row of a ranked sample."""

    rows: Ints
    design: Design

    @classmethod
    def of(cls, rows: Ints, design: Design) -> "Units":
        keys: list[Ints | Floats] = [rows, *design.keys]
        if design.strata is not None and design.sampling_weights is not None:
            # The bootstrap draws these rows themselves, so their counts must stay whole.
            keys.append(design.sampling_weights)
        codes, first = merge_rows(len(rows), keys)
        return cls(rows[first], design.subpopulation().merged(codes, first))

    def regrouped(self, places: Ints) -> "Units":
        """For a coarser sample, in which the old one's rows have these places."""
        return replace(self, rows=places[self.rows])

    def totals(self, weights: Floats) -> Floats:
        """From other weights of the design's rows, those of the sample's."""
        return np.bincount(self.rows, weights).astype(np.float64, copy=False)

    def variances(self, influences: Floats) -> Floats:
        """Those of quantities that a unit of weight in each row of the sample moves so far."""
        return total_variances(self.design, influences[self.rows])

    def covariance(self, influences: Floats) -> Floats:
        from bicens._inference.sandwich import score_covariance

        return score_covariance([influences[self.rows]], self.design)


def sample_variances(sample: RankedSample, units: Units | None, influences: Floats) -> Floats:
    """From the sample's rows × influences, with or without a design. NaN stays NaN."""
    if units is None:
        return (sample.counts * sample.weights**2) @ influences**2
    variances = np.maximum(units.variances(np.nan_to_num(influences)), 0.0)
    return np.where(np.isnan(influences).any(axis=0), np.nan, variances)


def critical_value(units: Units | None, level: float) -> float:
    """How many standard errors an interval reaches: by t under a design."""
    if units is None or units.design.scheme.degrees is None:
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(units.design.scheme.degrees, (1 + level) / 2))


def design_facts(units: Units | None) -> dict[str, str]:
    return {} if units is None else {"Design": units.design.scheme.describe()}
