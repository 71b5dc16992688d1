import numpy as np
import pytest

import bicens as bc
from given_fit import given

FITS = {"A": given({"x": (1, 0.5)}), "B": given({"z": (-2e-5, 1e-6), "x": (0.25, 1)})}


def test_text():
    assert bc.table(FITS, stars=True).splitlines() == [
        "              A             B",
        "-----------------------------",
        "x        1.000*         0.250",
        "        (0.500)       (1.000)",
        "z                -2.00e-05***",
        "                   (1.00e-06)",
        "-----------------------------",
        "n_obs       100           100",
        "loglik  -12.500       -12.500",
        "-----------------------------",
        "Standard errors in parentheses. * p < 0.05, ** p < 0.01, *** p < 0.001.",
    ]


def test_latex_sets_numbers_as_mathematics_and_takes_labels():
    latex = bc.table(FITS, format="latex", terms={"z": "Size"}, stars=True, digits=2)
    assert r"Size &  & ${-2.0 \times 10^{-5}}^{***}$ \\" in latex
    assert latex.startswith(r"\begin{tabular}{lrr}")


@pytest.mark.parametrize(
    ("format", "escaped"),
    [
        ("html", "&lt;b&gt;$a_|%&amp;"),
        ("markdown", r"\<b\>\$a\_\|%\&"),
        ("latex", r"\textless{}b\textgreater{}\$a\_\textbar{}\%\&"),
    ],
)
def test_users_text_stays_text(format, escaped):
    text = "<b>$a_|%&"
    assert bc.table({text: given({text: (1, 1)})}, format=format).count(escaped) == 2


def test_a_list_is_numbered_and_a_stalled_fit_is_marked():
    table = bc.table([FITS["A"], given({"x": (np.nan, np.nan)}, converged=False)])
    assert table.split()[:2] == ["(1)", "(2)"]
    assert table.endswith("Not converged: (2).")
    assert "nan" not in table and "<table" in table._repr_html_()


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        ({}, {}, "no fits"),
        ({"A": 3}, {}, "'A' of the table"),
        (FITS, {"terms": ["y"]}, "No fit has the term 'y'"),
        (FITS, {"format": "rtf"}, "format must be"),
    ],
)
def test_bad_requests_are_named(fits, options, message):
    with pytest.raises(bc.DataError, match=message):
        bc.table(fits, **options)
