"""This module correlates two times of an MLE, with each region's mass at its upper corner.

A *region* is an interval (on several axes, a rectangle) on which the estimate can put probability
mass. Its *upper corner* has its right limit on each axis. A *bracket* is a side of a region that is
an interval and not an exact time. Mass is in an *open tail* if a right limit is ∞. Times are coded
as integer *atoms*: atom 2k is an axis's k-th distinct limit, and atom 2k + 1 is the open gap after
it.
"""

from collections.abc import Sequence

import numpy as np

from bicens._arrays import Bools, Floats
from bicens._curves.axes import Axis, check_one_for_each, pair_of
from bicens._curves.diagnostics import is_exact
from bicens._curves.distribution import Distribution
from bicens._curves.orthants import extreme_corners, in_orthants
from bicens._errors import DataError, warn, warnings_are_held
from bicens._runtime.native import Spans
from bicens._runtime.options import check_choice

# Less mass than this is what a solver leaves behind, not what the data support.
_TRACE = 1e-7
# Ties within brackets bring a warning if they change a correlation by more than this.
_NOTABLE_TIES = 0.03
_NAMES = {
    "pearson": "Pearson's correlation",
    "kendall": "Kendall's tau-b",
    "spearman": "Spearman's rho",
}


def correlation(
    fitted: Distribution, kind: str, upto: object, axes: Sequence[str | int] | None
) -> float:
    """Return the correlation of two times, given that both are at most `upto`."""
    check_choice("kind", kind, tuple(_NAMES))
    positions = list(pair_of(fitted.axes, axes, "A correlation"))
    pair = [fitted.axes[position] for position in positions]
    regions = fitted.estimate.regions[:, positions]
    masses = fitted.estimate.masses
    ends = np.stack([pair[side].times_at(regions[:, side, 1]) for side in (0, 1)], axis=1)

    limits = upto_times(pair, upto)
    corner = np.array([[axis.atoms(limit) for axis, limit in zip(pair, limits, strict=True)]])
    upper_corners, lower_corners = extreme_corners(regions, "cdf")
    is_within = in_orthants(upper_corners, corner, "cdf")[0]
    is_partly_within = in_orthants(lower_corners, corner, "cdf")[0]
    _refuse_open_tails(pair, ends[is_within], masses[is_within])
    is_kept = is_within & np.isfinite(ends).all(axis=1)
    _check_spread(pair, ends[is_kept & (masses > _TRACE)])
    # The check of uniqueness would cost a bootstrap replicate more than its fit.
    if not warnings_are_held():
        _warn_if_undetermined(fitted, kind, regions, is_kept, is_partly_within & ~is_within)

    x, y = ends[is_kept].T
    weights = masses[is_kept] / masses[is_kept].sum()
    if kind == "kendall":
        value = _kendall(x, y, weights)
    elif kind == "spearman":
        value = _pearson(_mid_ranks(x, weights), _mid_ranks(y, weights), weights)
    else:
        value = _pearson(x, y, weights)
    _warn_of_brackets(kind, value, regions[is_kept], weights)
    return value


def upto_times(pair: Sequence[Axis], upto: object) -> list[Floats]:
    """Return the limit of each of two axes as a number, from one time or two. None is ∞."""
    given = list(upto) if isinstance(upto, tuple | list | np.ndarray) else [upto, upto]
    check_one_for_each(pair, given, "limit in upto")
    limits = [
        np.array(np.inf) if limit is None else axis.numbers(limit)
        for axis, limit in zip(pair, given, strict=True)
    ]
    if any(limit.ndim for limit in limits):
        raise DataError("upto takes one time, or one for each of the two axes.")
    return limits


def _pearson(x: Floats, y: Floats, weights: Floats) -> float:
    """Return Σ w x y / √(Σ w x² × Σ w y²) of the centred values, for weights w that sum to 1."""
    x = _centred(x, weights)
    y = _centred(y, weights)
    covariance = weights @ (x * y)
    variance_product = (weights @ x**2) * (weights @ y**2)
    return float(np.clip(covariance / np.sqrt(variance_product), -1, 1))


def _centred(values: Floats, weights: Floats) -> Floats:
    """Subtract the weighted mean, and scale into [−1, 1] so that squares cannot overflow."""
    deviations = values - weights @ values
    scaled: Floats = deviations / np.abs(deviations).max()
    return scaled


