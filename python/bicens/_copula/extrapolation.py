"""This module says when Kendall's τ rests on the family, because most times were not seen.

τ is a mean over the whole of both distributions. Families that agree on the part that was followed
can differ widely on the rest, and no family's own interval allows for that.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtr

from bicens._copula.advice import comparison_of_families
from bicens._copula.dependence import dependence_table
from bicens._copula.mle import is_perfect, kendall_error, kendall_of, rival_fit
from bicens._margins.fitted_margins import FittedMargins, log_survival
from bicens._margins.kernel import FAMILIES
from bicens._margins.mle import MarginEstimate

# If more than this share of the times lie outside the follow-up, the families are compared when the
# user asks for τ.
MOSTLY_UNSEEN = 1 / 2
# Above this share, `copula` compares them unasked. It is higher because that costs a few fits.
LARGELY_UNSEEN = 2 / 3
# A family fits if its AIC is within this of the best.
_FITS = 4.0
# A 95% interval is warned of if it covers less than this, once the family counts as unknown.
_LEAST_COVERAGE = 0.8
_LEVEL = 0.95


class FamilyTau(NamedTuple):
    """A FamilyTau is one family's estimate of Kendall's τ, with its error and 95% interval."""

    family: str
    aic: float
    """The AIC less that of the fit's own family, with the deviance divided by the design effect."""
    kendall: float
    error: float
    conf_low: float
    conf_high: float


@dataclass(frozen=True)
class Extrapolation:
    """An Extrapolation compares τ under the fit's own family with τ under the others."""

    unseen: float
    """The share of the times that lie outside the follow-up."""
    own: FamilyTau
    families: list[FamilyTau]
    """Every family's estimate, including the fit's own, in order of AIC."""

    @property
    def fitting(self) -> list[FamilyTau]:
        """Return the families that fit about as well as the best."""
        return [family for family in self.families if family.aic <= self.families[0].aic + _FITS]

    @property
    def coverage(self) -> float:
        """Return the probability that the fit's interval holds τ, if the family is unknown.

        Each family gives τ a normal law, and these are averaged with Akaike weights, exp(−AIC / 2).
        """
        rows = [(family.aic, family.kendall, family.error) for family in self.families]
        aic, kendall, error = np.array(rows).T
        weights = np.exp((aic[0] - aic) / 2)
        below_high = ndtr((self.own.conf_high - kendall) / error)
        below_low = ndtr((self.own.conf_low - kendall) / error)
        return float(weights @ (below_high - below_low) / weights.sum())

    def warning(self) -> str | None:
        """Return the text of the warning, or None if the fit's own interval will do."""
        if self.coverage >= _LEAST_COVERAGE:
            return None
        fitting = sorted(self.fitting, key=lambda family: family.kendall)
        least = fitting[0]
        most = fitting[-1]
        low = min(family.conf_low for family in fitting)
        high = max(family.conf_high for family in fitting)
        if least is most:
            others = (
                f"The {most.family!r} family fits best by far, and gives {most.kendall:.2f}, with "
                f"a 95% interval from {low:.2f} to {high:.2f}. Report that, with the family's name"
            )
        else:
            others = (
                f"The families that fit give from {least.kendall:.2f} ({least.family}) to "
                f"{most.kendall:.2f} ({most.family}), and their 95% intervals together run from "
                f"{low:.2f} to {high:.2f}. Report that range"
            )
        return (
            f"Kendall's τ is mostly extrapolated: {self.unseen:.0%} of the times lie outside the "
            f"follow-up, so its estimate of {self.own.kendall:.2f} rests on the form of the "
            f"{self.own.family!r} family, and its interval does not allow for that. {others}; "
            f"{comparison_of_families()} has each family's fit."
        )

    def tables(self) -> dict[str, pl.DataFrame]:
        """Return the summary's table of the families that fit, if they disagree on τ."""
        widest_gap = max(abs(family.kendall - self.own.kendall) for family in self.fitting)
        if widest_gap <= self.own.error and self.warning() is None:
            return {}
        caption = (
            "Kendall's τ is mostly extrapolated. The families that fit, as in "
            f"{comparison_of_families()}"
        )
        table = pl.DataFrame(self.fitting, schema=FamilyTau._fields, orient="row")
        return {caption: table.drop("aic", "error")}


