import io
import sys
import zipfile
from datetime import date, datetime, timedelta

import numpy as np
import pytest
import xlsxwriter

import bicens as bc

FORMATS = {date: "dd/mm/yyyy", datetime: "dd/mm/yyyy hh:mm", timedelta: "[h]:mm"}


def workbook(**sheets):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            # The table starts at B2, as many do.
            for i, row in enumerate(rows, start=1):
                for j, cell in enumerate(row, start=1):
                    if isinstance(cell, str) and cell.startswith("#"):
                        sheet.write_formula(i, j, "=1/0", None, cell)
                    else:
                        style = book.add_format({"num_format": FORMATS.get(type(cell), "General")})
                        sheet.write(i, j, cell, style)
    content.seek(0)
    return content


def test_cells_keep_their_values():
    rows = [
        (1, 1e-12, date(2020, 1, 2), datetime(2020, 1, 2, 3), timedelta(1.5), True, "a"),
        (2, 0.1234567890123, None, datetime(2020, 1, 3), timedelta(400), False, None),
    ]
    sheet = [["A title"], [], list("abcdefg"), rows[0], [], rows[1]]
    sheet.append([" 3", "Inf", "31/01/2020", "NA", "Inf", "#N/A", "c"])
    last = (3, np.inf, date(2020, 1, 31), None, None, None, "c")
    assert bc.read(workbook(data=sheet)).rows() == [*rows, last]


def test_an_error_cell_is_not_an_open_end():
    with pytest.warns(bc.DataWarning, match="row 1 .*#DIV/0!"):
        table = bc.read(workbook(data=[["l", "r"], [1, 2], [1, "#DIV/0!"], [1, 3]]))
    assert table["r"].to_list() == ["2", "#DIV/0!", "3"]


def test_the_decimal_mark_applies_to_typed_text_only():
    sheet = [["x"], [1.234], [-1.234], ["1.234"], ["2,5"], [1e7 + 0.5]]
    table = bc.read(workbook(data=sheet), decimal=",")
    assert table["x"].to_list() == [1.234, -1.234, 1234, 2.5, 1e7 + 0.5]


def test_lines_are_the_rows_of_the_sheet():
    sheet = [["x", "y"], ["l", "r"], ["years", "years"], [1, 2], ["Total", 2]]
    table = bc.read(workbook(data=sheet), header_line=3, skip_lines=[4, -1])
    assert table.to_dicts() == [{"l": 1, "r": 2}]


def test_sheets():
    sheets = {"empty": [], "men": [["x"], [1]], "women": [["x"], [2]]}
    with pytest.raises(bc.DataError, match=r"several sheets: 'men', 'women'.*sheet='men'"):
        bc.read(workbook(**sheets))
    assert [bc.read(workbook(**sheets), sheet=s).item() for s in ("women", 2, "3")] == [2, 1, 2]
    assert bc.read(workbook(empty=[], men=sheets["men"])).item() == 1
    assert bc.read(workbook(notes=[["Read me"], ["Ages"]], data=[["l", "r"], [1, 2]])).width == 2
    for sheet, message in [("empty", "no table"), (0, "no sheet 0")]:
        with pytest.raises(bc.DataError, match=message):
            bc.read(workbook(**sheets), sheet=sheet)


def test_other_archives():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("data.csv", "a\n1\n")
    with pytest.raises(bc.DataError, match="unpack it"):
        bc.read(io.BytesIO(content.getvalue()))
    with pytest.raises(bc.DataError, match="cannot be read as excel"):
        bc.read(io.BytesIO(workbook(data=[["x"]]).read()[:-200]))


@pytest.mark.parametrize("package", ["fastexcel", "pyarrow"])
def test_a_missing_extra_is_named(package, monkeypatch):
    pytest.importorskip("fastexcel")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(bc.BicensError, match=f"pip install {package}"):
        bc.read(workbook(data=[["x"], [1]]))
