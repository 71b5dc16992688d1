"""`GroupFits.predict`, against each row's prediction by its own group's fit."""

import io
import pickle
import warnings
from datetime import date, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal, assert_series_equal

import bicens as bc
from batch_samples import ESTIMATORS, TIMES, samples, with_cell
from bicens._results import routing

LIMITS = ("left", "right")
ARGUMENTS = {
    "icreg": {"at": "t"},
    "cox": {"at": 1.0, "given": (pl.col("t") / 2, None)},
    "copula": {"first": pl.col("t"), "given": {"second": (0.5, None)}},
    "gmoph": {"first": 0.8, "second": 0.4},
    "tobit": {"of": "probability"},
    "gmm": {},
}


@cache
def eyes():
    """Pairs in three groups, of which group 1 lacks the level "c"."""
    rows = bc.simulate.eyes(300)[0].with_columns(g=pl.col("id") % 3, t=1 + pl.col("x") / 2)
    level = pl.col("id") // 3 % pl.when(g=1).then(2).otherwise(3)
    return rows.with_columns(k=level.replace_strict({0: "a", 1: "b", 2: "c"}))


def quietly(estimator, *arguments, **keywords):
    with warnings.catch_warnings(action="ignore"):
        return estimator(*arguments, **keywords)


def weibull(rows, by, formula="x", **options):
    return quietly(bc.icreg, rows, LIMITS, formula, baseline="weibull", by=by, **options)


@cache
def fitted(name):
    if name in ESTIMATORS:
        return quietly(ESTIMATORS[name], *samples(name), by="g"), samples(name)[0].head(30)
    if name == "copula":
        options = {"formula": "x + k", "pair": "id", "family": "clayton", "baseline": "weibull"}
        fits = quietly(bc.copula, eyes(), LIMITS, by="g", **options)
    elif name == "cox":
        time = bc.RightCensored("left", pl.col("right").is_finite().fill_null(False))
        rows = eyes().filter(pl.col("left") > 0)
        fits = quietly(bc.icreg, rows, time, "x + k", baseline="cox", by="g")
    else:
        fits = weibull(eyes(), "g", "x + k")
    return fits, eyes().head(30)


def by_hand(fits, new, *arguments, **keywords):
    tables = []
    for (key,), rows in new.with_row_index("place").group_by("g"):
        table = fits[key].predict(rows, *arguments, **keywords)
        places = rows["place"].gather(table["row"]) if "row" in table else rows["place"]
        tables.append(table.drop("row", strict=False).insert_column(0, places.alias("row")))
    return pl.concat(tables).cast({"row": pl.Int64}).sort("row", maintain_order=True)


def streamed(frame, expression):
    return frame.lazy().select(expression).collect(engine="streaming").to_series()


@pytest.fixture(params=["streamed", "whole"])
def mode(request, monkeypatch):
    if request.param == "whole":
        monkeypatch.setattr(routing, "MOST_STREAMED_GROUPS", 1)
    monkeypatch.setattr(routing, "_ROWS_SORTED_AT_ONCE", 7)
    return request.param


@pytest.mark.parametrize("name", ARGUMENTS)
def test_each_row_gets_the_prediction_of_its_own_group(name, mode):
    fits, new = fitted(name)
    expected = by_hand(fits, new, **ARGUMENTS[name])
    assert_frame_equal(fits.predict(new, **ARGUMENTS[name]), expected)
    assert_frame_equal(fits.predict(new.lazy(), **ARGUMENTS[name]), expected)
    for columns in (pl.all(), pl.struct(pl.all())):
        expression = fits.predict(columns, **ARGUMENTS[name])
        assert_series_equal(streamed(new, expression), expected["estimate"])
    assert streamed(new.head(0), expression).is_empty()


@pytest.mark.parametrize("name", ARGUMENTS)
def test_an_unknown_key_is_an_error_or_null(name):
    fits, new = fitted(name)
    odd = with_cell(new, "g", [4, 5], 7)
    with pytest.raises(bc.DataError, match=r"Row 4 \(0-based\) has g = 7.*unknown='null'"):
        fits.predict(odd, **ARGUMENTS[name])
    with pytest.warns(bc.DataWarning, match="null in 2 of the rows") as caught:
        table = fits.predict(odd, unknown="null", **ARGUMENTS[name])
    assert len(caught) == 1
    results = pl.col("estimate", "std_error", "conf_low", "conf_high")
    known = pl.when(~pl.col("row").is_in([4, 5])).then(results)
    assert_frame_equal(table, by_hand(fits, new, **ARGUMENTS[name]).with_columns(known))


