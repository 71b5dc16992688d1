"""What the model-free estimators share: resampling, and a fit for each group."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import polars as pl
import pytest

import bicens as bc
from bicens._runtime import progress

ENDED = bc.RightCensored("t", "e")
ROWS = pl.DataFrame({"t": [1.0, 2, 3, 4], "e": [1, 1, 1, 0], "w": [1.0] * 4, "birth": [0.0] * 4})
# Each entry fits the rows, and tabulates P(T ≤ 2). With one cause, that is the incidence. With a
# second time that is always 0, it is the joint distribution function.
ESTIMATORS = {
    "npmle": (
        lambda rows, **design: bc.npmle(rows, ENDED, **design),
        lambda fit, **options: fit.tidy([2], of="cdf", **options),
    ),
    "dabrowska": (
        lambda rows, **design: bc.dabrowska(rows, ENDED, bc.Exact("birth"), **design),
        lambda fit, **options: fit.tidy([2], [0], of="cdf", **options),
    ),
    "cumulative_incidence": (
        lambda rows, **design: bc.cumulative_incidence(rows, ENDED, "e", **design),
        lambda fit, **options: fit.tidy([2], **options),
    ),
}
each_estimator = pytest.mark.parametrize(("fit_to", "table"), ESTIMATORS.values(), ids=ESTIMATORS)


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments, **keywords):
        self.tasks += 1
        return super().submit(*arguments, **keywords)


@each_estimator
@pytest.mark.parametrize("has_executor", [False, True])
def test_a_replicate_without_weight_is_left_out(fit_to, table, has_executor):
    # A subpopulation under balanced half-samples can have no weight at all in some replicate. On an
    # executor, that replicate is alone in its chunk.
    rows = ROWS.with_columns(
        r0=pl.lit(0.0),
        r1=pl.Series([1.2, 1, 1, 0.8]),
        r2=pl.Series([0.8, 1, 1, 1.2]),
        r3=pl.Series([1.0, 1.2, 0.8, 1]),
    )
    fit = fit_to(rows, weights="w", replicates=r"^r\d$", replicate_scale=0.25)
    with Counting(1) as pool, bc.parallel(executor=pool) if has_executor else nullcontext():
        with pytest.warns(bc.DataWarning, match="1 of 4 replicates.*no weight"):
            tabulated = table(fit, inference="replicates")
        with pytest.warns(bc.DataWarning, match="1 of 4 replicates.*no weight"):
            resampled = fit.bootstrap(lambda replicate: table(replicate)["estimate"].item())
    # The three other replicates each deviate by 0.05, and stand in for the fourth.
    assert tabulated["std_error"].item() == pytest.approx(0.05, abs=1e-6)
    assert resampled.std_error == pytest.approx(0.05, abs=1e-6)


@each_estimator
def test_the_bootstrap_goes_to_the_executor_and_gives_the_same(fit_to, table):
    fit = fit_to(pl.concat([ROWS] * 10))

    def tabulated():
        return table(fit, inference="bootstrap", n_boot=20, seed=1)["std_error"].item()

    def resampled():
        return fit.bootstrap(lambda replicate: table(replicate)["estimate"].item(), 20, 1).std_error

    for std_error in (tabulated, resampled):
        with Counting(1) as pool, bc.parallel(executor=pool):
            sent = std_error()
        assert pool.tasks
        assert sent == std_error()
    assert resampled() == pytest.approx(tabulated())


@each_estimator
def test_a_bad_row_fails_only_its_group_and_the_others_are_counted(
    fit_to, table, monkeypatch, capsys
):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    rows = pl.concat(
        [
            ROWS.with_columns(g=pl.lit("a")),
            ROWS.with_columns(g=pl.lit("b"), w=pl.Series([1.0, -1, 1, 1])),
            ROWS.with_columns(g=pl.lit("c"), w=pl.Series([3.0, 3, 1, 1])),
        ]
    )
    with bc.parallel(progress=True), pytest.warns(bc.DataWarning, match="1 of 3 groups"):
        fits = fit_to(rows, weights="w", by="g")
    assert {key: table(fit)["estimate"].item() for key, fit in fits.items()} == pytest.approx(
        {"a": 0.5, "c": 0.75}
    )
    assert "row 5 " in str(fits.failures["b"]).lower()
    # A traceback would keep the group's rows in memory.
    assert fits.failures["b"].__traceback__ is None
    assert "groups" in capsys.readouterr().err


def test_each_correlation_keeps_its_own_default():
    # Two of the three pairs of rows are concordant, and the sums of squares and products about the
    # means are 2, 14/3 and 1.
    rows = {"x": [1, 2, 3], "y": [1, 4, 2]}
    times = bc.Exact("x"), bc.Exact("y")
    assert bc.npmle(rows, *times).correlation() == pytest.approx((2 * 14 / 3) ** -0.5)
    assert bc.dabrowska(rows, *times).correlation() == pytest.approx(1 / 3)


@pytest.mark.parametrize(("kind", "name"), [((), "Pearson's"), (("kendall",), "Kendall's")])
def test_a_warning_about_a_correlation_says_which_it_is(kind, name):
    rows = {"x": [1, 2, 3, 4], "left": [1, 3, 2, 4], "right": [1, 3, 2, 9]}
    fit = bc.npmle(rows, bc.Exact("x"), ("left", "right"))
    with pytest.warns(bc.DataWarning, match=f"This is {name}.*not fully determined"):
        fit.correlation(*kind, upto=6)
