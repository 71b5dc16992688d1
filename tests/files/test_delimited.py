import bz2
import contextlib
import csv
import gzip
import io
import lzma
import warnings

import numpy as np
import pytest

import bicens as bc

CLEAN = {"left": [1, 2, 3], "right": [4.5, np.inf, None], "who": ["a", "b", "c"]}
TEXT = "left,right,who\n1,4.5,a\n2,Inf,b\n3,,c\n"


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return bc.read(io.BytesIO(content), **options).to_dict(as_series=False)


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(library.compress(TEXT.encode()) for library in (gzip, bz2, lzma)),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,\n")),
        *(TEXT.replace(",", mark) for mark in (";", "\t", "|", " , ")),
        TEXT.replace(",", ";").replace(".", ","),
        "sep=;\n" + TEXT.replace(",", ";"),
        TEXT + "\x1a",
        *(
            title + TEXT
            for title in (
                "Ages\n",
                "Ages, by sex; all\n\n",
                "Ages,,\n,,\n",
                "2020\n",
                "Year,2020,\nSource,NLSY,\n",
                "# Exported 2020-01-01, 3 rows, 3 columns\n",
                "Limits,,Other\n",
                'Table 1: "Ages" of all\n',
            )
        ),
        '"","left","right","who"\n"1",1,4.5,"a"\n"2",2,Inf,"b"\n"3",3,NA,"c"\n',
        '"left" "right" "who"\n"1" 1 4.5 "a"\n"2" 2 Inf "b"\n"3" 3 NA "c"\n',
        '"left";"right";"who"\n"1";1;4,5;"a"\n"2";2;Inf;"b"\n"3";3;NA;"c"\n',
        ",left,right,who\n0,1,4.5,a\n1,2,inf,b\n2,3,,c\n",
        "left,right,who\n1,4.5,a,\n2,Inf,b,\n3,,c,\n",
        'left, "right" ,who\n1, "4.5" ,a\n2,Inf, "b"\n3,.,c',
        "  left  right who\n     1    4.5   a \n     2    Inf   b\n     3      .   c\n",
    ],
)
def test_forms_of_one_table(content):
    assert read(content) == CLEAN


def test_a_late_decimal_or_infinity_decides_the_type():
    table = read("a,b\n" + "1,2\n" * 20_000 + "1.5,Inf\n")
    assert (table["a"][-1], table["b"][-1], len(table["a"])) == (1.5, np.inf, 20_001)


def test_one_column():
    assert read("age at marriage\n21\n\n22\n") == {"age at marriage": [21, 22]}
    assert read("age\n21,5\n22,5\n") == {"age": [21.5, 22.5]}
    assert read("Ages\nl;r\n1,5;2\n") == {"l": [1.5], "r": [2]}
    assert read("full name\nAnn Lee\nBo Li\n") == {"full name": ["Ann Lee", "Bo Li"]}


def test_names():
    assert list(read('a,a, b\u00a0,,"c\nd"\n1,2,3,4,5\n')) == [
        "a (1)",
        "a (2)",
        "b",
        "column_4",
        "c d",
    ]
    assert read('"",a\n"5",1\n"9",2\n') == {"column_1": [5, 9], "a": [1, 2]}
    assert read("id,2020,name\n1,2,x\n") == {"id": [1], "2020": [2], "name": ["x"]}
    assert read("# id,a\n1,2\n") == {"# id": [1], "a": [2]}
    assert read("a,b\n") == {"a": [], "b": []}


