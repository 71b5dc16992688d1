"""Covariances of estimates: observed information, outer product, sandwich and clustered."""

from collections.abc import Callable, Iterable
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from bicens._arrays import Floats
from bicens._errors import DataError
from bicens._inference.whitening import generalised_inverse
from bicens._runtime.options import check_choice
from bicens._sample.design import Design

VcovKind: TypeAlias = Literal["observed", "opg", "sandwich"]
# Unweighted scores, rows × parameters, in consecutive blocks of rows. One block will do.
ScoreBlocks: TypeAlias = Iterable[Floats]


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


def score_covariance(scores: ScoreBlocks, design: Design) -> Floats:
    """The variance of Σ weight × score, with no centring and no small-sample factor."""
    total, stop, n_clusters = np.zeros(()), 0, design.n_clusters
    for block in scores:
        rows = slice(stop, stop := stop + len(block))
        if design.clusters is None:
            total = total + (block.T * design.squares[rows]) @ block
            continue
        if total.ndim == 0:
            total = np.zeros((n_clusters or 0, block.shape[1]))
        present, position = np.unique(design.clusters[rows], return_inverse=True)
        members = sparse.csr_array((design.weights[rows], (position, np.arange(len(block)))))
        total[present] += np.asarray(members @ block)
    return total if n_clusters is None else total.T @ total


def likelihood_covariance(
    kind: VcovKind, inverse_information: Floats, scores: Callable[[], ScoreBlocks], rows: Design
) -> Floats:
    """The covariance of a maximum likelihood estimate. G clusters bring a factor G / (G − 1)."""
    if kind == "observed":
        return inverse_information
    meat = score_covariance(scores(), rows)
    if kind == "opg":
        return generalised_inverse(meat)[0]
    sandwich = rows.correction * inverse_information @ meat @ inverse_information
    return (sandwich + sandwich.T) / 2
