"""A regression that is saved without its rows still predicts, and holds nothing of any row."""

import numpy as np
import polars as pl
import pytest

import bicens as bc
from regression_samples import KINDS, VISITS, eyes, fitted

NEW = pl.DataFrame({"x": [0, 1], "z": [0.5, -1]})


def reopened(fit, folder):
    fit.save(folder / "fit.bicens", rows=False)
    return bc.load(folder / "fit.bicens")


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.filterwarnings("ignore:.* as constant in")
def test_the_estimates_and_predictions_are_unchanged(name, tmp_path):
    fit = fitted(name)
    opened = reopened(fit, tmp_path)
    assert opened.tidy().equals(fit.tidy())
    assert opened.glance().equals(fit.glance())
    times = () if name == "gmoph" else ([1, 2],)
    assert opened.baseline(*times).equals(fit.baseline(*times))
    assert opened.wald_test("x") == fit.wald_test("x")
    pair = NEW.with_columns(id=0)
    assert opened.simulate(pair, seed=1).equals(fit.simulate(pair, seed=1))
    assert all(term in str(opened.summary()) for term in ("x", "z"))
    axis = KINDS[name].axes[0]
    for of, point in (("survival", 1), ("quantile", 0.3), ("mean", 2)):
        found, expected = (it.predict(NEW, **{axis: point}, of=of) for it in (opened, fit))
        assert found.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-9)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(
    "question",
    [
        lambda fit: fit.residuals(),
        lambda fit: fit.residuals("dfbeta"),
        lambda fit: fit.concordance(),
        lambda fit: fit.adjusted({"x": [0, 1]}, 1),
        lambda fit: fit.lr_test("x"),
        lambda fit: fit.test_proportionality(),
    ],
)
def test_what_needs_the_rows_says_so(name, question, tmp_path):
    with pytest.raises(bc.DataError, match="rows=False"):
        question(reopened(fitted(name), tmp_path))


def test_a_scan_needs_the_rows(tmp_path):
    with pytest.raises(bc.DataError, match="rows=False"):
        reopened(fitted("weibull"), tmp_path).score_tests(eyes(), ["z"])


def test_a_clustered_cox_fit_keeps_the_errors_of_its_curves(tmp_path):
    fit = bc.icreg(eyes(exact=True), VISITS, "x + z", baseline="cox", cluster="id")
    found = reopened(fit, tmp_path).predict(NEW, [1, 2])
    assert found.to_numpy() == pytest.approx(fit.predict(NEW, [1, 2]).to_numpy())
    assert (
        reopened(fit, tmp_path).predict(NEW, of="quantile").equals(fit.predict(NEW, of="quantile"))
    )
    with pytest.raises(bc.DataError, match="rows=False"):
        reopened(fit, tmp_path).predict(NEW, 2, given=(1, None))


@pytest.mark.parametrize("options", [{}, {"cluster": "id"}, {"weights": "w"}])
def test_the_file_does_not_grow_with_the_rows(options, tmp_path):
    sizes = []
    for n in (200, 4000):
        rows = eyes(n=n).with_columns(w=1 + pl.col("id") % 3)
        bc.icreg(rows, VISITS, "x * z", baseline="weibull", **options).save(
            tmp_path / "f", rows=False
        )
        sizes.append((tmp_path / "f").stat().st_size)
    assert np.ptp(sizes) < 200
