"""A formula equals its columns computed first, or is refused with the cause."""

import pickle
import warnings
from dataclasses import replace
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.interpolate import BSpline

import bicens as bc
from bicens._formulas.building import build_coding
from bicens._formulas.coding import rows_to_predict
from bicens._formulas.parsing import parse_equation, parse_terms
from bicens._frames.rows import all_rows
from bicens._limited import patterns
from bicens._sample import chunks

x, z, k, a, b, g = map(pl.col, "xzkabg")
seen, size = pl.col("seen"), pl.col("size")
SIZES = pl.Enum(["low", "mid", "high"])


def table(n, seed=0):
    """With few distinct values, so that equal rows are merged."""
    random = np.random.default_rng(seed)
    hours = pl.Series([datetime(2018, 1, 1) + timedelta(hours=2011 * at) for at in range(12)])
    return pl.DataFrame(
        {
            "y": random.normal(size=n),
            "x": random.choice([0.5, 1, 1, 1, 1.5, 2, 2.5, 3, 4], n),
            "z": random.choice([-1, 0.1, 0.3, 2], n).astype(np.float32),
            "k": random.integers(0, 4, n).astype(np.uint8),
            "id": 2**60 + random.integers(0, 6, n),
            "a": random.random(n) < 0.5,
            "b": random.random(n) < 0.5,
            "g": random.choice(["p", "q", "r)"], n),
            "h": random.choice(["p", "q"], n),
            "size": pl.Series(random.choice(SIZES.categories, n), dtype=SIZES),
            "seen": hours.dt.replace_time_zone("Asia/Tokyo").gather(random.integers(0, 12, n)),
        }
    ).with_columns(day=seen.dt.date())


def learn(text, data):
    formula = parse_terms(text, constant=False)
    return build_coding(formula, all_rows(data, formula.columns(data.columns)))


def matrix(coding, data):
    return coding.dense(rows_to_predict(data, coding.columns)[0])


DATA = table(120)
A, B, K = (column.cast(pl.Float64) for column in (a, b, k))
# Each term beside polars' way to the same column.
TWINS = {
    "I(a + b)": A + B,
    "I(a - b)": A - B,
    "I(-a)": -A,
    "a.add(b)": A + B,
    "sum([a, b])": A + B,
    "exp(a)": A.exp(),
    "I(a ^ b)": a != b,
    "I(~a | b)": ~a | b,
    "I(a and not k % 2)": a & (k % 2 == 0),
    "I(1 < x <= 2.5)": (x > 1) & (x <= 2.5),
    "I(x if a else k)": pl.when(a).then(x).otherwise(K),
    "I(x^2 + k)": x**2 + K,
    "I(-(x + 1)^-2)": -1 / (x + 1) ** 2,
    "I(x^(1/3))": x.cbrt(),
    "exp10(x)": 10**x,
    "I(k - 2)": K - 2,
    "I((x.astype(int) * 1000) ** 7 / 1e24)": (x.floor() * 1000) ** 7 / 1e24,
    "I(id % 3)": pl.col("id") % 3,
    "I(z > 0.1)": z > 0.2,
    "np.max([x, k], axis=0)": pl.max_horizontal(x, K),
    "np.clip(x, k, None)": pl.max_horizontal(x, K),
    "np.select([a, b], [x, k], 7)": pl.when(a).then(x).when(b).then(K).otherwise(7),
    "np.digitize(x, [1, 2])": (x >= 1).cast(int) + (x >= 2).cast(int),
    "np.isin(k, {1, 2})": k.is_in([1, 2]),
    "np.vectorize(lambda v: v if v > 1 else 0)(x)": x * (x > 1),
    "I(g in ['p', 'r)'])": g != "q",
    "I(g == h)": g == pl.col("h"),
    "I(k == '1')": k == 1,
    "g.map({'p': 1, 'q': 2, 'r)': 5})": g.replace_strict({"p": 1, "q": 2, "r)": 5}),
    "g.where(a, 'p').str.len()": pl.when(a).then(g.str.len_chars()).otherwise(1),
    "np.where(x > 2, 'yes', 'no')": x > 2,
    "I(size >= 'mid')": size != "low",
    "I(size.cat.codes)": size.to_physical(),
    "I(seen.dt.hour)": seen.dt.hour(),
    "I(seen.dt.year**3 / 1e8)": seen.dt.year().cast(float) ** 3 / 1e8,
    "I(day > '2019-01-01')": pl.col("day") > date(2019, 1, 1),
    "center(day)": pl.col("day").cast(int) - pl.col("day").cast(int).mean(),
    "I(center(x)**2)": (x - x.mean()) ** 2,
    "scale(x, center=x.median(), scale=FALSE)": x - x.median(),
    "scale(a)": (A - A.mean()) / A.std(),
}


