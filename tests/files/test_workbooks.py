import io
import struct
import sys
import zipfile
from datetime import date, datetime, timedelta

import numpy as np
import pytest
import xlsxwriter

import bicens as bc
from bicens._files.source import FileContent
from bicens._files.workbook_parts import Extent, measure_and_mend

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


def test_a_workbook_cut_short():
    with pytest.raises(bc.DataError, match="cannot be read as excel"):
        bc.read(io.BytesIO(workbook(data=[["x"]]).read()[:-200]))


def formatted(values, number_format, stray=None, **options):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, options) as book:
        sheet, style = book.add_worksheet("data"), book.add_format({"num_format": number_format})
        sheet.write_column(0, 0, ["t", *values], style)
        sheet.write_blank("XFD400", None, style)
        if stray:
            book.add_worksheet("notes").write(stray, "x")
    return io.BytesIO(content.getvalue())


@pytest.mark.parametrize("date_1904", [False, True])
@pytest.mark.parametrize("shown", ["h:mm:ss", "mm:ss.0", "h:mm AM/PM", "d h:mm", "[h]:mm", 32])
def test_any_clock_format_is_a_duration(shown, date_1904):
    for days in ([1.5 / 24, 0, 2], [1.5, 70.25]):
        table = bc.read(formatted(days, shown, date_1904=date_1904))
        assert table["t"].to_list() == list(map(timedelta, days))


@pytest.mark.parametrize("shown", ["mmm-yy", "yyyy", 'yyyy"年"m"月"d"日"', 14, 31, 57])
def test_any_date_format_is_a_date(shown):
    assert bc.read(formatted([43831, 100], shown)).rows() == [
        (date(2020, 1, 1),),
        (date(1900, 4, 9),),
    ]


@pytest.mark.parametrize("serial", [0, 3e6, 1e15])
def test_a_serial_number_that_is_no_date_is_named(serial):
    with pytest.warns(bc.DataWarning, match="stays text: row 2 "):
        bc.read(formatted([43831, 43832, serial], "dd/mm/yyyy"))


def test_a_far_cell_is_refused_in_its_own_sheet_only():
    assert bc.read(formatted([1], "0", "XFD400"), sheet="data").item() == 1
    with pytest.raises(bc.DataError, match="several sheets"):
        bc.read(formatted([1], "0", "XFD400"))
    for cell in ("XFD400", "ALL6000"):
        with pytest.raises(bc.DataError, match=f"'notes' .* reaches to cell {cell},"):
            bc.read(formatted([1], "0", cell), sheet="notes")


def test_a_near_stray_cell_and_a_comment_are_no_observations():
    rows = [["l", "r"], [1, 2], [" # second wave"], [3, 4], [5, 6], [], [None, None, None, "x"]]
    with pytest.warns(bc.DataWarning, match="'x' outside its named columns.*skip_lines=-1"):
        bc.read(workbook(data=rows))
    assert bc.read(workbook(data=rows), skip_lines=-1).rows() == [(1, 2), (3, 4), (5, 6)]


def zipped(parts):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return io.BytesIO(content.getvalue())


def ods(*rows):
    """Each row is how often it is repeated, and the attributes and text of its one filled cell."""
    cells = (
        f'<table:table-row table:number-rows-repeated="{count}">{before}<table:table-cell '
        f"{attributes}><text:p>{text}</text:p></table:table-cell></table:table-row>"
        for count, before, attributes, text in [(1, "", 'office:value-type="string"', "t"), *rows]
    )
    table = f'<office:spreadsheet><table:table table:name="a">{"".join(cells)}</table:table>'
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"{table}</office:spreadsheet>",
        }
    )


def test_durations_errors_and_far_cells_in_an_ods_file():
    clocks = [(1, "", f'office:time-value="{it}"', "") for it in ("PT36H30M00S", "-P1DT0.5S")]
    assert bc.read(ods(*clocks))["t"].to_list() == [timedelta(hours=36.5), -timedelta(1, 0.5)]
    error = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
    with pytest.warns(bc.DataWarning, match="#DIV/0!"):
        bc.read(ods((2, "", 'office:value="1"', "1"), (1, "", error, "#DIV/0!")))
    gap = '<table:table-cell table:number-columns-repeated="999"/>'
    with pytest.raises(bc.DataError, match="reaches to cell ALL90001,"):
        bc.read(ods((90_000, gap, 'office:value="1"', "1")))


def test_a_far_cell_that_does_not_say_where_it_is():
    cell = "<c><v>1</v></c>"
    rows = f'<row>{cell * 9}</row><row r="1000000">{cell}</row><row r="1000001"><c/></row>'
    with zipfile.ZipFile(workbook(data=[[1]])) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with pytest.raises(bc.DataError, match="reaches to cell I1000000,"):
        bc.read(zipped(parts | {"xl/worksheets/sheet1.xml": f"<sheetData>{rows}</sheetData>"}))


def test_a_far_cell_in_an_xlsb_file():
    def record(kind, *fields):
        body = b"".join(
            struct.pack("<I", it) if isinstance(it, int) else it.encode("utf-16-le")
            for it in fields
        )
        return bytes([kind] if kind < 128 else [kind, 1]) + bytes([len(body)]) + body

    parts = {
        "[Content_Types].xml": "",
        "xl/workbook.bin": record(0x9C, 0, 1, 1, "r", 4, "data"),
        "xl/_rels/workbook.bin.rels": '<a><b Id="r" Target="worksheets/sheet1.bin"/></a>',
        "xl/worksheets/sheet1.bin": record(0x81) + record(0, 999_999) + record(2, 26, 0, 2),
    }
    _, extents = measure_and_mend(FileContent.open(zipped(parts), None, None))
    assert extents == {"data": Extent(rows=1_000_000, columns=27, values=1)}


@pytest.mark.parametrize("package", ["fastexcel", "pyarrow"])
def test_a_missing_extra_is_named(package, monkeypatch):
    pytest.importorskip("fastexcel")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(bc.BicensError, match=f"pip install {package}"):
        bc.read(workbook(data=[["x"], [1]]))
