from dataclasses import replace

import docx
import maketables
import pytest

import bicens as bc


@pytest.fixture(scope="module")
def fits(eyes):
    master, refreshment = bc.simulate.census(2000, 500)
    return [
        bc.icreg(eyes, ("left", "right"), "x", cluster="id"),
        bc.copula(eyes, ("left", "right"), formula="x", pair="id"),
        bc.gmoph(bc.simulate.shocks(2000)[0], ("l1", "r1"), ("l2", "r2"), "x"),
        bc.gmm(master, refreshment, "age ~ white", censored=(None, "limit")),
        bc.tobit(master, "age ~ white", censored=(None, "limit")),
    ]


def cells(fits, **options):
    """The text of the table that Word gets, by the label of each row."""
    (table,) = maketables.ETable(fits, **options).make(type="docx").tables
    return {row.cells[0].text: [cell.text for cell in row.cells[1:]] for row in table.rows}


def test_every_regression_reaches_word_with_the_numbers_of_tidy(fits):
    shown = cells(fits, coef_fmt="b:.4f se:.4f t:.4f p:.4f ci95l:.4f ci95u:.4f")
    for position, fit in enumerate(fits):
        for term, *numbers in fit.tidy().rows():
            found = [float(text) for text in shown[term][position].split()]
            assert found == pytest.approx(numbers, abs=5.1e-5)
    assert shown["Observations"][:3] == ["600", "600", "2,000"]
    assert "Warning" not in shown


def test_a_column_of_glance_is_a_statistic(fits, tmp_path):
    table = maketables.ETable(fits[:2], model_stats=["ll", "kendall"])
    table.save(type="docx", file_name=str(tmp_path / "table.docx"))
    *_, loglik, kendall = (
        [cell.text for cell in row.cells[1:]]
        for row in docx.Document(tmp_path / "table.docx").tables[0].rows[:-1]
    )
    assert float(loglik[0].replace(",", "")) == pytest.approx(fits[0].loglik, abs=0.5)
    assert kendall == ["-", f"{fits[1].glance()['kendall'].item():.3f}"]


def test_a_table_shows_which_fits_have_warnings(fits, eyes):
    with pytest.warns(bc.DataWarning, match="clusters"):
        few = bc.icreg(
            eyes.with_columns(site=eyes["id"] % 8), ("left", "right"), "x", cluster="site"
        )
    shown = cells([fits[0], few, replace(fits[4], converged=False)])
    assert shown["Warning"] == ["-", "see its summary", "not converged"]