@pytest.mark.parametrize("term", TWINS)
def test_a_term_is_its_twin_in_all_rows_and_in_each_alone(term):
    expected = DATA.select(TWINS[term].cast(pl.Float64)).to_numpy()
    coding = learn(term, DATA)
    np.testing.assert_allclose(matrix(coding, DATA), expected, rtol=1e-12)
    # New rows come as people type them: plain text, and times in another zone.
    typed = DATA.with_columns(size.cast(pl.String), seen.dt.convert_time_zone("UTC"))
    for row in range(4):
        np.testing.assert_allclose(matrix(coding, typed[row]), expected[[row]], rtol=1e-12)


@pytest.mark.filterwarnings("ignore:Too few effective events")
@pytest.mark.parametrize("seed", range(12))
def test_a_formula_equals_the_fit_on_columns_computed_first(seed, monkeypatch):
    """At any size and in any order, lazy or not, and in `predict` after storing."""
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 170)
    monkeypatch.setattr(patterns, "_FEWEST_ROWS", 100)
    # Terms this far apart in the list are never collinear, and the seeds take in every one.
    terms = list(TWINS)[seed::12]
    data = table([90, 500][seed % 2], seed)
    data = data.with_columns(TWINS[t].cast(pl.Float64).alias(f"v{j}") for j, t in enumerate(terms))
    plain = " + ".join(f"v{j}" for j in range(len(terms)))

    def tobit(frame, right):
        return bc.tobit(frame, f"y ~ {right}", censored=(None, 99))

    def gmm(frame, right):
        return bc.gmm(frame, frame, f"y ~ {right}")

    def gmoph(frame, right):
        ends = frame.with_columns(s=pl.col("y").exp(), t=(pl.col("y") * 9).sin().exp())
        ends = ends.with_columns(t=pl.when(pl.col("y") * 100 % 1 < 0.3).then("s").otherwise("t"))
        return bc.gmoph(ends, bc.Exact("s"), bc.Exact("t"), {"first": right}, breaks=[1])

    # Two copies of the rows would change a standard deviation.
    estimator = tobit if "scale(a)" in terms else [tobit, gmm, gmoph][seed // 2 % 3]
    expected, new = estimator(data, plain), data.head(5)
    in_order, shuffled = data.sort("x", "g", "a"), data.sample(fraction=1, shuffle=True, seed=seed)
    for frame in (in_order, shuffled.lazy()) if seed < 6 else (in_order.lazy(), shuffled):
        fit = estimator(frame, " + ".join(terms))
        np.testing.assert_allclose(fit.tidy()["estimate"], expected.tidy()["estimate"], atol=1e-6)
        times = (1, 1) if estimator is gmoph else ()
        predicted = pickle.loads(pickle.dumps(fit)).predict(new, *times)
        np.testing.assert_allclose(predicted, expected.predict(new, *times), atol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "I(x > x.median())",
        "I(x - mean(x))",
        "I(x / len(x))",
        "x.clip(upper=x.quantile(0.99))",
        "x.cumsum()",
        "x.groupby(g).transform('mean')",
        "np.maximum.accumulate(x)",
        "np.mean([x, z], axis=1)",
        "np.mean(x, axis=0)",
        "np.digitize(x, np.quantile(x, [0.5]))",
        "k.isin(x)",
        "I(x[0] * z)",
        "I(x + np.random.rand())",
        "lag(x)",
        "center(x.rank())",
        "C(g, levels=g.unique())",
        "x.fillna(method='ffill')",
    ],
)
def test_a_term_that_may_see_other_rows_is_refused_without_data(term):
    with pytest.raises(bc.DataError, match="depends on other rows"):
        parse_terms(term)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I(x > 1 & z > 0)", "each comparison in parentheses"),
        ("I(a & b == 0)", "each comparison in parentheses"),
        ("I(a & k)", "true or false"),
        ("I(x^k)", r"write \*\*"),
        ("I(g %in% c('p'))", r"x in \[1, 2\]"),
        ("I(g == ['p', 'q'])", r"x in \[1, 2\]"),
        ("I(g == 1)", "compares text"),
        ("I(g > 'p')", "text has no order"),
        ("I(k.astype(str) > 2)", "text has no order"),
        ("I(g.cat.codes)", "other rows"),
        ("I(g * 2)", "arithmetic on text"),
        ("I(day > '01/02/2019')", "day or its month first"),
        ("size.clip('mid')", "not text"),
        ("I((a ^ b) * x^2)", "exclusive or"),
        ("I(day == 2019)", "compares times"),
        ("I(C(k) * x)", r"C\(g\):x"),
        ("np.minimum(x, z, k)", "two arguments"),
        ("log(x, 10)", r"log\(x\) / log\(base\)"),
        ("x.apply('cumsum')", "cannot be computed"),
        ("scale(x, z)", "one column"),
        ("center(log(z))", r"row \d+ .* not a finite number \(z = -1"),
        ("bs(x, knots=[9])", "knot 9 lies outside"),
        ("bs(x, df=0)", "at least 1"),
        ("C(1)", "reads no column"),
        ("factor(g)", r"Write C\(x\)"),
        ("max(x, 0)", "np.maximum"),
        ("sin(x)", "np.sin"),
        ("i.g", r"C\(g\)"),
    ],
)
def test_what_would_have_another_meaning_is_refused(text, message):
    with pytest.raises(bc.DataError, match=message):
        learn(text, DATA)


