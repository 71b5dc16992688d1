"""This module factorises the inverse information of a model with step baselines.

The parameters are the coefficients and the *steps*, which here means the baselines' values between
their jumps. The factor D, with covariance DDᵀ, has columns called the *determined directions*.
Directions in which the likelihood is flat are kept apart.

Inverting the information of every step would cost the square of their number. So the variances are
exact at some steps, the *anchors*, and are interpolated between those.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy import linalg, sparse
from scipy.special import logit

from bicens import _core
from bicens._arrays import Floats, Ints
from bicens._durations.sample import DurationSample
from bicens._inference.whitening import whitener
from bicens._likelihood.covariance import FLAT, Directions
from bicens._margins.model import MarginModel
from bicens._runtime.native import core

# The baselines together are allowed at least this many anchors, however large the sample.
_FEWEST_ANCHORS = 32
# They are allowed at most this many, since each costs one linear solve.
_MOST_ANCHORS = 256
# However many baselines there are, each gets this many anchors to interpolate between.
_FEWEST_IN_CURVE = 8
# The anchors are so few that the matrix of steps × anchors has about this many cells.
_MOST_CELLS = 4_000_000
# With more baselines, that matrix is kept sparse: an anchor moves only its own baseline's steps.
_MOST_DENSE_CURVES = 8


class StepCurvature(NamedTuple):
    """StepCurvature is the negative Hessian of the log-likelihood, as the Rust core gives it."""

    diagonal: Floats
    """The diagonal of the block of the steps."""
    edges: Floats
    """For each pair of steps that an interval joins: the two, and their difference's weight."""
    cross: Floats
    """The block of steps × coefficients, flattened."""
    block: Floats
    """The block of coefficients × coefficients, flattened."""


def step_directions(
    model: MarginModel, curvature: StepCurvature, units: DurationSample
) -> tuple[Directions, Floats | None]:
    """Return the determined and flat directions, and each parameter's leftover variance.

    The first directions change the coefficients, with the steps following so as to maximise the
    likelihood. They come from the information of the profile likelihood. The others change the
    anchors while the coefficients are held. The leftover is the part of a step's interpolated
    variance that the directions do not account for. It is None if every step is an anchor.
    """
    basis = model.subspace.basis
    n_free = basis.shape[1]
    spans = _spans_of_steps(model)
    anchors = _anchors(spans, units.design.n_clusters or 0)
    # The baselines do not interact, so one system serves an anchor of each.
    targets = np.zeros((n_free + max(map(len, anchors)), len(curvature.diagonal)))
    targets[:n_free] = curvature.cross.reshape(len(curvature.diagonal), n_free).T
    for span, baseline_anchors in zip(spans, anchors, strict=True):
        targets[n_free + np.arange(len(baseline_anchors)), span.start + baseline_anchors] = 1
    with core() as runner:
        solved = _core.solve_steps(curvature.diagonal, curvature.edges, targets.ravel(), runner)
    solved = solved.reshape(targets.shape)
    if not np.isfinite(solved).all() or not np.isfinite(curvature.block).all():
        return Directions(np.zeros((model.size, 0)), np.ones((model.size, 1))), None

    adjusting = solved[:n_free].T
    information = curvature.block.reshape(n_free, n_free) - targets[:n_free] @ adjusting
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    profile = np.vstack([basis, -adjusting]) @ eigenvectors
    is_determined = eigenvalues > FLAT * units.size
    of_baselines = []
    for span, baseline_anchors in zip(spans, anchors, strict=True):
        responses = solved[n_free : n_free + len(baseline_anchors), span].T
        of_baselines.append(responses @ whitener(responses[baseline_anchors]).T)
    determined = _side_by_side(
        profile[:, is_determined] / np.sqrt(eigenvalues[is_determined]), of_baselines
    )
    leftover = None
    if sum(map(len, anchors)) < len(curvature.diagonal):
        leftover = np.concatenate([np.zeros(len(basis)), *map(_leftover, of_baselines, anchors)])
    return Directions(determined, profile[:, ~is_determined]), leftover


def _spans_of_steps(model: MarginModel) -> list[slice]:
    """Return where each baseline's steps lie among those of all."""
    first = model.n_coefficients
    spans = [model.layout[block] for block in model.baselines_by_block]
    return [slice(span.start - first, span.stop - first) for span in spans]


def _side_by_side(profile: Floats, of_baselines: list[Floats]) -> Floats:
    """Assemble the matrix of determined directions, as parameters × directions.

    Its first columns are `profile`, which change coefficients and steps together. Then comes a
    block for each baseline, which is zero outside the rows of that baseline's steps.
    """
    n_coefficients = len(profile) - sum(map(len, of_baselines))
    blocks = [np.zeros((n_coefficients, 0)), *of_baselines]
    if len(of_baselines) <= _MOST_DENSE_CURVES:
        return np.hstack([profile, linalg.block_diag(*blocks)])
    of_steps = sparse.block_diag([sparse.coo_array(block) for block in blocks])
    # `Directions` takes a sparse matrix in the place of an array.
    return cast(Floats, sparse.csr_array(sparse.hstack([sparse.coo_array(profile), of_steps])))


def _leftover(directions: Floats, anchors: Ints) -> Floats:
    """Return for each step of one baseline the variance that its `directions` fail to give it.

    The variance that they give is a row's sum of squares, which is exact at the anchors and too
    small between them. The true one is estimated by interpolating its log between the anchors.
    """
    variances = np.einsum("ij,ij->i", directions, directions)
    if not len(anchors):
        return np.zeros(len(variances))
    ranks = logit(np.linspace(0, 1, len(variances) + 2)[1:-1])
    smooth = np.exp(np.interp(ranks, ranks[anchors], np.log(variances[anchors] + 1e-300)))
    lacking: Floats = np.maximum(smooth - variances, 0)
    return lacking


def _anchors(spans: list[slice], n_clusters: int) -> list[Ints]:
    """Choose each baseline's anchors, as positions among its steps.

    They lie closest at the baseline's ends, where the errors change fastest.
    """
    n_all_steps = max(spans[-1].stop, 1)
    # Each anchor takes a number for every step, and for a while one for every cluster.
    affordable = _MOST_CELLS // max(n_all_steps, n_clusters // 8)
    share = np.clip(affordable, _FEWEST_ANCHORS, _MOST_ANCHORS) / n_all_steps
    anchors = []
    for span in spans:
        n_steps = span.stop - span.start
        n_anchors = max(round(share * n_steps), _FEWEST_IN_CURVE)
        steps = np.arange(n_steps)
        if n_anchors < n_steps:
            places = np.sin(np.linspace(0, np.pi / 2, n_anchors)) ** 2
            places = places**1.5 / (places**1.5 + (1 - places) ** 1.5)
            steps = np.unique(np.rint(places * (n_steps - 1)).astype(np.int64))
        anchors.append(steps)
    return anchors
