import pytest

from bicens import DataError
from bicens._formulas.parsing import parse_equation, parse_terms


def terms(formula):
    return [str(term) for term in formula.terms]


@pytest.mark.parametrize(
    ("text", "regressors", "instruments"),
    [
        ("y ~ w + [x ~ z1 + z2]", ["1", "w", "x"], ["1", "w", "z1", "z2"]),
        ("y ~ [x ~ z] + w - 1", ["w", "x"], ["w", "z"]),
        ("y ~ [x ~ z]", ["1", "x"], ["1", "z"]),
        ("y ~ [x ~ z] - 1", ["x"], ["z"]),
        ("y ~ a:b + [x ~ z] + [v ~ u + z]", ["1", "a:b", "x", "v"], ["1", "a:b", "z", "u"]),
    ],
)
def test_brackets_hold_endogenous_regressors(text, regressors, instruments):
    equation = parse_equation(text)
    assert (terms(equation.regressors), terms(equation.instruments)) == (regressors, instruments)


def test_brackets_and_tildes_in_code_or_quotes_are_left_alone():
    equation = parse_equation("`a~b` ~ C(g, levels=['+', '~']) + I(~flag | other)")
    assert equation.instruments is None
    assert equation.outcome.columns([]) == ["a~b"]
    assert set(equation.regressors.columns([])) == {"g", "flag", "other"}


def test_a_column_hides_a_function_only_where_it_exists():
    formula = parse_terms("log(scale) + C(g, contr.sum) + np.abs(max)")
    assert formula.columns(["scale", "g", "max", "log"]) == ["scale", "g", "max"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + z", "needs one '~'"),
        ("y ~ x ~ z", "needs one '~'"),
        ("y ~ ", "needs one '~'"),
        ("a + b ~ x", "one outcome"),
        ("y ~ x | state", "fixed effects"),
        ("y ~ x + [x ~ z]", "both endogenous and exogenous"),
        ("y ~ w:[x ~ z]", "term of their own"),
        ("y ~ [x]", "needs one '~'"),
        ("y ~ (x", "cannot be read"),
        ("y ~ . - x", "Name each column"),
        ("y ~ 0", "no regressor"),
        (3, "A formula is text"),
    ],
)
def test_bad_equations_are_refused(text, message):
    with pytest.raises(DataError, match=message):
        parse_equation(text)


def test_a_right_hand_side_has_no_outcome():
    with pytest.raises(DataError, match="right-hand side"):
        parse_terms("y ~ x")
