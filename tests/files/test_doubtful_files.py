"""Sound files that could be read as another table, or be called damaged."""

import io
import zipfile
from datetime import date, datetime
from pathlib import Path

import pytest

import bicens as bc

FOLDER = Path(__file__).parents[1] / "data" / "r"


@pytest.mark.parametrize(
    ("text", "first_row"),
    [
        (
            "months,dead,grade\n5,1,low; G1\n7,0,high; G3\n9,1,low; G1\n2,1,a; b\n",
            (5, 1, "low; G1"),
        ),
        ("months,grade; WHO\n5,low; G1\n7,high; G3\n", (5, "low; G1")),
        ("id,drugs\n1,a|b\n2,c|d\n3,e|f\n4,g|h\n", (1, "a|b")),
        ("id drugs\n1 a;b\n2 c;d\n3 e;f\n4 g;h\n", (1, "a;b")),
        ("age, years;mass\n1,5;2\n2,5;3\n", (1.5, 2)),
        ("dose mg,arm name\n5 mg,low dose\n7 mg,high dose\n", ("5 mg", "low dose")),
        ("FID IID SEX PHENOTYPE v1_A\n1 1 2 -9 1\n2 2 1 -9 0\n", (1, 1, 2, -9, 1)),
        ("id code\n1 -9\n2 -9\n", (1, -9)),
        ("a b c\n100 200 -300\n101 201 -301\n", (100, 200, -300)),
        ("income band\n1 000 - 1 999\n2 000 - 2 999\n", ("1 000 - 1 999",)),
    ],
)
def test_marks_inside_cells_do_not_decide_the_separator(text, first_row):
    assert bc.read(io.StringIO(text)).row(0) == first_row


@pytest.mark.parametrize("name", ["./visits.csv", "data/./visits.csv", "../visits.csv"])
def test_a_zip_member_in_the_current_folder_is_not_hidden(name):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(name, "left,right\n1,2\n3,4\n")
        archive.writestr("./.hidden.csv", "a\n1\n")
    assert bc.read(io.BytesIO(content.getvalue())).rows() == [(1, 2), (3, 4)]


def test_an_r_matrix_keeps_its_names_of_rows_and_the_columns_that_have_no_name():
    table = bc.read(FOLDER / "unnamed.rds")
    assert table.columns == ["row_names", "left", "V2", "V3"]
    assert table.row(2) == ("c", 3, 4, 15)


def test_chron_counts_from_its_own_origin():
    table = bc.read(FOLDER / "row_names.rda", table="numbered")
    assert table.select("seen", "at").row(0) == (date(1960, 1, 1), datetime(1960, 1, 1, 12))


@pytest.mark.parametrize(
    ("table", "names"),
    [("numbered", ["1001", "2040", "007"]), ("identified", [1001, 2040, 7007]), ("subset", None)],
)
def test_names_of_rows_are_kept_unless_they_only_number_the_rows(table, names):
    columns = bc.read(FOLDER / "row_names.rda", table=table).to_dict(as_series=False)
    assert columns.get("row_names") == names


def test_a_workspace_with_one_of_rs_functions_is_not_called_damaged():
    with pytest.raises(bc.DataError, match=r"only R can read.*Save the table alone"):
        bc.read(FOLDER / "workspace.rda")


def test_a_table_that_r_read_from_parquet_opens():
    """R wrote it by saveRDS(as.data.frame(arrow::read_parquet(path)), file)."""
    assert bc.read(FOLDER / "from_parquet.rds")["t"].to_list() == [1.5, 2, 3]
