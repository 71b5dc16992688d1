import pickle
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest

from bicens import DataError, DataWarning
from bicens._formulas import coding as coding_module
from bicens._formulas.building import CodingBuilder, build_coding
from bicens._formulas.coding import rows_to_predict
from bicens._formulas.parsing import parse_terms
from bicens._frames.rows import all_rows

rng = np.random.default_rng(0)
DATA = {
    "x": rng.uniform(1, 2, 60),
    "z": rng.normal(size=60),
    "k": rng.integers(0, 4, 60),
    "g": rng.choice(["b", "a", "c"], 60).tolist(),
    "flag": rng.random(60) < 0.5,
    "my col": rng.uniform(1, 2, 60),
    "scale": rng.normal(size=60),
}


def learn(text, data=DATA, **options):
    frame = pl.DataFrame(data)
    formula = parse_terms(text, **options)
    rows = all_rows(frame, formula.columns(frame.columns))
    return build_coding(formula, rows), rows


def matrix_on(coding, data):
    return coding.dense(rows_to_predict(data, coding.columns)[0])


@pytest.mark.parametrize(
    "text",
    [
        "1",
        "x + log(x) + I(x * z) + flag",
        "g * C(k) * z",
        "0 + g + C(k)",
        "g:C(k)",
        "0 + g:x + 2:z",
        "C(g, contr.sum) * poly(x, 2)",
        "C(k, contr.poly) + C(g, contr.treatment('c')) + C(k, contr.helmert):z",
        "C(g, levels=['c', 'b', 'a'])",
        "bs(x, df=4) + center(z):g",
        "bs(x, df=5, include_intercept=True)",
        "cr(x, df=4) + cc(z, df=3)",
        "`my col` + log(`my col`) + Q('my col'):z",
        "scale + np.abs(scale) + C(x > 1.5) + I(g == 'a')",
    ],
)
def test_columns_equal_formulaics_own(text):
    expected = formulaic.model_matrix(text, pd.DataFrame(DATA).astype({"g": object}))
    coding, rows = learn(text)
    assert coding.names == list(expected.columns)
    np.testing.assert_allclose(coding.dense(rows), expected.to_numpy(float), atol=1e-12)
    np.testing.assert_allclose(coding.sparse(rows).toarray(), expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize("text", ["g + x", "0 + g + x", "g + x - 1"])
def test_without_constant_the_base_level_still_goes(text):
    assert learn(text, constant=False)[0].names == ["g[T.b]", "g[T.c]", "x"]


def test_no_terms_give_no_columns():
    coding, rows = learn("1", constant=False)
    assert coding.dense(rows).shape == coding.sparse(rows).shape == (60, 0)


def test_enum_order_is_kept_and_unused_levels_go():
    sizes = pl.Series(["high", "low", "high"], dtype=pl.Enum(["low", "mid", "high"]))
    assert learn("size", {"size": sizes})[0].names == ["Intercept", "size[T.high]"]
    rows = all_rows(pl.DataFrame({"size": sizes}), ["size"])
    learner = CodingBuilder(parse_terms("size"), rows, {})
    learner.see(all_rows(pl.DataFrame({"size": ["mid"]}), ["size"]))
    assert learner.coding().levels == {"size": ("low", "mid", "high")}


def test_integers_do_not_overflow():
    coding, rows = learn("0 + I(x**4)", {"x": [3_000_000, 1]})
    assert coding.dense(rows)[0, 0] == 3e6**4


def test_new_rows_use_the_fitted_state_and_levels():
    coding, _ = learn("center(x) + C(k)", {"x": [1, 2, 6], "k": [1, 2, 3]})
    assert matrix_on(coding, {"x": [10], "k": [3.0]}).tolist() == [[1, 7, 0, 1]]


def test_transforms_count_frequency_weights_as_repeats():
    formula, rows = parse_terms("0 + center(x)"), all_rows(pl.DataFrame({"x": [0, 4]}), ["x"])
    assert build_coding(formula, rows, np.array([3.0, 1])).dense(rows).tolist() == [[-1], [3]]
    for scale in (0.1, 1e9):
        coding = build_coding(formula, rows, np.array([3.0, 1]) * scale)
        np.testing.assert_allclose(coding.dense(rows), [[-1], [3]], atol=1e-5)


def test_an_unseen_level_is_named_with_its_row():
    coding, _ = learn("g")
    with pytest.warns(DataWarning), pytest.raises(DataError, match=r"'g': row 2 .* level 'new'"):
        matrix_on(coding, {"g": [None, "a", "new"]})


def test_a_changed_type_is_refused():
    with pytest.raises(DataError, match="fitted on numbers, but holds levels"):
        matrix_on(learn("x")[0], {"x": ["1"]})


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        ("log(x)", {"x": [1, 0]}, r"'log\(x\)': row 1 .* not a finite number \(x = 0\)"),
        ("x", {"x": [1.0, np.inf]}, "row 1 .* not a finite"),
        ("I(x - x.mean())", {"x": [1, 2]}, "depends on other rows"),
        ("foo(x)", {"x": [1, 2]}, "'foo' is not defined"),
        ("log(g)", {"g": ["a", "b"]}, "cannot be computed"),
        ("agee", {"age": [1, 2]}, "Did you mean 'age'"),
        ("x", {"x": ["1.5", "2.5", "3.5"]}, r"looks like numbers.* C\(x\)"),
        ("g", {"g": ["a", "a"]}, "single level 'a'"),
        ("x", {"x": [[1], [2]]}, "holds List"),
        ("x", {"x": np.array(["2020-01-01"], "datetime64[D]")}, "not numbers"),
        ("C(g, contr.treatment('q'))", {"g": ["a", "b"]}, "cannot be coded"),
        ("C(a):C(b)", {"a": range(100), "b": range(100)}, r"C\(a\):C\(b\)' makes 10,000 columns"),
    ],
)
def test_bad_terms_are_named(text, data, message):
    with pytest.raises(DataError, match=message):
        learn(text, data)


def test_a_huge_dense_matrix_is_refused(monkeypatch):
    monkeypatch.setattr(coding_module, "MOST_DENSE_CELLS", 100)
    coding, rows = learn("g")
    with pytest.raises(DataError, match="60 rows and 3 columns"):
        coding.dense(rows)


def test_a_pickled_coding_works_in_a_fresh_process_without_pyarrow():
    coding, _ = learn("g + center(x)", {"g": ["a", "b"], "x": [1, 3]})
    script = (
        "import pickle, sys; sys.modules['pyarrow'] = None\n"
        "from bicens._formulas.coding import rows_to_predict\n"
        "coding = pickle.load(sys.stdin.buffer)\n"
        "print(coding.dense(rows_to_predict({'g': ['b'], 'x': [7]}, coding.columns)[0]).tolist())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(coding), capture_output=True, check=True
    )
    assert done.stdout.strip() == b"[[1.0, 1.0, 5.0]]"
