import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bicens as bc
from bicens._cli.main import main

ROWS = {"t": [1, 2, 3, 4, 5], "k": ["a", None, "b", "a", None], "e": [0.0, 0.0, 0.0, 3.5, 3.5]}


def visits(n=300):
    random = np.random.default_rng(1)
    t, k = random.exponential(3, n), random.integers(1, 4, n)
    step, end = random.integers(1, 3, n), random.choice([2, 4, 6], n)
    right = np.ceil(t / step) * step
    seen = t <= end
    return pl.DataFrame(
        {"l": np.where(seen, right - step, end), "r": np.where(seen, right, np.inf), "k": k * seen}
    ).with_columns(g=pl.int_range(n) % 30)


def test_by_hand_with_bounds_beyond_follow_up():
    table = bc.cumulative_incidence(ROWS, bc.Exact("t"), "k").tidy([4, 6], bounds=True)
    assert_allclose(table["estimate"] * 15, [7, 7, 4, 4])
    assert_allclose(table["upper_bound"] * 15, [7, 11, 4, 8])


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}])
def test_the_solver_agrees_with_the_closed_form(options):
    """On one grid of visits, brackets carry the same information as their right ends."""
    rows = visits().with_columns(l=pl.when(pl.col("k") > 0).then(pl.col("r") - 1).otherwise("l"))
    ends = bc.Exact(pl.when(pl.col("k") > 0).then("r").otherwise("l"))
    fits = [bc.cumulative_incidence(rows, it, "k", **options) for it in (("l", "r"), ends)]
    for inference in ("information", "likelihood"):
        solved, closed = (it.tidy([2, 5], inference=inference, bounds=True)[:, 2:-1] for it in fits)
        assert_allclose(solved, closed, atol=1e-6)
    assert_allclose(*(fit.glance()["loglik"] for fit in fits))


@pytest.mark.parametrize("inference", ["information", "likelihood"])
def test_the_names_of_the_causes_change_nothing(inference):
    tables = [
        bc.cumulative_incidence(visits(), ("l", "r"), pl.col("k") * sign)
        .tidy([2, 3], inference=inference, bounds=True)
        .sort(pl.col("cause").abs(), maintain_order=True)[:, 2:-1]
        for sign in (1, -1)
    ]
    assert_allclose(*tables, atol=1e-6)


def test_a_group_without_a_cause_has_none_of_it():
    rows = visits().with_columns(arm=pl.col("k") == 2)
    fits = bc.cumulative_incidence(rows, ("l", "r"), "k", by="arm")
    assert_allclose(fits[True].tidy([6], inference="information")["estimate"], [0, 1, 0])


def test_nothing_is_determined_after_nobody_is_watched():
    rows = pl.DataFrame(ROWS).with_columns(k=pl.Series(["a", "b", None, "a", None]))
    with pytest.warns(bc.DataWarning, match="Nobody is known"):
        fit = bc.cumulative_incidence(rows, bc.Exact("t", entry="e"), "k")
    table = fit.tidy([4], bounds=True, inference="information")
    assert_allclose(table["lower_bound", "upper_bound"] * 3, [[1, 2], [1, 2]])
    assert table["std_error"].null_count() == 2


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (bc.RightCensored("t", pl.col("t") < 5), "null or 0, though"),
        (bc.RightCensored("t", pl.col("t") == 1), "names a cause, though"),
        (bc.Exact("t", entry="e"), "every row at risk"),
        (
            bc.Interval(pl.col("t") - 0.25, pl.when(pl.col("k") > "").then("t"), entry="e"),
            "needs exact",
        ),
    ],
)
def test_refusals(time, message):
    with pytest.raises(bc.DataError, match=message):
        bc.cumulative_incidence(ROWS, time, "k")


def test_the_command(tmp_path, capsys):
    visits().write_csv(path := tmp_path / "rows.csv")
    words = "--time l,r --cause k --at 2,4 --inference information --cluster g --out"
    assert main(["cumulative_incidence", str(path), *words.split(), str(tmp_path / "o.csv")]) == 0
    fit = bc.cumulative_incidence(visits(), ("l", "r"), "k", cluster="g")
    expected = fit.tidy([2, 4], inference="information")["std_error"]
    assert_allclose(pl.read_csv(tmp_path / "o.csv")["std_error"], expected)
    assert "Cumulative incidence" in capsys.readouterr().out