def test_legacy_code_pages():
    with pytest.warns(bc.DataWarning, match="line 2.*cp1252"):
        assert read("a,b\n1,José\n".encode("cp1252"))["b"] == ["José"]
    assert read("a,b\n1,Иван\n".encode("cp1251"), encoding="cp1251")["b"] == ["Иван"]


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (TEXT + "4,5", "Line 5 .* 3 fields but has 2.*skip_lines=5", {"skip_lines": 5}),
        (TEXT + "4,5,5,d\n", "Line 5 .* has 4", {"skip_lines": -1}),
        (TEXT + "4,5\n4,5,5,d\n", "Line 5", {"skip_lines": [5, 6]}),
        (TEXT + "Source: a survey\n\n", "Line 5", {"skip_lines": -1}),
        (TEXT + '4,5,"d\n5,6,e\n', "Line 5 .* quotation mark", {"skip_lines": [-1, -2]}),
        (TEXT + "6,,Total\n,,\n", "totals.*skip_lines=-1", {"skip_lines": -1}),
        ("1,2,3\n" + TEXT, "Line 1 .* header_line=0", {"header_line": 2}),
        ("é\n".encode() + b"\xe9\n" + TEXT.encode(), "0xE9 on line 2", {"encoding": "latin-1"}),
    ],
)
def test_a_message_names_the_option_that_settles_it(content, message, remedy):
    with pytest.raises(bc.DataError, match=message):
        read(content)
    assert read(content, **remedy) == CLEAN


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT + "6,,\n", "only the sums"),
        ("a,b,c\nx,1,2\ny,1,2\nSource: a survey,,\n", "footnote"),
        ("a,b\nyears,years\n1,2\n3,4\n", "looks like numbers.*skip_lines=2"),
        ("a,b\n1,5,6\n2,7,8\n", "one name too few"),
    ],
)
def test_doubtful_rows_warn(content, message):
    with pytest.warns(bc.DataWarning, match=message):
        read(content)


