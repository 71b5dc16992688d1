import numpy as np
import polars as pl
import pytest

import bicens as bc
from gmm_samples import TOP, censored_pair, population, truncated_pair

G, HIGH = pl.col("g"), pl.col("y") >= 2


def test_a_transform_does_not_learn_from_censored_values():
    master, refreshment = censored_pair()
    raw, centred = (
        bc.gmm(master, refreshment, f"x ~ {y}", censored=TOP) for y in ("y", "center(y)")
    )
    shift = raw.coef["y"] * refreshment["y"].mean()
    assert centred.coef["Intercept"] == pytest.approx(raw.coef["Intercept"] + shift)


@pytest.mark.parametrize("term", ["bs(w, df=4)", "bs(y, df=4)", "C(y > 1)"])
def test_one_coding_spans_both_samples(term):
    master, refreshment = censored_pair(5000, 300)
    assert master["w"].max() > refreshment["w"].max()
    assert master["y"].min() < refreshment["y"].min()
    assert np.isfinite(bc.gmm(master, refreshment, f"x ~ {term}", censored=TOP).vcov).all()


def test_a_level_whose_censored_rows_have_no_counterpart_is_named():
    master, refreshment = censored_pair()
    with pytest.raises(bc.DataError, match="level 'a' of 'g' cannot be identified: censored"):
        bc.gmm(master, refreshment.filter(~(HIGH & (G == "a"))), "y ~ g", censored=TOP)


def test_so_is_a_cell_of_an_interaction():
    master, refreshment = censored_pair()
    thinned = refreshment.filter(~(HIGH & (G == "c") & (pl.col("w") > 0)))
    with pytest.warns(bc.DataWarning, match=r"do not identify 'g\[T.c\]:I\(w > 0\)'"):
        bc.gmm(master, thinned, "y ~ g * I(w > 0)", censored=TOP)


@pytest.mark.parametrize(
    ("pair", "kind"), [(censored_pair, "censored"), (truncated_pair, "truncated")]
)
def test_a_level_in_one_sample_only_is_named(pair, kind):
    master, refreshment = pair()
    with pytest.raises(bc.DataError, match=r"level 'b' of 'g' .* master sample only"):
        bc.gmm(master, refreshment.filter(G != "b"), "y ~ g", **{kind: TOP})
    with pytest.warns(
        bc.DataWarning, match="level 'b' of 'g': found in the refreshment sample only"
    ):
        bc.gmm(master.filter(G != "b"), refreshment, "y ~ g", **{kind: TOP})


def test_truncation_on_a_category_explains_its_absence():
    master = population(1000, 1).filter(G != "a")
    assert len(bc.gmm(master, population(700, 2), "y ~ g", truncated=G != "a").coef) == 7
