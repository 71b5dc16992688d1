"""The bootstrap of pairs or clusters, and replicate weights."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bicens._arrays import Floats
from bicens._curves.resampling import (
    Bootstrap,
    BootstrapOptions,
    as_numbers,
    attempt,
    warn_if_misleading,
)
from bicens._curves.reweighting import reweight
from bicens._dabrowska.surface import Surface
from bicens._errors import DataError, warn
from bicens._runtime.options import check_fraction


def bootstrap(
    surface: Surface,
    statistic: Callable[[Surface], ArrayLike],
    plan: BootstrapOptions,
    level: float,
) -> Bootstrap:
    """That of any statistic, which runs here on one replicate after another."""
    check_fraction("level", level)
    estimate = as_numbers(statistic(surface))

    def evaluate(counts: Floats) -> Floats | DataError:
        recounted = replace(surface, sample=surface.sample.recount(counts), units=None)
        return attempt(statistic, recounted, estimate)

    result = resample(surface, estimate, np.asarray, evaluate, plan, level)
    warn_if_misleading(result, "tidy()")
    return result


def resample(
    surface: Surface,
    estimate: Floats,
    compute: Callable[[Floats], Floats],
    finish: Callable[[Floats], Floats | DataError],
    plan: BootstrapOptions,
    level: float,
) -> Bootstrap:
    """Run `reweight` on the pairs, with any warning about their weights."""
    result = reweight(surface.sample, surface.units, estimate, compute, finish, plan, level)
    if surface.doubt:
        warn(surface.doubt)
    return result
