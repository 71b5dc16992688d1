"""Kept expressions, base levels, typed names and unknown partners mean what the user meant."""

import warnings

import numpy as np
import polars as pl
import pytest

import bicens as bc
from bicens._formulas.term_names import columns_by_name
from bicens._frames.kept_expressions import is_row_wise
from bicens._inference.restrictions import parse_restrictions

FOLLOWED = bc.RightCensored("t", "e")
X = pl.col("x")


def sample(n=300):
    random = np.random.default_rng(0)
    x = random.normal(size=n)
    return pl.DataFrame(
        {
            "t": random.exponential(size=n),
            "u": random.exponential(size=n),
            "e": True,
            "x": x,
            "y": x + random.normal(size=n),
            "k": random.choice(list("abc"), n),
            "id": np.arange(n) // 2,
            "g": np.arange(n) // 2 % 2,
        }
    )


def test_row_wise_expressions_are_told_from_the_others():
    text = pl.col("k")
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        bins = X.cut([0.0]).cast(pl.String)
        quantiles = X.qcut(2)
    row_wise = [
        *("x", X.alias("z") > 1, X // 10, -X.abs().sqrt().log().round(), X.clip(0, 1), bins),
        *(X.is_in([1, 2]), X.is_between(0, 1), X.fill_null(0).fill_nan(0), np.log(X), pl.lit(1)),
        *(text.replace_strict({"a": 1}, default=X), text.replace("a", "b"), text.str.slice(0, 1)),
        *(pl.col("day").dt.year(), pl.min_horizontal(X, 1), pl.concat_str(text, X), ~X.is_null()),
        X.map_elements(abs, return_dtype=pl.Float64),
        pl.when(X > 0).then(1).otherwise(X).name.suffix("_"),
    ]
    others = [
        *(X.median() < X, X.max(), X.max().over("k"), X.rank(), X.shift(), X.cum_sum(), quantiles),
        *(X.forward_fill(), X.is_duplicated(), X.is_in(X.head(2).implode()), text.str.join()),
        *(pl.int_range(pl.len()), pl.lit(pl.Series([1, 2])), np.log(X - X.min()), X.reverse()),
        X.map_batches(lambda column: column - column.mean()),
    ]
    if hasattr(X, "bin_intervals"):
        row_wise.append(X.bin_intervals([0.0, 1.0], labels=False))
        others += [X.bin_intervals(3, labels=False), X.bin_quantiles([0.5], labels=False)]
    assert [str(column) for column in row_wise if not is_row_wise(column)] == []
    assert [str(column) for column in others if is_row_wise(column)] == []


def test_strata_split_at_the_median_are_fitted_but_not_computed_again(tmp_path):
    fit = bc.icreg(sample(), FOLLOWED, "y", baseline="weibull", baseline_by=X.median() < X)
    fit.save(tmp_path / "fit.bicens")
    new = {"x": [1.0, 2.0], "y": [0.0, 0.0]}
    for kept in (fit, bc.load(tmp_path / "fit.bicens")):
        with pytest.raises(bc.DataError, match=r"median.*row by row.*as a column"):
            kept.predict(new, 1)
    with pytest.raises(bc.DataError, match="row by row"):
        fit.simulate(new)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_limit_that_is_one_number_keeps_its_fitted_value(lazy):
    rows = sample().with_columns(pl.col("y").clip(None, 1))
    new = rows.filter(pl.col("y") < 0).head(3).drop("y")
    data = rows.lazy() if lazy else rows
    found = bc.tobit(data, "y ~ x", censored=(None, pl.col("y").max()))
    expected = bc.tobit(data, "y ~ x", censored=(None, 1))
    assert found.predict(new, "probability").equals(expected.predict(new, "probability"))


def test_the_refreshment_sample_has_the_limit_of_the_master():
    rows = sample(900)
    master = rows.head(600).with_columns(pl.col("y").clip(None, 1))
    found = bc.gmm(master, rows.tail(300), "y ~ x", censored=(None, pl.col("y").max()))
    expected = bc.gmm(master, rows.tail(300), "y ~ x", censored=(None, 1))
    assert found.coef == expected.coef
    assert found.compare().equals(expected.compare())


def test_a_limit_that_reads_other_rows_allows_only_the_latent_mean():
    rows = sample().with_columns(pl.col("y").clip(None, pl.col("g")))
    fit = bc.tobit(rows, "y ~ x", censored=(None, pl.col("y").max().over("g")))
    assert fit.predict(rows).height == rows.height
    for ask in (fit.predict, fit.marginal_effects):
        with pytest.raises(bc.DataError, match=r"a limit from the expression.*row by row"):
            ask(data=rows, of="censored")


def test_a_table_warns_of_different_base_levels_in_the_terms_that_it_shows():
    reordered = sample().cast({"k": pl.Enum(["c", "a", "b"])})
    fits = [bc.icreg(rows, FOLLOWED, "k + x", baseline="cox") for rows in (sample(), reordered)]
    with pytest.warns(bc.DataWarning, match=r"orders.*'a' in fit '\(1\)'; 'c' in fit '\(2\)'"):
        bc.table(fits)
    with warnings.catch_warnings(action="error"):
        bc.table(fits, terms=["x"])
        bc.table([fits[0], fits[0]])


def test_a_name_reaches_its_term_in_each_member():
    first = ["first.k[T.b]", "first.k[T.b]:x", "first.z", "first.C(z)[T.1]"]
    names = columns_by_name([*first, "second.C(k)[T.b]", "second.x:C(k)[T.b]", "second.C(z)[T.1]"])
    assert (names["k"], names["k:x"], names["z"], names["C(z)"]) == ([0, 4], [1, 5], [2, 6], [3, 6])


def test_a_table_labels_the_members():
    formula = {"first": "k + x", "second": "C(k) + I(x**2) + x"}
    times = FOLLOWED, bc.RightCensored("u", "e")
    fit = bc.copula(sample(), *times, formula=formula, family="frank", baseline="weibull")
    assert fit.wald_test("k").df == 4
    text = bc.table(fit, terms={"k": "K", "x": "X", "second.I(x^2)": "Square"}, statistics=[])
    labels = [line.split("  ")[0] for line in text.splitlines()[2:-2:2]]
    levels = [f"K ({member}): {level}" for member in ("first", "second") for level in "bc"]
    assert labels == [*levels, "X (first)", "X (second)", "Square"]


@pytest.mark.parametrize(
    ("term", "typed"),
    [
        ("bs(x,df=3)", "bs(x,df=3)"),
        ("I(x**2)", "I(x**2)"),
        ("I(x^2)", "`I(x^2)`"),
        ("{x**2}", "{x**2}"),
        ('C(k, contr.treatment("b"))', 'C(k, contr.treatment("b"))'),
        ("x:y", "y : x"),
    ],
)
def test_a_name_may_be_typed_as_in_the_formula(term, typed):
    fit = bc.icreg(sample(), FOLLOWED, term, baseline="cox")
    assert fit.wald_test(f"{typed} = 0").statistic == fit.wald_test(list(fit.coef)).statistic
    assert bc.table(fit, terms=[term]) == bc.table(fit)


def test_a_typed_name_stands_in_arithmetic_and_is_quoted_whole_if_unknown():
    terms = ["I", "I(x ** 2)"]
    assert parse_restrictions("2*(I(x**2)-I)", terms).matrix.tolist() == [[-2, 2]]
    with pytest.raises(bc.DataError, match=r"name 'bs\(x,df=4\)', which is not a term"):
        parse_restrictions("bs(x,df=4) = 0", terms)


def paired_fits(pair):
    options = {"formula": "k", "family": "frank", "baseline": "weibull"}
    with warnings.catch_warnings(action="ignore"):
        return bc.copula(sample(), FOLLOWED, pair=pair, by="g", **options)


def null_rows(fits, new, **times):
    with pytest.warns(bc.DataWarning, match="predictions are null"):
        return fits.predict(new, **times, unknown="null")["estimate"].is_null().arg_true().to_list()


def test_the_partner_of_a_row_without_a_fit_is_unknown_if_it_needs_that_row():
    fits = paired_fits("id")
    # The last two rows are a whole pair in another group, with the label of the broken pair.
    new = pl.DataFrame({"id": [1, 1, 3, 3, 1, 1], "g": [1, None, 1, 1, 0, 0], "k": "a"})
    assert null_rows(fits, new, first=1, second=1) == [0, 1]
    assert null_rows(fits, new, first=1) == [1]
    with pytest.raises(bc.DataError, match=r"row 2 .*has no partner"):
        fits.predict(new.head(3), first=1, second=1, unknown="null")


def test_unknown_rows_do_not_shift_pairs_that_are_made_by_position():
    fits = paired_fits(pl.int_range(pl.len()) // 2)
    for new in ({"g": [1, None, None, 1, 1, 1], "k": "a"}, {"g": 1, "k": list("azzbab")}):
        assert null_rows(fits, pl.DataFrame(new), first=1, second=1) == [0, 1, 2, 3]


def test_a_plot_takes_a_term_as_it_was_typed_in_the_formula():
    fit = bc.icreg(bc.simulate.eyes(100)[0], ("left", "right"), "x + bs(z,df=3)")
    assert len(fit.plot(terms=["bs(z,df=3)"]).get_yticklabels()) == 3