def _mid_ranks(times: Floats, weights: Floats) -> Floats:
    """Return the weight below each time, plus half of the weight that ties with it."""
    _, places = np.unique(times, return_inverse=True)
    tied_weights = np.bincount(places, weights)
    ranks: Floats = (np.cumsum(tied_weights) - tied_weights / 2)[places]
    return ranks


def _kendall(x: Floats, y: Floats, weights: Floats) -> float:
    """Return Kendall's tau-b, in which each pair of regions counts by the product of its masses."""
    from scipy.stats import weightedtau

    # SciPy weighs an element by its rank, so each region's own index serves as that rank.
    indices = np.arange(len(x))
    result = weightedtau(x, y, rank=indices, weigher=lambda index: weights[index], additive=False)
    return float(result.statistic)


def _refuse_open_tails(pair: Sequence[Axis], ends: Floats, masses: Floats) -> None:
    """Refuse mass at an infinite upper corner (`ends`, regions × 2), and suggest an `upto`."""
    tail_mass = masses[np.isinf(ends).any(axis=1)].sum()
    if tail_mass <= _TRACE:
        return
    last_times = [column[np.isfinite(column)].max(initial=-np.inf) for column in ends.T]
    example = ", ".join(
        repr(axis.scale.to_values(time)) for axis, time in zip(pair, last_times, strict=True)
    )
    raise DataError(
        f"A mass of {tail_mass:.3g} lies in an open tail, where the data do not say how large the "
        "times are, so there is no correlation for the whole distribution. Ask for it among the "
        f"pairs up to some times, as in upto=({example})."
    )


def _check_spread(pair: Sequence[Axis], ends: Floats) -> None:
    """Refuse upper corners (regions × 2) that all share one time on either axis."""
    for axis, times in zip(pair, ends.T, strict=True):
        if len(np.unique(times)) < 2:
            raise DataError(
                f"The fit has mass at fewer than two times of {axis.name!r} there, so the "
                "correlation is undefined. Raise upto."
            )


def _warn_if_undetermined(
    fitted: Distribution, kind: str, regions: Spans, is_kept: Bools, straddles_upto: Bools
) -> None:
    """Warn if another maximiser of the likelihood could give a different correlation."""
    masses = fitted.estimate.masses
    doubts = []
    straddling = masses[straddles_upto].sum()
    if straddling > _TRACE:
        doubts.append(f"a mass of {straddling:.3g} may lie on either side of upto, and is left out")
    # Atoms 0 and 1 lie below every finite limit.
    is_open_below = (regions[:, :, 0] < 2).any(axis=1)
    open_below = masses[is_kept & is_open_below].sum()
    if kind == "pearson" and open_below > _TRACE:
        doubts.append(f"a mass of {open_below:.3g} has no lower limit, and counts at its upper one")
    if not fitted.is_unique:
        doubts.append("other masses fit the data as well, and may give another value")
    if doubts:
        warn(
            f"This is {_NAMES[kind]}, over a mass of {masses[is_kept].sum():.3g}. It is not fully "
            f"determined by the data: {'; '.join(doubts)}."
        )


def _warn_of_brackets(kind: str, value: float, regions: Spans, weights: Floats) -> None:
    """Warn if many times share a bracket, and so count as tied though one of them came first."""
    bracketed_weights = np.where(is_exact(regions), 0.0, weights[:, None])
    brackets = regions[:, :, 1] // 2
    tied_shares = np.empty(2)
    for side in (0, 1):
        bracket_masses = np.bincount(brackets[:, side], bracketed_weights[:, side])
        tied_shares[side] = (bracket_masses**2).sum()
    # This is how much tau-b gains from leaving the tied pairs out.
    change = abs(value) * (1 - np.sqrt(np.prod(1 - tied_shares)))
    if change > _NOTABLE_TIES:
        if kind == "kendall":
            effect = "leaves out, and so it is usually further from 0"
        else:
            effect = "cannot order, and so it is usually nearer to 0"
        warn(
            f"This is {_NAMES[kind]} of the brackets, not of the times inside them. Up to "
            f"{tied_shares.max():.0%} of pairs of observations share a bracket, which it {effect} "
            "than that of the times. Report it as a correlation of grouped times."
        )
