from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bicens as bc
from bicens._durations.rectangles import Rectangles
from bicens._gmoph import likelihood
from bicens._gmoph.contingency import all_cells
from bicens._gmoph.exposures import SPANS_OF_SHOCK, spans_of
from bicens._gmoph.hazards import Pieces
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.model import ParameterIndex
from bicens._gmoph.sample import PairSample, merge
from bicens._gmoph.spans import Features, SpanMatrix
from bicens._sample.design import Design
from gmoph_twin import EVERY_KIND, INF, log_chance, problem, slopes

shapes = pytest.mark.parametrize("shaped", [False, True])


def twin_terms(pairs, sample, layout, full):
    risks = layout.risks(full, sample.matrices).T
    baselines = [full[at] for at in layout.baselines]
    return [log_chance(pair, risk, baselines) for pair, risk in zip(pairs, risks, strict=True)]


@shapes
def test_every_kind_of_row_equals_the_four_term_difference_or_its_narrow_limit(shaped):
    sample, layout, full = problem(EVERY_KIND, shaped)
    expected = twin_terms(EVERY_KIND, sample, layout, full)
    assert_allclose(Likelihood(sample, layout).terms(full), expected, atol=1e-12)


@shapes
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_narrow_intervals_and_small_hazards_keep_their_digits(shaped, scale):
    narrow, later = (0.5, 0.5 + 1e-11), (0.9, 0.9 + 1e-11)
    pairs = [(narrow, narrow), (narrow, later), (later, narrow), (narrow, (0.2, INF))]
    sample, layout, full = problem(pairs, shaped)
    for levels in layout.levels:
        full[levels] *= scale
    expected = twin_terms(pairs, sample, layout, full)
    assert_allclose(Likelihood(sample, layout).terms(full), expected, atol=1e-11)


@shapes
def test_each_rows_score_matches_finite_differences(shaped):
    sample, layout, full = problem(EVERY_KIND, shaped)
    model = Likelihood(sample, layout)
    assert_allclose(np.concatenate(list(model.scores(full))), slopes(model.terms, full), atol=1e-7)


@shapes
def test_weighted_gradient_and_hessian_match_finite_differences(shaped):
    sample, layout, full = problem(EVERY_KIND * 3, shaped)
    # Random weights keep an error in one kind of row from cancelling against another.
    weights = np.random.default_rng(1).uniform(0.2, 2, len(sample))
    merged, _ = merge(sample.rectangles, sample.matrices, Design(weights))
    assert len(merged.rectangles) == len(EVERY_KIND)
    for rows in (merged, replace(sample, design=Design(weights))):
        derivatives = Likelihood(rows, layout).derivatives
        at = derivatives(full)
        assert at.value == pytest.approx(weights @ Likelihood(sample, layout).terms(full))
        assert_allclose(at.gradient, slopes(lambda p, f=derivatives: f(p).value, full), atol=1e-5)
        assert_allclose(at.hessian, slopes(lambda p, f=derivatives: f(p).gradient, full), atol=1e-5)


def test_blocks_may_split_a_run_of_rows(monkeypatch):
    sample, layout, full = problem(EVERY_KIND[::5] * 5)
    model = Likelihood(merge(sample.rectangles, sample.matrices, sample.design)[0], layout)
    whole, scores = model.derivatives(full), next(model.scores(full))
    monkeypatch.setattr(likelihood, "_BLOCK_ROWS", 13)
    model = Likelihood(model.sample, layout)
    assert len(list(model.scores(full))) > 1
    assert_allclose(model.derivatives(full).hessian, whole.hessian, atol=1e-10)
    assert_allclose(np.concatenate(list(model.scores(full))), scores, atol=1e-13)


@shapes
@pytest.mark.parametrize("cuts", [[0.4, 0.8, 1.3], [0.1, 0.55, 0.6, 2.5]])
def test_cell_probabilities_sum_to_one(shaped, cuts):
    sample, layout, full = problem(EVERY_KIND[:1], shaped)
    cells = all_cells(np.array(cuts))
    matrices = tuple(np.repeat(matrix, len(cells), axis=1) for matrix in sample.matrices)
    terms = Likelihood(PairSample.unmerged(cells, matrices), layout).terms(full)
    assert np.exp(terms).sum() == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(
    ("closed", "partner", "same_as"),
    [
        ("right", (0.5, 0.9), (0.5 + 1e-12, 0.9)),
        ("left", (0.5, 0.9), (0.5 - 1e-12, 0.9)),
        ("left", (0.2, 0.5), (0.2, 0.5 - 1e-12)),
        ("both", (0.2, 0.5), (0.2, 0.5 + 1e-12)),
    ],
)
def test_an_exact_time_on_its_partners_limit_follows_the_closed_end(closed, partner, same_as):
    sample, layout, full = problem([((0.5, 0.5), partner)], closed=("right", closed))
    expected = twin_terms([((0.5, 0.5), same_as)], sample, layout, full)
    assert_allclose(Likelihood(sample, layout).terms(full), expected, atol=1e-9)


@pytest.mark.parametrize("shaped", [(False,) * 3, (True,) * 3, (False, True, False)])
def test_the_sparse_hazards_equal_those_summed_piece_by_piece(shaped):
    rng = np.random.default_rng(3)
    layout = ParameterIndex((0, 0, 0), Pieces(np.arange(1, 9) / 4), shaped)
    # Eighths put half the limits on breaks, and many beyond the last.
    left = rng.integers(1, 24, (2, 400)) / 8
    right = left + rng.choice([0, 0.125, 0.25, 1.375, INF], left.shape)
    rectangles = Rectangles(
        np.where((right > left) & (rng.random(left.shape) < 0.2), 0, left), right
    )
    full = rng.uniform(0, 0.5, layout.size) * (rng.random(layout.size) < 0.8)
    features = Features(layout, full)
    found = SpanMatrix(rectangles, layout).at(features)
    jacobian = features.to_parameters(found.jacobian.toarray()).reshape(layout.size, 8, -1)
    for shock, own in enumerate(SPANS_OF_SHOCK):
        dense = layout.hazards(full, shock, spans_of(rectangles).take(own))
        assert_allclose(found.values[own], dense.values, atol=1e-14)
        assert (found.values[own] == 0).tolist() == (dense.values == 0).tolist()
        assert_allclose(jacobian[layout.baselines[shock], own], dense.jacobian, atol=1e-13)


def test_threads_do_not_change_the_derivatives(monkeypatch):
    sample, layout, full = problem(EVERY_KIND * 3)
    monkeypatch.setattr(likelihood, "_BLOCK_ROWS", 13)
    found = []
    for threads in (1, 3):
        with bc.parallel(threads=threads):
            found.append(Likelihood(sample, layout).derivatives(full))
    assert found[0].value == found[1].value
    assert (found[0].hessian == found[1].hessian).all()
