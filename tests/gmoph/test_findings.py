import numpy as np
import polars as pl
import pytest

import bicens as bc
from gmoph_twin import COUNTS, TIMES, grid_chances, shocks, table_of


def test_separation_names_the_term_and_keeps_the_other_estimates():
    pairs = shocks().with_columns(never=(pl.col("r1") == np.inf) & (pl.int_range(pl.len()) < 100))
    with pytest.warns(bc.ConvergenceWarning, match=r"Separation.*'first.never"):
        fit = bc.gmoph(pairs, *TIMES, {"first": "x + never"})
    assert not fit.converged
    assert fit.tidy()["estimate"].is_null().to_list() == [False, True]
    assert fit.se["first.x"] < 0.1
    assert fit.lr_test(list(fit.coef)[1]).p_value < 1e-6
    with pytest.raises(bc.DataError, match="has no standard error"):
        fit.wald_test(list(fit.coef)[1])
    with pytest.raises(bc.DataError, match=r"no estimate of 'first.never"):
        fit.test_proportionality()


def test_separation_by_a_continuous_covariate_is_named():
    pairs = shocks(200, continuous=1)
    pairs = pairs.with_columns(c=pl.col("r1").clip(upper_bound=2) + pl.col("c1") / 100)
    with pytest.warns(bc.ConvergenceWarning, match="'first.c'"):
        assert not bc.gmoph(pairs, *TIMES, {"first": "c"}).converged


def test_an_increment_at_zero_is_reported_without_an_error():
    increments = np.array([[0.2, 0.3], [0.3, 0.2], [0.2, -0.02]])
    fit = bc.gmoph(table_of(1000 * grid_chances(increments), [1, 2]), *TIMES, **COUNTS)
    last = fit.baseline().row(-1, named=True)
    assert (last["increment"], last["increment_std_error"], last["at_zero"]) == (0, None, True)
    assert 0 < last["std_error"] < 0.05
    assert "'both' is estimated at zero in (1, 2]" in fit.summary()


def test_an_absent_shock_has_no_coefficients():
    table = table_of([[5, 35], [25, 35]], [1])
    pairs = pl.concat([table.with_columns(x=0), table.with_columns(x=1)])
    with pytest.warns(bc.DataWarning, match=r"zero throughout.*no estimate of 'both.x'"):
        fit = bc.gmoph(pairs, *TIMES, "x", **COUNTS)
    assert fit.converged
    assert np.isnan(fit.coef["both.x"])
    assert fit.predict({"x": [1]}, first=1)["estimate"][0] == pytest.approx(0.6)
    assert fit.predict({"x": [1]}, of="together")["estimate"][0] == 0


def test_an_interval_that_nobody_outlasts_has_an_infinite_hazard():
    pairs = shocks().filter(pl.col("r1") < np.inf)
    with pytest.warns(bc.DataWarning, match=r"'first' has no finite estimate in \(0.8, 1.3\]"):
        fit = bc.gmoph(pairs, *TIMES, "x")
    assert fit.baseline().select("increment", "increment_std_error").row(2) == (np.inf, None)
    assert max(fit.se.values()) < 0.2
    assert fit.predict({"x": [0]}, first=1.3)["estimate"][0] == pytest.approx(0, abs=1e-9)


def test_breaks_finer_than_the_data_leave_increments_but_not_coefficients_open():
    with pytest.warns(bc.DataWarning, match=r"do not determine .* in \(0, 0.2\], \(0.2, 0.4\]"):
        fit = bc.gmoph(shocks(), *TIMES, "x", breaks=[0.2, 0.4, 0.8, 1.3])
    plain = bc.gmoph(shocks(), *TIMES, "x")
    assert fit.se == pytest.approx(plain.se, rel=1e-5)
    assert fit.baseline()["increment"].is_null().to_list() == [True, True, False, False] * 3
    assert fit.baseline()["std_error"][1] == pytest.approx(plain.baseline()["std_error"][0])
    with pytest.warns(bc.DataWarning, match="1 of the predictions"):
        assert fit.predict({"x": [0]}, first=[0.2, 0.4])["estimate"].null_count() == 1


def test_running_out_of_iterations_is_reported():
    with pytest.warns(bc.ConvergenceWarning, match="did not converge in 1 iteration"):
        assert not bc.gmoph(shocks(), *TIMES, "x", max_iter=1).converged
