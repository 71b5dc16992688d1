from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bicens._gmoph import likelihood
from bicens._gmoph.contingency import all_cells
from bicens._gmoph.likelihood import Likelihood
from bicens._gmoph.sample import PairSample, merge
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
    merged = merge(sample.rectangles, sample.matrices, Design(weights))
    assert len(merged.rectangles) == len(EVERY_KIND)
    for rows in (merged, replace(sample, design=Design(weights))):
        derivatives = Likelihood(rows, layout).derivatives
        at = derivatives(full)
        assert at.value == pytest.approx(weights @ Likelihood(sample, layout).terms(full))
        assert_allclose(at.gradient, slopes(lambda p, f=derivatives: f(p).value, full), atol=1e-5)
        assert_allclose(at.hessian, slopes(lambda p, f=derivatives: f(p).gradient, full), atol=1e-5)


def test_blocks_may_split_a_run_of_rows(monkeypatch):
    sample, layout, full = problem(EVERY_KIND[::5] * 5)
    model = Likelihood(merge(sample.rectangles, sample.matrices, sample.design), layout)
    whole, scores = model.derivatives(full), next(model.scores(full))
    monkeypatch.setattr(likelihood, "_BLOCK_ROWS", 13)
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
