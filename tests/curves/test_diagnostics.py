import numpy as np
import polars as pl
import pytest

import bicens as bc
import npmle_twin as twin


def test_lines_on_a_continuous_scale_warn_and_name_the_estimator_for_them():
    data = bc.simulate.rightcens(300)
    with pytest.warns(bc.DataWarning, match="not consistent.*bicens.dabrowska"):
        assert "not consistent" in " ".join(bc.npmle(data, *twin.times()).summary().split())


def test_lines_beside_intervals_are_cured_by_close_breaks():
    data = bc.simulate.rightcens(2000).with_columns(
        l2=(pl.col("l2") * 2).floor() / 2, r2=(pl.col("r2") * 2).ceil() / 2
    )
    with pytest.warns(bc.DataWarning, match="not consistent.*bicens.group"):
        bc.npmle(data, *twin.times())
    grouped = bc.group(data, *twin.times(), breaks=np.arange(0, 6, 0.1))
    fit = bc.npmle(grouped, ("t1_left", "t1_right"), ("t2_left", "t2_right"))
    assert "not consistent" not in " ".join(fit.summary().split())


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize("inference", ["information", "bootstrap"])
def test_continuous_inspection_times_warn(inference, axes):
    fit = bc.npmle(bc.simulate.case2(216, d=axes), *twin.times(axes))
    with pytest.warns(bc.DataWarning, match="finely spread.*likelihood.*m=36"):
        fit.tidy(inference=inference, n_boot=5)


def test_m_out_of_n_uses_the_cube_root_rate_there_without_a_warning():
    fit = bc.npmle(bc.simulate.case2(300, d=1), ("l1", "r1"))
    results = [
        fit.bootstrap(lambda fit: fit.cdf(1), 20, 0, m=40, rate=rate) for rate in (None, 1 / 3)
    ]
    assert results[0].std_error == results[1].std_error


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.tidy([22], inference="information"),
        lambda fit: fit.tidy([22], inference="likelihood"),
        lambda fit: fit.covariance(22),
        lambda fit: fit.marginal(0).quantiles([0.5]),
        lambda fit: fit.marginal(0).quantiles([0.5], inference="likelihood"),
        lambda fit: fit.plot(),
    ],
)
def test_errors_from_fractional_weights_warn_unless_a_type_was_chosen(ask):
    data = bc.simulate.survey(100).with_columns(w=1000.5 + pl.int_range(100))
    fit = bc.npmle(data, ("l1", "r1"), weights="w")
    fit.tidy()
    assert "sampling" in fit.summary()
    with pytest.warns(bc.DataWarning, match="'w' are not whole.*sampling"):
        ask(fit)
    for chosen in ("frequency", "sampling"):
        ask(bc.npmle(data, ("l1", "r1"), weights="w", weight_type=chosen))