def test_several_times_keep_the_order_of_rows_even_if_none_is_known():
    fits, new = fitted("icreg")
    assert_frame_equal(fits.predict(new, [2, 1]), by_hand(fits, new, [2, 1]))
    with pytest.warns(bc.DataWarning):
        table = fits.predict({"g": [9], "x": [0], "k": ["new"]}, [2, 1], unknown="null")
    assert table.rows() == [(0, time, None, None, None, None) for time in (2, 1)]
    for times in ([1, 2], (1, 2)):
        with pytest.raises(bc.DataError, match="single value"):
            streamed(new, fits.predict(pl.all(), times))


def test_a_level_that_one_group_never_saw(mode):
    fits, _ = fitted("icreg")
    new = pl.DataFrame({"g": [0, 1] * 5 + [8], "x": 1, "k": ["a"] * 8 + ["c"] * 3})
    cause = "has the level 'c' of 'k', which the fit of group 1 never saw"
    with pytest.raises(bc.DataError, match=rf"Row 9 \(0-based\) {cause}"):
        fits.predict(new.head(10), 1)
    row = "A row" if mode == "streamed" else r"Row 9 \(0-based\)"
    with pytest.raises(bc.DataError, match=f"{row} {cause}"):
        streamed(new.head(10), fits.predict(pl.all(), 1))
    in_batches = pl.concat([new.lazy()] * 3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimates = streamed(in_batches, fits.predict(pl.all(), 1, unknown="null"))
    assert len(caught) == 1
    expected = [*by_hand(fits, new.head(9), 1)["estimate"], None, None]
    assert estimates.to_list() == pytest.approx(expected * 3)


@pytest.mark.parametrize(("columns", "level"), [("k", "'c' of 'k'"), (["k", "eye"], r"\('c', 1\)")])
def test_a_baseline_that_one_group_lacks(columns, level):
    fits = weibull(eyes(), "g", baseline_by=columns)
    new = pl.DataFrame({"g": [1, 0, 1], "x": 1, "eye": 1, "k": ["a", "c", "c"]})
    with pytest.raises(bc.DataError, match=f"Row 2 .* level {level}"):
        fits.predict(new, 1)
    with pytest.warns(bc.DataWarning, match="null in 1 of"):
        table = fits.predict(new.with_columns(k=pl.Series(["a", "c", "z"])), 1, unknown="null")
    assert table["estimate"].to_list() == [*by_hand(fits, new.head(2), 1)["estimate"], None]


def test_a_new_level_makes_the_partner_null_only_if_it_needs_that_row():
    fits, _ = fitted("copula")
    new = {"g": [1] * 4, "id": [1, 1, 2, 2], "x": [0] * 4, "k": ["a", "c", "a", "b"]}
    for options, nulls in [({}, [1]), ({"second": 1}, [0, 1])]:
        with pytest.warns(bc.DataWarning, match=f"null in {len(nulls)} of"):
            table = fits.predict(new, 1, unknown="null", **options)
        assert table["estimate"].is_null().arg_true().to_list() == nulls


def test_other_faults_name_the_group_and_the_users_row():
    fits, _ = fitted("icreg")
    new = pl.DataFrame({"g": [0, 1, 2], "x": [0.0, 1.0, np.inf], "k": "a"})
    with pytest.raises(bc.DataError, match=r"Group 2: .*row 2 \(0-based\) is not a finite"):
        fits.predict(new, 1, unknown="null")
    with pytest.warns(bc.DataWarning, match="Group 0, the first of 3 .*missing") as caught:
        fits.predict(new.with_columns(x=pl.lit(None, pl.Float64)), 1)
    assert len(caught) == 1
    with pytest.raises(bc.DataError, match="unknown must be one of"):
        fits.predict(new, 1, unknown="drop")


def test_a_failed_group_is_unknown_also_after_saving(tmp_path):
    fits = weibull(with_cell(eyes(), "left", 2, -1), (pl.col("g") + 0).alias("site"))
    fits.save(tmp_path / "fits.bicens")
    opened = bc.load(tmp_path / "fits.bicens")
    new = pl.DataFrame({"site": [2, 0, 1], "x": [0, 1, 0]})
    with pytest.raises(bc.DataError, match="site = 1, a group whose fit failed"):
        opened.predict(new, 1)
    with pytest.warns(bc.DataWarning, match="null in 1 of"):
        table = opened.predict(new, 1, unknown="null")
    assert table["estimate"].to_list() == [*fits.predict(new.head(2), 1)["estimate"], None]


def test_the_expression_follows_filters_and_survives_serialisation(mode):
    fits, new = fitted("icreg")
    expression = fits.predict(pl.struct("g", "x", "k"), 1)
    expected = by_hand(fits, new.slice(1), 1)["estimate"]
    odd = with_cell(new, "g", 0, 7).lazy()
    copies = [
        pickle.loads(pickle.dumps(expression)),
        pl.Expr.deserialize(io.BytesIO(expression.meta.serialize())),
    ]
    for copy in [expression, *copies]:
        known = odd.filter(pl.col("g") < 7)
        assert_series_equal(streamed(known, copy), expected)
        assert_series_equal(streamed(known.filter(copy > 0), copy), expected)
        assert_series_equal(streamed(known, copy.over("x")), expected)


@pytest.mark.parametrize(
    ("fitted_as", "given_as"),
    [
        (pl.col("g"), pl.col("g").cast(pl.UInt8)),
        (pl.col("g"), pl.col("g").cast(pl.Float64)),
        (pl.col("g").cast(pl.String), pl.col("g")),
        (pl.col("g").cast(pl.String), pl.col("g").cast(pl.String).cast(pl.Categorical)),
        (pl.col("g").cast(pl.String).cast(pl.Enum(["2", "1", "0"])), pl.col("g").cast(pl.String)),
        ((pl.col("g") / 10).cast(pl.Float32), pl.col("g") / 10),
        (pl.col("g").cast(pl.Date), pl.col("g").cast(pl.Date).cast(pl.Datetime("ns"))),
        (pl.col("g").replace(0, None), pl.col("g").cast(pl.Float64).replace(0, np.nan)),
    ],
)
def test_keys_of_a_slightly_different_type(fitted_as, given_as):
    new = eyes().head(6)
    expected = by_hand(weibull(eyes(), "g"), new, 1)
    fits = weibull(eyes().with_columns(fitted_as), "g")
    assert_frame_equal(fits.predict(new.with_columns(given_as), 1), expected)


def test_keys_that_only_resemble_a_group_are_unknown():
    fits = weibull(eyes(), "g")
    for key in (1.5, date(2020, 1, 1), None):
        with pytest.raises(bc.DataError, match=r"not among the fitted groups .*held Int64"):
            fits.predict({"g": [key], "x": [0]}, 1)


def test_several_keys_with_a_null():
    rows = eyes().with_columns(pl.col("g").replace(0, None))
    fits = weibull(rows, ["g", "eye"])
    table = fits.predict({"eye": [2, 1], "g": [None, 2], "x": [0, 0]}, 1)
    expected = [fits[key].predict({"x": [0]}, 1)["estimate"][0] for key in [(None, 2), (2, 1)]]
    assert table["estimate"].to_list() == expected


@pytest.mark.parametrize("held", [pl.DataFrame.clone, pl.DataFrame.lazy])
@pytest.mark.parametrize(
    ("by", "source"),
    [(pl.col("g") // 2, "g_key"), ((pl.col("g") // 2).alias("half"), "half")],
)
def test_a_computed_key_is_never_taken_from_the_raw_column(by, source, held):
    (rows,) = samples("gmoph")
    fits = bc.gmoph(held(rows), *TIMES, "x", by=by)
    new = pl.DataFrame({"g": [1], "x": [0]})
    with pytest.raises(bc.DataError, match=rf"alias\('{source}'\)"):
        fits.predict(new, 0.3)
    assert_frame_equal(
        fits.predict(new.with_columns(by.alias(source)), 0.3), fits[0].predict(new, 0.3)
    )


def test_quantiles_of_durations_keep_their_type():
    def in_days(name):
        days = pl.when(pl.col(name).is_finite()).then(pl.col(name))
        return (days * timedelta(days=1).total_seconds() * 1e6).cast(pl.Int64).cast(pl.Duration)

    fits = weibull(eyes().with_columns(map(in_days, LIMITS)), "g")
    new = eyes().head(6)
    expected = by_hand(fits, new, of="quantile")["estimate"]
    assert_series_equal(streamed(new, fits.predict(pl.all(), of="quantile")), expected)


def test_model_free_groups_say_what_to_use():
    with pytest.raises(bc.DataError, match=r"join your table to fits\.tidy"):
        bc.npmle({"g": [1, 2], "t": [5, 7]}, bc.Exact("t"), by="g").predict({"g": [1]}, 5)
