import polars as pl
import pytest
from numpy.testing import assert_allclose

import bicens as bc

TIMES = ("l1", "r1"), ("l2", "r2")


def streamed(frame, expression):
    return frame.lazy().select(expression).collect(engine="streaming").to_series()


@pytest.mark.parametrize("estimator", [bc.npmle, bc.dabrowska])
def test_functions_of_times(estimator):
    fit = estimator({"x": [1, 2, 3, 4], "y": [2, 1, 4, 3]}, bc.Exact("x"), bc.Exact("y"))
    rows, a = pl.DataFrame({"a": [1, None, 3]}), pl.col("a")
    for expression, expected in [
        (fit.survival(a, 2), [0.5, None, 0.25]),
        (fit.cdf(a + 1, a), [0.25, None, 0.75]),
        (fit.marginal(0).survival(t=a), [0.75, None, 0.25]),
    ]:
        assert streamed(rows, expression).round(6).to_list() == expected
        assert streamed(rows.head(0), expression).is_empty()
    with pytest.raises(bc.DataError, match="single value"):
        fit.survival(a, [1, 2])


def test_predictions_equal_those_of_the_table():
    eyes = bc.simulate.eyes(100)[0].with_columns(t=1 + pl.col("x") / 2)
    pairs = bc.simulate.shocks(500)[0].with_columns(t=0.3)
    census, refreshment = bc.simulate.census(500, 200)
    limits, t = {"age": (None, "limit")}, pl.col("t")
    known = {"first": t, "given": {"second": (t / 2, None)}}
    for fit, rows, options in [
        (bc.tobit(census, "age ~ white", censored=limits), census, {"of": "probability"}),
        (bc.gmm(census, refreshment, "age ~ white", censored=limits), census, {}),
        (bc.gmoph(pairs, *TIMES, "x"), pairs, known),
        (bc.icreg(eyes, ("left", "right"), "x"), eyes, {"at": t}),
        (bc.copula(eyes, ("left", "right"), formula="x", pair="id"), eyes, known),
    ]:
        found = streamed(rows, fit.predict(pl.all(), **options))
        assert_allclose(found, fit.predict(rows, **options)["estimate"])
        assert streamed(rows, fit.predict(pl.struct(pl.all()), **options)).equals(found)
