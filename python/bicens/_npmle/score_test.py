"""The test that sums each group's scores, and the null law of its statistic."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtrc, fdtrc

from bicens._arrays import Floats
from bicens._curves.solving import distribution, solve
from bicens._inference.hypothesis import HypothesisTest
from bicens._npmle.design_effect import DesignEffect, design_effect
from bicens._npmle.group_rows import LabelledRows
from bicens._npmle.permutations import DEFAULT_PERMUTATIONS, deal, group_sizes
from bicens._npmle.scores import Kind, Scores
from bicens._runtime.batches import map_chunks
from bicens._runtime.native import SolverSettings
from bicens._sample.observations import Observations

NAMES = {"logrank": "Log-rank test", "wilcoxon": "Wilcoxon test"}
# Cochran's rule: the χ² law needs this many expected events, or their like, in every group.
_FEWEST_EVENTS = 5
_ROUNDING = 1e-9


def score_test(
    rows: LabelledRows, kind: Kind, n_permutations: int | None, seed: int, null: str
) -> HypothesisTest:
    positions = range(len(rows.observations.times))
    scores = [pooled_scores(rows.observations, position, kind) for position in positions]
    weighted = rows.weights[:, None] * np.column_stack([each.values() for each in scores])
    values, whitening = rows.standardised(weighted)
    statistic, method = rows.chi_square(values), NAMES[kind]
    df = (len(rows.sizes) - 1) * values.shape[1]
    if statistic < _ROUNDING:
        return HypothesisTest(0.0, df or None, 1.0, null, method)

    squares = (values**2).sum(axis=1)
    kurtosis = np.average(
        (squares / np.average(squares, weights=rows.counts)) ** 2, None, rows.counts
    )
    effect = design_effect(rows, scores, whitening, float(kurtosis))
    ratio, shape, residual_df = effect or DesignEffect(1.0, df, np.inf)
    if effect is not None:
        method += f" with a design effect of {ratio:.3g}"
    is_small = rows.sizes.min() / kurtosis < _FEWEST_EVENTS
    is_whole = (rows.counts == np.round(rows.counts)).all()
    if n_permutations is None and residual_df < np.inf:
        p_value = float(fdtrc(shape, residual_df, statistic / ratio / df))
        return HypothesisTest(statistic, df, p_value, null, method)
    if n_permutations is None and not (is_small and is_whole):
        return HypothesisTest(statistic, df, float(chdtrc(df, statistic / ratio)), null, method)

    count = n_permutations or DEFAULT_PERMUTATIONS
    task = partial(_permuted, values, rows.counts, group_sizes(rows.counts, rows.groups), seed)
    permuted = map_chunks(task, range(count), "permutations", 100, float)
    as_large = sum(each >= statistic / ratio * (1 - 1e-7) for each in permuted)
    method += f" {'with' if effect is None else 'and'} {count:,} permutations"
    return HypothesisTest(statistic, None, (1 + as_large) / (1 + count), null, method)


def pooled_scores(observations: Observations, position: int, kind: Kind) -> Scores:
    time = observations.times[position]
    alone, settings = replace(observations, times=[time]), SolverSettings()
    pooled = distribution(solve(settings, [alone])[0], alone, settings, "sampling")
    return Scores.of(kind, pooled, time)


def _permuted(
    values: Floats, counts: Floats, sizes: Sequence[int], seed: int, numbers: Sequence[int]
) -> list[float]:
    if sum(sizes) > 4 * len(counts):
        sums = (deal(counts, sizes, seed, number) @ values for number in numbers)
    else:
        # Where few rows repeat, shuffling is faster than dealing.
        units, starts = (
            np.repeat(values, counts.astype(np.int64), axis=0),
            np.cumsum([0, *sizes[:-1]]),
        )
        streams = (np.random.default_rng([seed, number]) for number in numbers)
        sums = (np.add.reduceat(units[it.permutation(len(units))], starts) for it in streams)
    shares = 1 / np.array(sizes)
    return [float((shares @ each**2).sum()) for each in sums]
