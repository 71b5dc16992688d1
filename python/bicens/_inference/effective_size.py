"""The effective number of clusters, or of independent rows, on which each term's error rests.

A sandwich variance is a sum over clusters. If cluster g is expected to add γ_g to it, the sum is as
steady as one over (Σ γ)² / Σ γ² equal clusters. What a cluster does add is no guide to γ_g: a term
that fits one cluster's mean makes that cluster's score zero. So γ_g is built from its rows.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bicens._arrays import Floats, Ints
from bicens._errors import listing
from bicens._inference.sandwich import ScoreBlocks
from bicens._runtime.cautions import caution
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme

# Student's t keeps intervals honest well below these, but not the errors that tables print.
FEWEST_CLUSTERS, FEWEST_ROWS = 6, 2.25
# Beyond this many, clusters share slots. That bounds the memory, and hardly moves a small count.
_SLOTS = 1021
_SHOWN = 5


class EffectiveCounts:
    """Built up from blocks of influences: how far a row of weight 1 moves each term."""

    def __init__(self, n_terms: int, n_clusters: int | None, *, realised: bool = True) -> None:
        """Influences are `realised` if they hold the rows' own errors, and not typical sizes."""
        self._clustered, self._realised = n_clusters is not None, realised
        slots = min(n_clusters or 1, _SLOTS)
        self._squares, self._sizes = np.zeros((2, slots, n_terms))
        self._fourths = np.zeros(n_terms)

    def add(self, influences: Floats, rows: Design, patterns: Ints | None = None) -> None:
        """`influences` is rows × terms; with `patterns`, row i has the line `patterns[i]` of it."""
        lines = np.arange(len(influences)) if patterns is None else patterns
        squared = influences**2
        # w for w repeats, and w⁴ for a sampling weight.
        fourths = rows.squares * (rows.squares / np.where(rows.weights > 0, rows.weights, 1)) ** 2
        self._fourths += np.bincount(lines, fourths, len(squared)) @ squared**2
        if rows.clusters is None:
            self._squares += np.bincount(lines, rows.squares, len(squared)) @ squared
            return
        at, shape = (rows.clusters % _SLOTS, lines), (len(self._squares), len(squared))
        self._squares += np.asarray(sparse.csr_array((rows.squares, at), shape=shape) @ squared)
        self._sizes += sparse.csr_array((rows.weights, at), shape=shape) @ np.abs(influences)

    def result(self, variances: Floats) -> Floats:
        """The counts, given the terms' sandwich variances. Infinite where a term has none."""
        with np.errstate(all="ignore"):
            total, spread = self._squares.sum(axis=0), self._fourths
            if self._clustered:
                # Large clusters weigh more as their rows are more alike, which the variance shows.
                excess = self._sizes**2 - self._squares
                alike = np.nan_to_num(np.clip((variances - total) / excess.sum(axis=0), 0, 1))
                shares = self._squares + alike * np.maximum(excess, 0)
                total, spread = shares.sum(axis=0), (shares**2).sum(axis=0)
            if self._realised:
                # A normal error's fourth power is on average three times its variance squared.
                spread = spread - 2 / 3 * self._fourths
            counts = total**2 / spread
            if self._clustered:
                counts = np.minimum(counts, np.count_nonzero(self._squares, axis=0))
        return np.where(np.isfinite(counts) & (variances > 0), counts, np.inf)


def effective_counts(influences: ScoreBlocks, rows: Design, variances: Floats) -> Floats:
    """From each row's unweighted score times the inverse information, in consecutive blocks."""
    counts, stop = EffectiveCounts(len(variances), rows.n_clusters), 0
    for block in influences:
        span = slice(stop, stop := stop + len(block))
        counts.add(block, rows.take(span))
    return counts.result(variances)


def degrees_of_freedom(terms: Sequence[str], counts: Floats, *, scheme: Scheme) -> Floats:
    """Those of each term's t statistic. Cautions against terms that rest on too little.

    In a survey only such terms have fewer than the design.
    """
    clustered = scheme.n_clusters is not None
    few = np.flatnonzero(counts < (FEWEST_CLUSTERS if clustered else FEWEST_ROWS))
    if len(few):
        few = few[np.argsort(counts[few].round(1), kind="stable")]
        named = listing([f"{terms[at]!r} ({counts[at]:.1f})" for at in few.tolist()], _SHOWN, str)
        unit, remedy = "rows", "Merge rare levels, trim extreme weights or values, or add rows."
        if clustered:
            unit = "clusters"
            remedy = (
                "Merge levels so that each spans more clusters, or keep such a term as a control "
                "and report no test of it."
            )
        caution(
            f"Too few effective {unit} bear on {named}. Such a term's standard "
            f"error can be far too small, and its test and interval are not reliable. {remedy}"
        )
    own = np.maximum(counts - 1, 1)
    if scheme.degrees is None:
        return own
    degrees = np.full(len(terms), float(scheme.degrees))
    degrees[few] = np.minimum(degrees, own)[few]
    return degrees
