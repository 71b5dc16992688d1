"""This module gives rank correlations among the pairs whose times are both within given limits.

A `Surface` is Dabrowska's estimate of the joint survival. Times are coded as integer *atoms*: atom
2k is an axis's k-th distinct limit, and atom 2k + 1 is the open gap after it. The *corner* holds
the atoms of the two limits in `upto`.
"""

from functools import partial

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._curves.correlation import upto_times
from bicens._curves.estimand import Estimand, Refit
from bicens._curves.resampling import BootstrapOptions
from bicens._curves.tables import Uncertainty, estimate_errors, results_table
from bicens._dabrowska.surface import Surface
from bicens._dabrowska.tidy import FEW_PAIRS
from bicens._errors import DataError, warn
from bicens._runtime.options import check_choice, check_fraction, either, option

KINDS = ("kendall", "spearman")
# An interval narrower than this comes from pairs in a perfect order, which no replicate disturbs.
_NO_WIDTH = 1e-9


def correlation(surface: Surface, kind: str, upto: object) -> float:
    """Return Kendall's tau-b or Spearman's rho among the pairs with both times at most `upto`."""
    check_choice("kind", kind, KINDS)
    estimates = _estimates(surface, _upper_corner(surface, upto))
    return float(estimates[KINDS.index(kind)])


def dependence(
    surface: Surface, upto: object, plan: BootstrapOptions, level: float
) -> pl.DataFrame:
    """Return a table of both rank correlations, with standard errors and limits by resampling."""
    check_fraction("level", level)
    corner = _upper_corner(surface, upto)
    refit = Refit(partial(_correlations, surface, corner), _checked)
    estimand = Estimand(surface, _estimates(surface, corner), refit)
    std_error, low, high = estimate_errors(estimand, None, plan, level)
    errors = Uncertainty(std_error, np.clip(low, -1, 1), np.clip(high, -1, 1))

    finite_corner = np.minimum(corner, surface.infinity - 1)
    n_pairs = surface.n_known(finite_corner[None], "cdf")[0]
    has_width = np.min(errors.conf_high - errors.conf_low) > _NO_WIDTH
    if n_pairs < FEW_PAIRS or not has_width:
        warn(
            "These correlations have no interval: resampling cannot show their error from fewer "
            f"than {FEW_PAIRS} pairs with both events seen (here {n_pairs:,.0f}), or from a "
            "perfect order."
        )
        errors = Uncertainty.unknown(len(KINDS))
    return results_table(estimand.values, errors).insert_column(0, pl.Series("term", KINDS))


def _upper_corner(surface: Surface, upto: object) -> Ints:
    """Return the atoms of the two limits, after checking that follow-up lasts that long."""
    limits = upto_times(surface.axes, upto)
    corner = np.array([axis.atoms(limit) for axis, limit in zip(surface.axes, limits, strict=True)])
    finite_corner = np.minimum(corner, surface.infinity - 1)
    # The points are each limit alone, and then both together.
    points = finite_corner * np.array([[1, 0], [0, 1], [1, 1]])
    is_extrapolated = surface.is_extrapolated(points, surface.at(points, "survival"))
    if is_extrapolated[:2].any():
        name = surface.axes[int(is_extrapolated.argmax())].name
        raise DataError(
            f"Follow-up of {name!r} ends while some of its mass is still to come, so the data give "
            "no correlation that far. Ask for it among the pairs up to earlier times, as in "
            f"{_suggested_limits(surface)}."
        )
    if is_extrapolated[2]:
        warn(
            f"No pair is seen to outlive both limits of {option('upto')}, so part of this "
            f"correlation is extrapolated. Lower them, as in {_suggested_limits(surface)}."
        )
    return corner


def _suggested_limits(surface: Surface) -> str:
    """Return the text of an `upto` argument for a message, with limits that some pairs outlive.

    The two limits have the same rank among the observed times of their axes.
    """
    ordered = np.sort(surface.starts, axis=0)
    ranks = [np.searchsorted(ordered[:, axis], surface.starts[:, axis]) for axis in (0, 1)]
    lesser_ranks = np.sort(np.min(ranks, axis=0))
    # A quarter of a small sample outlives the limits.
    n_outliving = min(FEW_PAIRS, (len(lesser_ranks) + 3) // 4)
    atoms = ordered[lesser_ranks[-n_outliving]]
    first, second = (
        axis.scale.to_values(axis.times_at(atom - 1))
        for axis, atom in zip(surface.axes, atoms, strict=True)
    )
    return either(f"upto=({first!r}, {second!r})", f"--upto '{first},{second}'")


def _estimates(surface: Surface, corner: Ints) -> Floats:
    """Return Kendall's and Spearman's correlations up to the corner, for the observed counts."""
    return _checked(_correlations(surface, corner, surface.sample.counts[None])[0])


def _correlations(surface: Surface, corner: Ints, counts: Floats) -> Floats:
    """Return both correlations (replicates × 2) for each line of `counts`, NaN if undefined."""
    sums = surface.mass_sums(corner, counts)
    # Negative masses can take a correlation outside [−1, 1].
    return np.clip(np.stack([sums.kendall, sums.spearman], axis=1), -1.0, 1.0)


def _checked(correlations: Floats) -> Floats:
    """Return the correlations, and raise a DataError if they are undefined."""
    if np.isnan(correlations).any():
        raise DataError(
            "The estimate has positive mass at fewer than two times of an axis there, so the "
            f"correlation is undefined. It needs more events, as a higher {option('upto')} may "
            "give."
        )
    return correlations
