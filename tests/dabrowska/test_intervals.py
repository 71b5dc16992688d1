import numpy as np
import polars as pl
import pytest
from scipy import stats

import bicens as bc
import dabrowska_twin as twin
from dabrowska_twin import LIMITS, TIMES

EXACT = bc.Exact("x"), bc.Exact("y")
INFERENCES = ("information", "bootstrap")


@pytest.mark.parametrize("of", ["survival", "cdf"])
@pytest.mark.parametrize("seed", range(3))
def test_the_error_is_that_of_the_twins_derivatives(seed, of):
    data = twin.rows(seed, 40)
    weights, slow = data["w"].to_numpy(), getattr(twin, of)
    fit = bc.dabrowska(data, *TIMES, weights="w", weight_type="sampling")
    for s, t, _, error, *_ in fit.tidy([2, 4], [1, 3], of=of, inference="information").rows():
        slopes = [
            (slow(data, s, t, weights + step) - slow(data, s, t, weights - step)) / 2e-5
            for step in 1e-5 * np.diag(weights)
        ]
        assert error == pytest.approx(np.linalg.norm(slopes), abs=1e-8)


def test_on_an_edge_the_error_is_greenwoods():
    data = twin.rows(0, 80)
    fit = bc.dabrowska(data, *TIMES)
    at_risk = np.array([(data["x"] >= u).sum() for u in (1, 2, 3)])
    events = np.array([data.filter(x=u)["dx"].sum() for u in (1, 2, 3)])
    right = np.prod(1 - events / at_risk) * np.sqrt(np.sum(events / at_risk / (at_risk - events)))
    for of, free in (("survival", -np.inf), ("cdf", np.inf)):
        row = fit.tidy([3], [free], of=of, inference="information")
        assert row["std_error"].item() == pytest.approx(right)


def test_without_censoring_the_interval_is_wilsons():
    x = np.arange(40)
    fit = bc.dabrowska({"x": x, "y": x}, *EXACT)
    for s, _, _, _, low, high, _ in fit.tidy(
        [-1, 1, 19, 37, 39], [-1], inference="information"
    ).rows():
        right = stats.binomtest(int(39 - s), 40).proportion_ci(method="wilson")
        assert (low, high) == pytest.approx(right)


@pytest.mark.parametrize("inference", INFERENCES)
@pytest.mark.parametrize("of", ["survival", "cdf"])
def test_no_interval_claims_certainty_from_few_rows(inference, of):
    for seed in range(10):
        fit = bc.dabrowska(twin.rows(seed, 9), *TIMES)
        table = fit.tidy(range(9), range(9), of=of, inference=inference, n_boot=20, seed=0)
        table = table.filter(pl.col("reason").is_null())
        assert (table["conf_high"] - table["conf_low"]).min() > 0.25
        assert table["estimate"].is_between(table["conf_low"], table["conf_high"]).all()
        assert 0 <= table["conf_low"].min() <= table["conf_high"].max() <= 1


def test_beyond_follow_up_there_is_a_reason_and_no_interval():
    data = {"x": [1, 2, 5], "dx": [1, 1, 0], "y": [1, 2, 5], "dy": [1, 1, 0]}
    table = bc.dabrowska(data, *TIMES).tidy([5, 6, np.inf], [5], inference="information")
    assert table["estimate"].to_list() == pytest.approx([1 / 3, 1 / 3, 0])
    assert table["conf_low"].is_null().to_list() == [False, True, False]
    assert "outlive" in table["reason"][1]


def test_the_bootstrap_agrees_with_the_influence_and_with_any_statistic():
    fit = bc.dabrowska(bc.simulate.rightcens(200), *LIMITS)
    drawn, analytic = (
        fit.tidy([1], [1], inference=each, n_boot=400, seed=2) for each in INFERENCES[::-1]
    )
    assert drawn["std_error"].item() == pytest.approx(analytic["std_error"].item(), rel=0.12)
    general = fit.bootstrap(lambda fit: fit.survival(1, 1), 400, 2).tidy()
    assert general.row(0) == pytest.approx(drawn.select(general.columns).row(0))