@pytest.mark.parametrize(
    "name",
    ["C", "I", "scale", "log", "np", "contr", "Sum", "int", "class", "Sepal.Length", "Intercept"],
)
def test_a_column_may_have_any_plain_name(name):
    others = "C(g, Sum) + C(h, contr.sum) + I(np.log(x) + k.astype(int)) + scale(k)"
    found = learn(f"{name} + log({name}) + {others}", data := DATA.with_columns(x.alias(name)))
    assert (matrix(found, data) == matrix(learn(f"x + log(x) + {others}", DATA), DATA)).all()


@pytest.mark.parametrize(
    "names", [("pay ($)", "pay (%)"), ("a b", "a bc"), ("it's", 'the "x"'), ("lambda", "m²")]
)
def test_quoted_names_are_kept_apart(names):
    data = pl.DataFrame(dict(zip(names, ([1, 3], [10, 30]), strict=True)))
    coding = learn("center(`{0}`) + center(`{1}`) + I(`{0}` + `{1}`)".format(*names), data)
    assert matrix(coding, data).tolist() == [[-1, -10, 11], [1, 10, 33]]
    assert coding.names[0] == f"center(`{names[0]}`)"


@pytest.mark.parametrize(
    ("name", "others"), [("Intercept", "k"), ("1", "k"), ("log(k)", "log(k)"), ("h[T.q]", "h")]
)
def test_a_column_cannot_take_the_name_of_a_term(name, others):
    with pytest.raises(bc.DataError, match="Rename the column"):
        bc.tobit(DATA.rename({"x": name}), f"y ~ {others} + `{name}`", censored=(None, 9))


def test_levels_that_are_numbers_match_in_any_type():
    data = pd.DataFrame({"y": [1.0, 2, 4, 5, 9, 10], "g": pd.Categorical([1, 1, 2, 2, 10, 10])})
    recoded = "g.map({1: 0, 2: 0, 10: 1})", "g.replace({1: 0, 2: 0, 10: 1})", "I(g == 10)"
    for term in ("g", "C(g, contr.treatment(2))", "C(g, levels=[10, 1, 2])", *recoded):
        fit = bc.tobit(data, f"y ~ {term}", censored=(None, 99))
        assert fit.predict({"g": [10]})["estimate"][0] == pytest.approx(9.5)
    assert learn("C(k, Treatment('2'))", DATA).levels["C(k, Treatment('2'))"] == (0, 1, 2, 3)


@pytest.mark.parametrize(
    "term",
    [
        "g.replace(to_replace=['a', 'b'], value=[0, 1])",
        "g.map({'b': 1}).fillna(value=0)",
        "b.replace({True: 1, False: 0})",
        "b.where(b, 0)",
    ],
)
def test_a_method_may_change_the_type_of_a_column(term):
    data = {"y": [1.0, 2, 9, 10], "g": ["a", "a", "b", "b"], "b": [False, False, True, True]}
    fit = bc.tobit(data, f"y ~ {term}", censored=(None, 99))
    assert fit.tidy()["estimate"][:2].to_list() == pytest.approx([1.5, 8])


