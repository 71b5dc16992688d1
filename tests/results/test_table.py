import shutil
import subprocess

import numpy as np
import pytest

import bicens as bc
from bicens._results import latex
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
    text = bc.table(FITS, format="latex", terms={"z": "Size"}, stars=True, digits=2)
    assert r"Size &  & ${-2.0 \times 10^{-5}}^{***}$ \\" in text
    assert text.startswith(r"\begin{tabular}{lrr}")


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


@pytest.mark.parametrize(
    ("text", "spelled"),
    [
        ("β₁ ≥ x²", r"\ensuremath{\beta}\textsubscript{1} \ensuremath{\ge} x\textsuperscript{2}"),
        ("Müller, Gauß", r"M\"{u}ller, Gau\ss{}"),
        ("e\u0301 β\u0302 µg", r"\'{e} \ensuremath{\hat{\beta}} \ensuremath{\mu}g"),
        ("--x\t15–24\u200b", r"-{}-x 15\textendash{}24"),
    ],
)
def test_latex_spells_symbols_and_accents(text, spelled):
    assert spelled in bc.table(FITS, format="latex", terms={"x": text})


def test_latex_warns_of_a_script_that_needs_a_package():
    with pytest.warns(bc.DataWarning, match="'年齢', which pdflatex cannot set"):
        assert "年齢" in bc.table(FITS, format="latex", terms={"x": "年齢"})


def test_latex_compiles_whatever_it_can_spell(tmp_path):
    characters = [*map(chr, range(0x2300)), "✓", "ﬁ", "Ａ", "x\u0304", "θ\u0303"]
    known = [each for each in characters if latex.literal(each).isascii()]
    assert set("αΩéñøłřőşṣ≤×−°±€£½²…’") <= set(known)
    labels = ["[a]", "*b", *("".join(known[at : at + 30]) for at in range(0, len(known), 30))]
    fit = given(dict.fromkeys(labels, (-2e-5, 1e-6)) | {"z": (np.inf, np.nan)}, converged=False)
    table = bc.table({"[β] 100%": fit}, format="latex", stars=True)
    assert table.isascii()
    if shutil.which("pdflatex"):
        start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        (tmp_path / "table.tex").write_text(f"{start}\n{table}\n\\end{{document}}")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout
        assert "Missing character" not in (tmp_path / "table.log").read_text("latin-1")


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
