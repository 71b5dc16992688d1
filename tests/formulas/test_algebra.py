import pytest

import bicens as bc
from bicens._formulas.parsing import parse_equation, parse_terms


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x + x**2", r"I\(x\*\*2\)"),
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ x**0.5", r"I\(x\*\*0.5\)"),
        ("y ~ log(x)**2", r"I\(log\(x\)\*\*2\)"),
        ("y ~ x*x", r"I\(x\*\*2\)"),
        ("y ~ x + x:x", r"I\(x\*\*2\)"),
        ("y ~ [x ~ z + z^2]", r"I\(z\*\*2\)"),
        ("y^2 ~ x", r"I\(y\*\*2\)"),
        ("y - z ~ x", r"I\(a \+ b\)"),
        ("y - 1 ~ x", r"I\(a \+ b\)"),
        ("y ~ 1/x", r"I\(1 / x\)"),
        ("y ~ x > 2", r"inside I\(\)"),
        ("y ~ x z", "between `x` and `z`"),
        ("y ~ c.x#c.z", "Stata"),
        ("y ~ log(x", "not closed"),
        ("y ~ (a + b + c + d + e + f + g + h + i + j)**10", "200,000 products"),
    ],
)
def test_arithmetic_outside_i_is_refused(text, message):
    with pytest.raises(bc.DataError, match=message):
        parse_equation(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [("x - z", "no effect"), ("x * z * x", r"I\(x\*\*2\)"), ("x / z", r"I\(x / z\)")],
)
def test_an_operator_that_may_be_meant_as_arithmetic_warns(text, message):
    rows = {"y": [1, 3, 2, 7, 4, 9], "x": [1, 2, 3, 4, 5, 7], "z": [2, 1, 5, 3, 8, 4]}
    with pytest.warns(bc.DataWarning, match=message):
        bc.tobit(rows, f"y ~ {text}", censored=(None, 99))


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("(a + b + c)^2 - a:b", ["1", "a", "b", "c", "a:c", "b:c"]),
        ("b %in% a - 1", ["a", "a:b"]),
        ("{a+b} + {c} + `2020` + I(a == '|')", ["1", "a + b", "c", "2020", "I(a == '|')"]),
    ],
)
def test_the_algebra_of_terms_is_rs(text, terms):
    assert [str(term) for term in parse_terms(text).terms] == terms
