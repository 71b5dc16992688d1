"""Each term's standard error rests on an effective number of clusters, or of independent rows.

A sandwich variance is a sum over clusters. If cluster g is expected to add γ_g to it, then the sum
is as precise as a sum over (Σ γ)² / Σ γ² equal clusters. This is the approximation of Satterthwaite
(1946), and it gives the degrees of freedom of the term's t statistic.

What a cluster does add is no guide to γ_g, since a term that fits one cluster's mean makes that
cluster's score zero. So γ_g is built from the influences of the cluster's rows. A row's influence
on a term is its influence function: the derivative of the term's estimate in the row's weight.

That derivative is the row's unweighted score times the inverse information. A pattern is a
distinct row of a matrix, stored once for all the rows that equal it. A slot is an accumulator that
holds one cluster's sums, or those of several if the clusters are very many.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bicens._arrays import Bools, Floats, Ints
from bicens._errors import listing
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreBlocks, blocks_with_designs
from bicens._runtime.cautions import caution
from bicens._sample.design import Design
from bicens._sample.scheme import Scheme

# A term with fewer effective clusters than this brings a warning. Student's t keeps the intervals'
# coverage well below it, but cannot mend the standard errors that tables print.
FEWEST_CLUSTERS = 6
# Without clusters, a term with fewer effective rows than this brings the same warning.
FEWEST_ROWS = 2.25
# Beyond this many, clusters share slots. That bounds the memory, and hardly moves a small count.
_MOST_SLOTS = 1021
# The caution names at most this many terms.
_MOST_TERMS_NAMED = 5
# A batch of influences, rows × terms, has about this many entries, which bounds its memory.
_ENTRIES_AT_ONCE = 250_000
# A batch has at least this many rows, so that a wide model is not slowed by tiny batches.
_FEWEST_ROWS_AT_ONCE = 1024


class EffectiveCounts:
    """This class accumulates each term's effective number of clusters, from blocks of rows.

    Without clusters, it gives the effective number of rows.
    """

    def __init__(self, n_terms: int, n_clusters: int | None, *, realised: bool = True) -> None:
        """Start with no rows.

        Influences are `realised` if they include the rows' own random residuals. Otherwise they
        give only the size that each row's influence is expected to have.
        """
        self._is_clustered = n_clusters is not None
        self._realised = realised
        n_slots = min(n_clusters or 1, _MOST_SLOTS)
        self._sums_of_squares = np.zeros((n_slots, n_terms))
        """Each cluster's Σ (weight × influence)², as clusters × terms."""
        self._absolute_sums = np.zeros((n_slots, n_terms))
        """Each cluster's Σ |weight × influence|, as clusters × terms."""
        self._fourth_powers = np.zeros(n_terms)
        """The whole sample's Σ (weight × influence)⁴, for each term."""

    def add(self, influences: Floats, rows: Design, patterns: Ints | None = None) -> None:
        """Add a block of rows, given their influences (rows × terms) and their design.

        With `patterns`, the influences are patterns × terms, and row i has those of `patterns[i]`.
        """
        n_patterns = len(influences)
        if patterns is None:
            patterns = np.arange(n_patterns)
        squared = influences**2
        # A fourth power has the factor w for a frequency weight, and w⁴ for a sampling weight.
        sampling_weights = rows.squares / np.where(rows.weights > 0, rows.weights, 1)
        fourth_factors = rows.squares * sampling_weights**2
        self._fourth_powers += np.bincount(patterns, fourth_factors, n_patterns) @ squared**2
        if rows.clusters is None:
            self._sums_of_squares += np.bincount(patterns, rows.squares, n_patterns) @ squared
            return
        cells = (rows.clusters % _MOST_SLOTS, patterns)
        shape = (len(self._sums_of_squares), n_patterns)
        squares_by_cluster = sparse.csr_array((rows.squares, cells), shape=shape)
        weights_by_cluster = sparse.csr_array((rows.weights, cells), shape=shape)
        self._sums_of_squares += np.asarray(squares_by_cluster @ squared)
        self._absolute_sums += weights_by_cluster @ np.abs(influences)

    def result(self, variances: Floats) -> Floats:
        """Return each term's effective count (Σ γ)² / Σ γ², given the terms' sandwich variances.

        The count is infinite for a term that has no variance.
        """
        with np.errstate(all="ignore"):
            if self._is_clustered:
                contributions = self._expected_contributions(variances)
                total = contributions.sum(axis=0)
                total_of_squares = (contributions**2).sum(axis=0)
            else:
                total = self._sums_of_squares.sum(axis=0)
                total_of_squares = self._fourth_powers
            if self._realised:
                # A normal error's fourth power is on average three times its variance squared, so
                # two thirds of the fourth powers are noise.
                total_of_squares = total_of_squares - 2 / 3 * self._fourth_powers
            counts = total**2 / total_of_squares
            if self._is_clustered:
                n_contributing = np.count_nonzero(self._sums_of_squares, axis=0)
                counts = np.minimum(counts, n_contributing)
        return np.where(np.isfinite(counts) & (variances > 0), counts, np.inf)

    def _expected_contributions(self, variances: Floats) -> Floats:
        """Return γ, what each cluster is expected to add to each variance, as clusters × terms.

        If the weighted influences u of a cluster's rows have the correlation ρ, then
        γ = Σ u² + ρ ((Σ |u|)² − Σ u²). Each term takes the ρ between 0 and 1 that brings Σ γ
        closest to its variance. So large clusters weigh more as their rows are more alike.
        """
        if_independent = self._sums_of_squares
        cross_products = self._absolute_sums**2 - if_independent
        excess_variances = variances - if_independent.sum(axis=0)
        correlations = np.nan_to_num(np.clip(excess_variances / cross_products.sum(axis=0), 0, 1))
        contributions: Floats = if_independent + correlations * np.maximum(cross_products, 0)
        return contributions