def test_a_caret_binds_as_a_power_does():
    terms = {
        "I(x^(2 * k))": x ** (2 * K),
        "I((x + 1)^k)": (x + 1) ** K,
        "I(2 * x^k + 1)": 2 * x**K + 1,
        "I(1e1^(x + 1))": 10 ** (x + 1),
        "I((x > 1) ^ ~a)": (x > 1) == a,
    }
    expected = DATA.select(**{term: twin.cast(pl.Float64) for term, twin in terms.items()})
    np.testing.assert_allclose(matrix(learn(" + ".join(terms), DATA), DATA), expected, rtol=1e-12)


def test_renamed_levels_keep_their_order():
    term = "size.map({'low': 'L', 'mid': 'M', 'high': 'H'})"
    assert learn(term, DATA.sort("size", descending=True)).levels[term] == ("L", "M", "H")


def test_levels_in_a_time_zone_are_local_and_can_be_stored():
    fit = bc.tobit(DATA, "y ~ C(seen)", censored=(None, 9))
    assert "C(seen)[T.2018-03-25 19:00:00+09:00]" in fit.coef
    assert pickle.loads(pickle.dumps(fit)).predict(DATA).equals(fit.predict(DATA))


def test_a_time_zone_cannot_be_dropped_for_new_rows():
    with pytest.raises(bc.DataError, match="time zone"):
        matrix(learn("I(seen.dt.hour)", DATA), {"seen": [datetime(2020, 1, 1)]})


@pytest.mark.parametrize("knots", ["[2.5, 1]", "np.quantile(x, [0.8, 0.3])"])
def test_a_splines_knots_may_come_in_any_order_and_are_kept(knots):
    inner = np.sort(eval(knots, {"np": np, "x": DATA["x"].to_numpy()}))
    expected = BSpline.design_matrix([0.7, 3.1], [*[0.5] * 4, *inner, *[4] * 4], 3).toarray()
    found = matrix(learn(f"bs(x, knots={knots})", DATA), {"x": [0.7, 3.1]})
    np.testing.assert_allclose(found, expected[:, 1:], atol=1e-12)


def test_a_scaled_categorical_without_a_constant_is_scaled_once():
    rows = all_rows(pl.DataFrame({"g": ["p", "q"]}), ["g"])
    assert build_coding(parse_terms("0 + 2:g"), rows).dense(rows).tolist() == [[2, 0], [0, 2]]


@pytest.mark.parametrize(
    "text",
    [
        "bs(x, df=6000)",
        "bs(x, degree=6000)",
        "cr(x, knots=range(10**9))",
        "poly(x, 10**6)",
        "bs(x, df=3000) + cc(z, df=3000)",
        "bs(x, df=100):poly(z, 100)",
        "*".join("abcdefghijklmnopqrstuvwxyz"),
    ],
)
def test_too_many_columns_are_refused_without_data(text):
    with pytest.raises(bc.DataError, match="5,000"):
        parse_equation(f"y ~ {text}")


def test_a_wide_basis_of_many_rows_is_refused_before_it_is_built():
    with pytest.raises(bc.DataError, match="4,000 columns for 50,000 rows"):
        learn("bs(x, df=4000)", pl.DataFrame({"x": np.arange(50_000)}))


def test_a_fit_stored_before_the_rule_keeps_the_columns_of_its_coefficients():
    coding = learn("I(a + b)", DATA)
    (block,) = coding.blocks
    stored = replace(block.parts[0].factor)
    del vars(stored)["row_wise"]

    def with_factor(factor):
        parts = (replace(block.parts[0], factor=factor),)
        return replace(coding, blocks=(replace(block, parts=parts),))

    rows = {"a": [True, False], "b": [True, True]}
    assert matrix(with_factor(stored), rows).tolist() == [[1], [1]]
    with pytest.warns(bc.DataWarning, match="a new fit would refuse"):
        matrix(with_factor(replace(stored, text="I(a > b.mean())")), rows)


def test_named_categories_are_text_wherever_a_column_is_read():
    # Before polars 1.32, categories have no names.
    kind = pl.Categorical(pl.Categories("arm")) if hasattr(pl, "Categories") else pl.Categorical
    plain = DATA.with_columns(town=(pl.int_range(120) // 2).cast(pl.String))
    named = plain.cast(dict.fromkeys(["g", "h", "town"], kind))
    model, options = "y ~ g + center(g == 'p'):x", {"cluster": "town", "by": "h"}
    with warnings.catch_warnings(action="ignore", category=bc.DataWarning):
        fits = [bc.gmm(master, plain, model, **options) for master in (plain, named)]
    assert not fits[1].failures and fits[1].tidy().equals(fits[0].tidy())
