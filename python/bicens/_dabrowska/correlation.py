"""Rank correlations among the pairs whose times are both within given limits."""

from functools import partial

import numpy as np
import polars as pl

from bicens._arrays import Floats, Ints
from bicens._curves.correlation import upto_times
from bicens._curves.resampling import BootstrapOptions, table_limits
from bicens._dabrowska.resampling import resample
from bicens._dabrowska.surface import Surface
from bicens._dabrowska.tidy import FEW_PAIRS
from bicens._errors import DataError, warn
from bicens._runtime.options import check_choice, check_fraction, either, option

KINDS = ("kendall", "spearman")


def correlation(surface: Surface, kind: str, upto: object) -> float:
    check_choice("kind", kind, KINDS)
    return float(_estimates(surface, _corner(surface, upto))[KINDS.index(kind)])


def dependence(
    surface: Surface, upto: object, plan: BootstrapOptions, level: float
) -> pl.DataFrame:
    check_fraction("level", level)
    corner = _corner(surface, upto)
    compute = partial(_correlations, surface, corner)
    drawn = resample(surface, _estimates(surface, corner), compute, _defined, plan, level)
    table = drawn.tidy().insert_column(0, pl.Series("term", KINDS))
    low, high = np.clip(table_limits(drawn), -1, 1)
    table = table.with_columns(conf_low=low, conf_high=high)
    pairs = surface.known(np.minimum(corner, surface.infinity - 1)[None], "cdf")[0]
    if pairs >= FEW_PAIRS and np.min(high - low) > 1e-9:
        return table
    warn(
        f"These correlations have no interval: resampling cannot show their error from fewer than "
        f"{FEW_PAIRS} pairs with both events seen (here {pairs:,.0f}), or from a perfect order."
    )
    return table.with_columns(pl.lit(None, pl.Float64).alias(name) for name in table.columns[2:])


def _corner(surface: Surface, upto: object) -> Ints:
    """The atoms of the limits, up to which the data must say where the mass lies."""
    limits = upto_times(surface.axes, upto)
    corner = np.array([axis.atoms(it) for axis, it in zip(surface.axes, limits, strict=True)])
    last = np.minimum(corner, surface.infinity - 1)
    points = np.array([last * [1, 0], last * [0, 1], last])
    extrapolated = surface.is_extrapolated(points, surface.at(points, "survival"))
    if extrapolated[:2].any():
        name = surface.axes[int(extrapolated.argmax())].name
        raise DataError(
            f"Follow-up of {name!r} ends while some of its mass is still to come, so the data give "
            "no correlation that far. Ask for it among the pairs up to earlier times, as in "
            f"{_example(surface)}."
        )
    if extrapolated[2]:
        warn(
            f"No pair is seen to outlive both limits of {option('upto')}, so part of this "
            f"correlation is extrapolated. Lower them, as in {_example(surface)}."
        )
    return corner


def _example(surface: Surface) -> str:
    """Limits of equal rank on both axes, which some pairs outlive."""
    ordered = np.sort(surface.starts, axis=0)
    ranks = np.min(list(map(np.searchsorted, ordered.T, surface.starts.T)), axis=0)
    rank = np.sort(ranks)[-min(FEW_PAIRS, (len(ranks) + 3) // 4)]
    first, second = (
        axis.scale.to_values(axis.times_at(atom - 1))
        for axis, atom in zip(surface.axes, ordered[rank], strict=True)
    )
    return either(f"upto=({first!r}, {second!r})", f"--upto '{first},{second}'")


def _estimates(surface: Surface, corner: Ints) -> Floats:
    values = _defined(_correlations(surface, corner, surface.sample.counts[None])[0])
    if isinstance(values, DataError):
        raise values
    return values


def _correlations(surface: Surface, corner: Ints, counts: Floats) -> Floats:
    masses = surface.masses(corner, counts)
    # Negative masses can take a correlation outside.
    return np.clip(np.stack([masses.kendall, masses.spearman], axis=1), -1.0, 1.0)


def _defined(values: Floats) -> Floats | DataError:
    if not np.isnan(values).any():
        return values
    return DataError(
        "The estimate has positive mass at fewer than two times of an axis there, so the "
        f"correlation is undefined. It needs more events, as a higher {option('upto')} may give."
    )
