"""Correlation between two times of a fit, with each region's mass at its upper corner."""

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
_NOTABLE_TIES = 0.03


def correlation(
    fitted: Distribution, kind: str, upto: object, axes: Sequence[str | int] | None
) -> float:
    check_choice("kind", kind, ("pearson", "kendall", "spearman"))
    positions = list(pair_of(fitted.axes, axes, "A correlation"))
    pair = [fitted.axes[position] for position in positions]
    regions, masses = fitted.estimate.regions[:, positions], fitted.estimate.masses
    ends = np.stack([axis.times_at(regions[:, i, 1]) for i, axis in enumerate(pair)], axis=1)
    limits = upto_times(pair, upto)
    point = np.array([[axis.atoms(limit) for axis, limit in zip(pair, limits, strict=True)]])
    kept, touched = (in_orthants(at, point, "cdf")[0] for at in extreme_corners(regions, "cdf"))
    _refuse_open_tails(pair, ends[kept], masses[kept])
    straddling = masses[touched & ~kept].sum()
    kept &= np.isfinite(ends).all(axis=1)
    _check_spread(pair, ends[kept & (masses > _TRACE)])
    # The check of uniqueness would cost a bootstrap replicate more than its fit.
    if not warnings_are_held():
        open_below = (regions[:, :, 0] < 2).any(axis=1) & kept
        _warn_of_doubts(fitted, straddling, masses, kept, open_below & (kind == "pearson"))

    (x, y), weights = ends[kept].T, masses[kept] / masses[kept].sum()
    if kind == "kendall":
        value = _kendall(x, y, weights)
    elif kind == "spearman":
        value = _pearson(_mid_ranks(x, weights), _mid_ranks(y, weights), weights)
    else:
        value = _pearson(x, y, weights)
    _warn_of_brackets(kind, value, regions[kept], weights)
    return value


def _pearson(x: Floats, y: Floats, weights: Floats) -> float:
    x, y = (centred / np.abs(centred).max() for centred in (x - weights @ x, y - weights @ y))
    return float(np.clip(weights @ (x * y) / np.sqrt((weights @ x**2) * (weights @ y**2)), -1, 1))


def upto_times(pair: Sequence[Axis], upto: object) -> list[Floats]:
    given = list(upto) if isinstance(upto, tuple | list | np.ndarray) else [upto, upto]
    check_one_for_each(pair, given, "limit in upto")
    limits = [
        np.array(np.inf) if limit is None else axis.numbers(limit)
        for axis, limit in zip(pair, given, strict=True)
    ]
    if any(limit.ndim for limit in limits):
        raise DataError("upto takes one time, or one for each of the two axes.")
    return limits


def _refuse_open_tails(pair: Sequence[Axis], ends: Floats, masses: Floats) -> None:
    in_tail = masses[np.isinf(ends).any(axis=1)].sum()
    if in_tail <= _TRACE:
        return
    last = (column[np.isfinite(column)].max(initial=-np.inf) for column in ends.T)
    example = ", ".join(
        repr(axis.scale.to_values(time)) for axis, time in zip(pair, last, strict=True)
    )
    raise DataError(
        f"A mass of {in_tail:.3g} lies in an open tail, where the data do not say how large the "
        "times are, so there is no correlation for the whole distribution. Ask for it among the "
        f"pairs up to some times, as in upto=({example})."
    )


def _check_spread(pair: Sequence[Axis], ends: Floats) -> None:
    for axis, times in zip(pair, ends.T, strict=True):
        if len(np.unique(times)) < 2:
            raise DataError(
                f"The fit has mass at fewer than two times of {axis.name!r} there, so the "
                "correlation is undefined. Raise upto."
            )


def _warn_of_doubts(
    fitted: Distribution, straddling: float, masses: Floats, kept: Bools, open_below: Bools
) -> None:
    doubts = []
    if straddling > _TRACE:
        doubts.append(f"a mass of {straddling:.3g} may lie on either side of upto, and is left out")
    if (below := masses[open_below].sum()) > _TRACE:
        doubts.append(f"a mass of {below:.3g} has no lower limit, and counts at its upper one")
    if not fitted.maximisers.are_unique:
        doubts.append("other masses fit the data as well, and may give another value")
    if doubts:
        warn(
            f"This correlation, over a mass of {masses[kept].sum():.3g}, is not fully determined "
            f"by the data: {'; '.join(doubts)}."
        )


def _warn_of_brackets(kind: str, value: float, regions: Spans, weights: Floats) -> None:
    """Two times in one bracket count as tied, though one of them came first."""
    in_brackets = weights[:, None] * ~is_exact(regions)
    tied = np.array([
        (np.bincount(ends, masses) ** 2).sum()
        for ends, masses in zip(regions[:, :, 1].T // 2, in_brackets.T, strict=True)
    ])  # fmt: skip
    # This is how much tau-b gains from leaving those pairs out.
    if abs(value) * (1 - np.sqrt(np.prod(1 - tied))) > _NOTABLE_TIES:
        name, effect = {
            "kendall": ("Kendall's tau-b", "leaves out, and so it is usually further from 0"),
            "spearman": ("Spearman's rho", "cannot order, and so it is usually nearer to 0"),
            "pearson": ("Pearson's correlation", "cannot order, and so it is usually nearer to 0"),
        }[kind]
        warn(
            f"This is {name} of the brackets, not of the times inside them. Up to {tied.max():.0%} "
            f"of pairs of observations share a bracket, which it {effect} than that of the times. "
            "Report it as a correlation of grouped times."
        )


def _mid_ranks(times: Floats, weights: Floats) -> Floats:
    place = np.unique(times, return_inverse=True)[1]
    at = np.bincount(place, weights)
    ranks: Floats = (np.cumsum(at) - at / 2)[place]
    return ranks


def _kendall(x: Floats, y: Floats, weights: Floats) -> float:
    """Tau-b: each pair of regions counts by the product of their masses."""
    from scipy.stats import weightedtau

    ranks = np.arange(len(x))
    result = weightedtau(x, y, rank=ranks, weigher=lambda at: weights[at], additive=False)
    return float(result.statistic)