def test_overrides():
    assert read("1,2\n3,4\n", header_line=0) == {"column_1": [1, 3], "column_2": [2, 4]}
    assert read("a:b\n1:2\n", separator=":") == {"a": [1], "b": [2]}
    assert read("ID,b\n007,1\n", text="id") == {"ID": ["007"], "b": [1]}
    assert read("a,b\n-99.0,NA\n1,?\n", missing=[-99, "?"]) == {"a": [None, 1], "b": ["NA", None]}
    assert read("a,b\n1,x\n2,y\n3,Total\n", text="b")["a"] == [1, 2, 3]
    with pytest.warns(bc.DataWarning, match="sheet has no effect"):
        read(TEXT, sheet=1)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (",,\n", {}, "no table"),
        (gzip.compress(TEXT.encode())[:-9], {}, "cannot be unpacked"),
        (gzip.compress(b"RDX3\nX\n"), {}, "write.csv"),
        ('[{"a": 1}]', {}, "JSON"),
        (TEXT + "\0", {}, "NUL character on line 5"),
        (TEXT, {"encoding": "klingon"}, "not a known encoding"),
        (TEXT, {"separator": "ab"}, "one character"),
        (TEXT, {"decimal": ";"}, "decimal must be"),
        (TEXT, {"dates": "ymd?"}, "dates must be"),
        (TEXT, {"dates": "%Q"}, "pattern"),
        (TEXT, {"header_line": 9}, "no names there"),
        (TEXT, {"skip_lines": 9}, "outside"),
        (TEXT, {"skip_lines": 0}, "from 1"),
        (TEXT, {"format": "parquet"}, "cannot be read as parquet"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(bc.DataError, match=message):
        read(content, **options)


def test_paths(tmp_path):
    path = tmp_path / "ages [1]*.DTA"
    path.write_text(TEXT)
    assert bc.read(path).to_dict(as_series=False) == CLEAN
    for bad, message in [(tmp_path, "no Parquet"), (tmp_path / "x", "no file"), (3, "a path")]:
        with pytest.raises(bc.DataError, match=message):
            bc.read(bad)


def test_any_text_gives_a_table_or_a_data_error():
    rng = np.random.default_rng(0)
    pieces = [
        *',,,;\t|\n\n\n\r" .#-:é∞٣',
        "1",
        "25",
        "1.5",
        "1,200",
        "1e999",
        "9" * 45,
        "NA",
        "Inf",
    ]
    pieces += [
        "a",
        "b",
        "Total",
        "true",
        "2020-01-31",
        "01/02/2020",
        "3 days",
        "9" * 20,
        "10:00:00",
    ]
    tables = 0
    for _ in range(300):
        content = "a,b\n" * rng.integers(2) + "".join(rng.choice(pieces, rng.integers(1, 14)))
        with warnings.catch_warnings(), contextlib.suppress(bc.DataError):
            warnings.simplefilter("ignore", bc.DataWarning)
            tables += bool(read(content))
    assert tables > 50


def test_any_cells_survive_any_dialect():
    rng = np.random.default_rng(0)
    pieces = ["x", "y z", ",", ";", "\t", '"', "\n", "é", "#", "|"]
    for _ in range(150):
        rows = [
            [f"a{''.join(rng.choice(pieces, 3))}b", row, round(rng.random(), 2)]
            for row in range(rng.integers(1, 8))
        ]
        text = io.StringIO()
        dialect = {"delimiter": str(rng.choice(list(",;\t|"))), "quoting": int(rng.integers(3))}
        csv.writer(text, **dialect).writerows([["note", "row", "time"], *rows])
        columns = list(read(text.getvalue()).values())
        assert columns == [list(column) for column in zip(*rows, strict=True)], text.getvalue()


@pytest.mark.parametrize(("size", "quote"), [(140_000, ""), (140_000, '"'), (2_100_000, "")])
def test_a_long_field_loses_no_row(size, quote):
    limit = csv.field_size_limit()
    table = read(f"t,note\n1,{quote}{'x' * size}{quote}\n\n2,b\n")
    assert (table["t"], len(table["note"][0])) == ([1, 2], size)
    assert csv.field_size_limit() == limit


def test_no_row_is_lost_behind_blank_lines_or_an_open_quotation_mark():
    assert read("a,b" + "\n" * 2_100_000 + "1,2\n") == {"a": [1], "b": [2]}
    with pytest.raises(bc.DataError, match=r"Line 1 .* quotation mark"):
        read('a,"b\n1,2\n3,4\n')


@pytest.mark.parametrize(
    "labels",
    [
        ["15-24", "25-34"],
        ["<15", "15-64", "65+"],
        ["0", "1-4", "5-9"],
        ["100-199", "1000-1999"],
        ["15 bis 24", "25 bis 34"],
        ["2000-04", "2005-09", "2010-14"],
        ["2010/11", "2011/12"],
        ["1001-02", "1001-03"],
        ["2020Q1", "2020Q2"],
    ],
)
def test_bands_are_labels(labels):
    table = read("band,sex\n\n" + "".join(f"{label},f\n" for label in labels))
    assert table == {"band": labels, "sex": ["f"] * len(labels)}
    data = {"band": labels * 2, "y": [*range(len(labels)), *range(2, len(labels) + 2)]}
    assert len(bc.tobit(data, "y ~ band", censored=(None, 99)).coef) == len(labels)


def test_bands_and_months_may_name_columns():
    assert list(read("region,15-24,25-34,2020-01\nnorth,1,2,3\n"))[1:] == [
        "15-24",
        "25-34",
        "2020-01",
    ]


@pytest.mark.parametrize("cells", [["Jan 2020", "Feb 2020"], ["(2, 5]", "(5, 9]"], ["1 to 4"]])
def test_one_column_whose_cells_hold_separators(cells):
    assert read("\n".join(["seen", *cells])) == {"seen": cells}


def test_spaces_are_dropped_after_a_quoted_field_and_kept_inside_it():
    table = read('t,note,more\n1,"say ""hi"" , then go" ,a\n\n2,"b"  ,"c" \n')
    assert table["note"] == ['say "hi" , then go', "b"]
    assert table["more"] == ["a", "c"]