def unseen_share(fitted: FittedMargins) -> float:
    """Return the share of event times outside the follow-up, among pairs with both members seen.

    It is the larger of the shares that come after the last inspection and before the first. If the
    two members have different margins, it is the larger of theirs. Under delayed entry, each event
    is weighted by the fitted probability of surviving to its entry.
    """
    units = fitted.units
    model = fitted.model
    is_whole = units.is_seen.all(axis=0)
    weights = units.design.weights * is_whole / (units.design.weights @ is_whole)
    has_ended = np.isfinite(units.limits.right).astype(np.float64)
    if units.entry is not None:
        for position, member in enumerate(units.regressors):
            logs = log_survival(fitted.estimate, position, member, units.entry[position])[0]
            has_ended[position] *= np.exp(logs)
    after_last_look = 1 - has_ended @ weights
    before_first_look = (units.limits.left <= 0) @ weights
    shares = np.array([after_last_look, before_first_look])
    if model.n_margins == 1:
        shares = shares.mean(axis=1)
    return float(shares.max())


def is_left_to_dependence(fitted: FittedMargins) -> bool:
    """Say whether any warning of an extrapolated τ falls to the method `dependence`.

    That is so unless the family is independence, or so many times are unseen that `copula` compared
    the families while fitting.
    """
    return fitted.model.family != "independent" and unseen_share(fitted) <= LARGELY_UNSEEN


def extrapolation(fitted: FittedMargins, above: float) -> Extrapolation | None:
    """Refit under the other families if the share of unseen times exceeds `above`.

    Return None otherwise, and also where τ has no ordinary interval, of which the fit has its own
    warnings.
    """
    estimate = fitted.estimate
    family = fitted.model.family
    if family == "independent" or not estimate.converged or is_perfect(estimate):
        return None
    unseen = unseen_share(fitted)
    # On rounded times the families' AICs measure how well each fits the heaps.
    if not unseen > above or fitted.units.has_rounded_times:
        return None
    row = dependence_table(fitted, _LEVEL).filter(term="kendall").row(0, named=True)
    naive_error = kendall_error(estimate)
    if not (row["std_error"] and naive_error > 0):
        return None
    own = FamilyTau(
        family, 0.0, row["estimate"], row["std_error"], row["conf_low"], row["conf_high"]
    )
    # Under a design the likelihood ratios and the variances are too large or small by this factor.
    design_effect = 1.0 if fitted.units.design.is_simple else (own.error / naive_error) ** 2
    families = [own]
    for name, kind in FAMILIES.items():
        # bb1 would only repeat the two families that it joins.
        if name != family and len(kind.slots) == 1:
            rival = rival_fit(estimate, fitted.units, name)
            if rival is not None:
                families.append(_family_tau(rival, fitted, own, design_effect))
    return Extrapolation(unseen, own, sorted(families, key=lambda tau: tau.aic))


def _family_tau(
    rival: MarginEstimate, fitted: FittedMargins, own: FamilyTau, design_effect: float
) -> FamilyTau:
    """Describe another family's τ. Its interval is symmetric in artanh τ, as the fit's own is."""
    deviance = 2 * (fitted.estimate.loglik - rival.loglik) / design_effect
    aic = deviance + 2 * (rival.model.n_free - fitted.model.n_free)
    kendall = kendall_of(rival)
    # An estimate on its family's boundary has no error, so it borrows the fit's.
    error = kendall_error(rival) * np.sqrt(design_effect) or own.error
    half_width = fitted.covariance.critical_value(_LEVEL) * error / (1 - kendall**2)
    low, high = np.tanh(np.arctanh(kendall) + np.array([-half_width, half_width])).tolist()
    if FAMILIES[rival.model.family].is_bounded:
        low = max(low, 0.0)
    return FamilyTau(rival.model.family, aic, kendall, float(error), low, high)