def add_influences(
    counts: EffectiveCounts,
    rows: Design,
    blocks: Sequence[tuple[Matrix, Floats]],
    sizes: Floats | float = 1.0,
) -> None:
    """Add the influence of each of some rows on each term to the effective counts.

    A block is a matrix, rows × columns, and its loadings, columns × terms. Their product is the
    rows' influence through one equation. The equations' errors are taken as independent, so their
    influences add in squares. `sizes` multiplies the influence of each row.

    The matrices of all blocks must share their patterns.
    """
    weights = rows.weights * sizes
    squares = rows.squares * sizes**2
    clusters = rows.clusters
    first_matrix, first_loadings = blocks[0]
    patterns = first_matrix.patterns
    n_stored = len(first_matrix.dense)
    step = max(_ENTRIES_AT_ONCE // max(first_loadings.shape[1], 1), _FEWEST_ROWS_AT_ONCE)
    for start in range(0, n_stored, step):
        stored = slice(start, start + step)
        parts = [matrix.multiply_stored_rows(loadings, stored) for matrix, loadings in blocks]
        influences = parts[0] if len(parts) == 1 else np.sqrt(sum(part**2 for part in parts))
        # These are the rows that the stored rows of this batch stand for.
        in_batch: slice | Bools
        if patterns is None:
            in_batch = stored
        elif n_stored <= step:
            in_batch = slice(None)
        else:
            in_batch = (patterns >= start) & (patterns < start + step)
        batch_clusters = None if clusters is None else clusters[in_batch]
        batch_patterns = None if patterns is None else patterns[in_batch] - start
        design = Design.of_sums(weights[in_batch], squares[in_batch], batch_clusters)
        counts.add(influences, design, batch_patterns)


def effective_counts(influences: ScoreBlocks, rows: Design, variances: Floats) -> Floats:
    """Return each term's effective number of clusters or rows, given its sandwich variance.

    The influences are the rows' unweighted scores times the inverse information. They come in
    consecutive blocks of rows × terms, and `rows` is the design of all the blocks together.
    """
    counts = EffectiveCounts(len(variances), rows.n_clusters)
    for block, block_design in blocks_with_designs(influences, rows):
        counts.add(block, block_design)
    return counts.result(variances)


def degrees_of_freedom(terms: Sequence[str], counts: Floats, *, scheme: Scheme) -> Floats:
    """Return the degrees of freedom of each term's t statistic, from its effective count.

    A term has its count less one, and at least one. A count that is too small brings a caution.
    In a survey, only terms with such a count can have fewer degrees of freedom than the design.
    """
    is_clustered = scheme.n_clusters is not None
    too_few = counts < (FEWEST_CLUSTERS if is_clustered else FEWEST_ROWS)
    if too_few.any():
        _caution_against(terms, counts, np.flatnonzero(too_few), is_clustered)
    term_degrees = np.maximum(counts - 1, 1)
    if scheme.degrees is None:
        return term_degrees
    design_degrees = float(scheme.degrees)
    return np.where(too_few, np.minimum(design_degrees, term_degrees), design_degrees)


def _caution_against(
    terms: Sequence[str], counts: Floats, positions: Ints, is_clustered: bool
) -> None:
    """Warn that the terms at these positions rest on too few clusters or rows, the worst first."""
    order = np.argsort(counts[positions].round(1), kind="stable")
    labels = [f"{terms[position]!r} ({counts[position]:.1f})" for position in positions[order]]
    named = listing(labels, _MOST_TERMS_NAMED, str)
    if is_clustered:
        unit = "clusters"
        remedy = (
            "Merge levels so that each spans more clusters, or keep such a term as a control "
            "and report no test of it."
        )
    else:
        unit = "rows"
        remedy = "Merge rare levels, trim extreme weights or values, or add rows."
    caution(
        f"Too few effective {unit} bear on {named}. Such a term's standard "
        f"error can be far too small, and its test and interval are not reliable. {remedy}"
    )
