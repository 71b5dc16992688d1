"""A model without covariates predicts without a table."""

import polars as pl
import pytest

import bicens as bc
from gmm_samples import TOP, censored_pair

MASTER, CLEAN = censored_pair()


def test_the_mean_is_the_intercept():
    for fit in (
        bc.tobit(MASTER, "y ~ 1", censored=TOP),
        bc.gmm(MASTER, CLEAN, "y ~ 1", censored=TOP),
    ):
        prediction = fit.predict(level=0.9)
        assert prediction.rows() == [pytest.approx(fit.tidy(0.9).select(prediction.columns).row(0))]


@pytest.mark.parametrize("of", ["censored", "truncated", "probability"])
def test_constant_limits_need_no_table(of):
    fit = bc.tobit(MASTER, "y ~ 1", censored=TOP)
    assert fit.predict(of=of).equals(fit.predict({"any": [1]}, of))


def test_the_columns_that_are_needed_are_named():
    fit = bc.tobit(MASTER.with_columns(top=2.0), "y ~ 1", censored=(None, pl.col("top")))
    assert fit.predict().height == 1
    with pytest.raises(bc.DataError, match="depends on 'top'"):
        fit.predict(of="censored")
    with pytest.raises(bc.DataError, match="depends on 'x'"):
        bc.gmm(MASTER, CLEAN, "y ~ x", censored=TOP).predict()
