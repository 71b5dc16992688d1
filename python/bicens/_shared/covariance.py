"""Covariances of estimates: observed information, outer product, sandwich and clustered."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import polars as pl
from scipy import sparse

from bicens._arrays import Floats, Ints
from bicens._errors import DataError
from bicens._input.options import check_choice
from bicens._input.weights import WeightChoice
from bicens._shared.cautions import caution

VcovKind: TypeAlias = Literal["observed", "opg", "sandwich"]
# Unweighted scores, rows × parameters, in consecutive blocks of rows. One block will do.
ScoreBlocks: TypeAlias = Iterable[Floats]

_FEW_CLUSTERS = 20
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Sampling:
    """How the rows were drawn, which decides how their scores vary."""

    weights: Floats
    squares: Floats
    """A row's factor in the variance of a sum: w for w repeats, and w² for a sampling weight."""
    clusters: Ints | None = None
    """Codes from 0 with none skipped."""

    @classmethod
    def of(
        cls,
        n_rows: int,
        weights: Floats | None = None,
        weight_type: WeightChoice = None,
        clusters: Ints | None = None,
    ) -> "Sampling":
        weights = np.ones(n_rows) if weights is None else weights
        return cls(weights, weights**2 if weight_type == "sampling" else weights, clusters)

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def correction(self) -> float:
        """G / (G − 1) for G clusters, and otherwise 1."""
        return 1.0 if (count := self.n_clusters) is None else count / (count - 1)

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent and count as many times as their weights say."""
        return self.clusters is None and np.array_equal(self.weights, self.squares)

    def unclustered(self) -> "Sampling":
        """The same rows as if they had been drawn independently, with frequency weights."""
        return Sampling(self.weights, self.weights)


def cluster_codes(labels: pl.Series) -> Ints:
    """Number the clusters of the rows in use. `labels` holds no null."""
    if labels.dtype.is_nested() or labels.dtype == pl.Object:
        raise DataError(
            f"Column {labels.name!r} holds {labels.dtype} values, which cannot label clusters. "
            "Use numbers or text."
        )
    codes = labels.to_physical().rank("dense").to_numpy().astype(np.int64) - 1
    count = int(codes.max()) + 1
    if count < 2:
        raise DataError(
            f"Column {labels.name!r} puts every row in one cluster, so no variance can be "
            "estimated. Check the column; leave it out only if the rows are independent."
        )
    if count < _FEW_CLUSTERS:
        caution(
            f"Column {labels.name!r} has only {count} clusters. Clustered errors tend to be too "
            f"small with fewer than about {_FEW_CLUSTERS}. Judge terms by the intervals and "
            "p-values, which allow for that, and not by the errors alone."
        )
    return codes


def choose_vcov(vcov: VcovKind | None, *, sampling_weights: bool, clustered: bool) -> VcovKind:
    """The covariance asked for, or the default. Survey weights and clusters need the sandwich."""
    if vcov is None:
        return "sandwich" if sampling_weights or clustered else "observed"
    check_choice("vcov", vcov, ("observed", "opg", "sandwich"))
    if vcov != "sandwich" and (sampling_weights or clustered):
        cause = "cluster=" if clustered else "sampling weights"
        raise DataError(
            f"vcov={vcov!r} is not valid with {cause}. Use vcov='sandwich', or leave it out."
        )
    return vcov


def describe_vcov(kind: VcovKind, n_clusters: int | None) -> str:
    if n_clusters is not None:
        return f"clustered ({n_clusters:,} clusters)"
    return {"observed": "observed information", "opg": "outer product"}.get(kind, kind)


def score_covariance(scores: ScoreBlocks, sampling: Sampling) -> Floats:
    """The variance of Σ weight × score, with no centring and no small-sample factor."""
    total, stop, n_clusters = np.zeros(()), 0, sampling.n_clusters
    for block in scores:
        rows = slice(stop, stop := stop + len(block))
        if sampling.clusters is None:
            total = total + (block.T * sampling.squares[rows]) @ block
            continue
        if total.ndim == 0:
            total = np.zeros((n_clusters or 0, block.shape[1]))
        present, position = np.unique(sampling.clusters[rows], return_inverse=True)
        members = sparse.csr_array((sampling.weights[rows], (position, np.arange(len(block)))))
        total[present] += np.asarray(members @ block)
    return total if n_clusters is None else total.T @ total


def likelihood_covariance(
    kind: VcovKind, inverse_information: Floats, scores: Callable[[], ScoreBlocks], rows: Sampling
) -> Floats:
    """The covariance of a maximum likelihood estimate. G clusters bring a factor G / (G − 1)."""
    if kind == "observed":
        return inverse_information
    meat = score_covariance(scores(), rows)
    if kind == "opg":
        return generalised_inverse(meat)[0]
    sandwich = rows.correction * inverse_information @ meat @ inverse_information
    return (sandwich + sandwich.T) / 2


def whitener(covariance: Floats) -> Floats:
    """W, rank × size, with W · covariance · Wᵀ = I. The rank does not depend on units."""
    variances = np.diag(covariance)
    scale = np.where(variances > 0, 1 / np.sqrt(np.where(variances > 0, variances, 1)), 0)
    values, vectors = np.linalg.eigh(covariance * scale * scale[:, None])
    kept = values > _RANK_TOLERANCE
    whitening: Floats = (vectors[:, kept] / np.sqrt(values[kept])).T * scale
    return whitening


def generalised_inverse(covariance: Floats) -> tuple[Floats, int]:
    """A generalised inverse of a positive semi-definite matrix, and the matrix's rank."""
    whitening = whitener(covariance)
    return whitening.T @ whitening, len(whitening)