def test_where_no_pair_happens_to_outlive_a_point_the_interval_starts_at_zero():
    fit = bc.dabrowska(bc.simulate.rightcens(300), *LIMITS)
    row = fit.tidy([2.5], [2.2], inference="information").row(0, named=True)
    assert (row["std_error"], row["conf_low"], row["reason"][:12]) == (None, 0, "extrapolated")
    assert 0 < row["estimate"] < row["conf_high"] < 0.5


def test_a_replicate_is_a_whole_fit():
    fit = bc.dabrowska(twin.rows(0, 40), *TIMES)
    drawn = fit.bootstrap(
        lambda it: [it.marginal(0).survival(3), it.survival(3, 0), it.n_obs], 20, 0
    )
    first, second, sizes = drawn.replicates.T
    assert first == pytest.approx(second)
    assert first.std() > 0
    assert (sizes == 40).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_correlations_are_those_of_the_twins_masses(seed):
    data = twin.rows(seed, 60)
    fit = bc.dabrowska(data, *TIMES, weights="w", weight_type="sampling")
    right = twin.correlations(twin.masses(data, 6, data["w"].to_numpy())[:5, :4])
    assert [fit.correlation(kind, (5, 4)) for kind in ("kendall", "spearman")] == pytest.approx(
        right
    )
    table = fit.dependence((5, 4), n_boot=50, seed=0)
    assert table["estimate"].to_list() == pytest.approx(right)
    general = fit.bootstrap(lambda fit: fit.correlation("spearman", (5, 4)), 50, 0)
    assert table.row(1)[1:] == pytest.approx(general.tidy().row(0))


def test_without_censoring_the_correlations_are_the_ordinary_ones():
    data = twin.rows(0, 200).drop_nans()
    fit = bc.dabrowska(data, *EXACT)
    for upto, kept in ((None, data), (4, data.filter(pl.max_horizontal("x", "y") <= 4))):
        x, y = kept["x"], kept["y"]
        assert fit.correlation("kendall", upto) == pytest.approx(stats.kendalltau(x, y).statistic)
        assert fit.correlation("spearman", upto) == pytest.approx(stats.spearmanr(x, y).statistic)


@pytest.mark.parametrize("upto", [None, 100, (30, None)])
def test_a_correlation_beyond_follow_up_is_refused_with_advice_that_works(upto):
    fit = twin.eyes()
    with pytest.raises(bc.DataError, match="Follow-up of") as caught:
        fit.correlation(upto=upto)
    advised = str(caught.value).partition("upto=(")[2].removesuffix(").")
    assert 0 < fit.correlation(upto=list(map(float, advised.split(",")))) < 1


def test_a_correlation_of_few_pairs_has_no_interval():
    fit = bc.dabrowska({"x": range(30), "y": range(30)}, *EXACT)
    with pytest.warns(bc.DataWarning, match="no interval"):
        table = fit.dependence(n_boot=20, seed=0)
    assert table.row(0) == ("kendall", pytest.approx(1), None, None, None)


def test_fractional_weights_are_doubted_wherever_there_is_an_error():
    fit = bc.dabrowska(twin.rows(0), *TIMES, weights="w")
    assert fit.tidy([2], [2]).height == 1
    assert "sampling" in fit.summary()
    for asked in (lambda: fit.tidy([2], [2], inference="information"), fit.marginal(0).quantiles):
        with pytest.warns(bc.DataWarning, match="sampling"):
            asked()
    with pytest.raises(bc.DataError, match="sampling"):
        fit.tidy([2], [2], inference="bootstrap")


def test_a_bootstrap_that_cannot_move_says_so():
    with pytest.warns(bc.DataWarning, match="no width"):
        bc.dabrowska(twin.rows(0), *TIMES).bootstrap(lambda fit: fit.survival(0, 0), 10)
