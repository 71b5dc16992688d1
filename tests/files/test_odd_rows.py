"""Rows that are not data are named, and the advice leaves exactly those rows out."""

import ast
import io
import re
import warnings

import pytest

import bicens as bc

HEAD, BODY = "id,t,u\n", "a,2,10\nb,4,30\nc,9,25\n"
ROWS = [("a", 2, 10), ("b", 4, 30), ("c", 9, 25)]


def read(text, **options):
    """The rows, or None, and what was said."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            rows, said = bc.read(io.StringIO(text), **options).rows(), []
        except bc.DataError as error:
            rows, said = None, [error]
    return rows, "\n".join(map(str, said + [each.message for each in caught]))


@pytest.mark.parametrize("title", ["", "A title\n\n"])
@pytest.mark.parametrize(
    ("text", "named"),
    [
        (HEAD + BODY + "Mean,5,21.7\nSD,3.6,10.4\n", "'Mean', 'SD'"),
        (HEAD + BODY + "\nN,3,3\nMin,2,10\nMax,9,30\nMean,5,21.7\n", "'N', 'Min'"),
        (HEAD + BODY + "Std. Dev.,3.61,10.41\n", "Std"),
        (HEAD + BODY + "Total,15,65\nSource: a survey,,\n", "'Total', 'Source"),
        (HEAD + BODY + "All,15,65\n# the end\n", "'All'"),
        (HEAD + BODY + "Mittelwert,5,21.7\n", "Mittelwert"),
        (HEAD + BODY + "Mean (SD),5 (3.6),22 (10)\n", "Mean"),
        (HEAD + BODY + ",5,21.667\n,3.606,10.408\n", "only the mean"),
        (HEAD + BODY + "Mean,5,21.7\nSkewness,1,-1\n95% CI,1-7,9-30\n", "Skewness"),
        (HEAD + BODY + "SD,4,10\n", "'SD'"),
        (HEAD + BODY + "Average of all subjects,5,21.7\n", "Average"),
        (HEAD + "a,2,10\nb,4,30\nMean,3,20\nc,9,25\nMean,9,25\n", "'Mean'"),
        (HEAD + "-,-,%\n" + BODY, "row of units"),
        (HEAD + "-,-,-\n" + BODY, "row of units"),
        (HEAD + "Total,15,65\n" + BODY, "of their neighbours"),
        (HEAD + "a,2,10\nb,4,30\nSubtotal north,6,40\nc,9,25\n", "of their neighbours"),
        (HEAD + "a,2,10\n" + HEAD + "b,4,30\nc,9,25\n", "repeats its column names"),
        (HEAD + ",years,kg\n" + BODY, "row of units"),
        (HEAD + "-,[d],%\n" + BODY, "row of units"),
        (
            HEAD + "Who?,Age?,What weight?\nQ,{id},{id}\n" + BODY,
            "units",
        ),
    ],
)
def test_the_advice_gives_the_clean_table(title, text, named):
    _, said = read(title + text)
    assert named in said and "missing" not in said
    lines = ast.literal_eval(re.search(r"skip_lines=(\[.*?\]|-?\d+)", said)[1])
    assert read(title + text, skip_lines=lines) == (ROWS, "")


def test_advice_adds_to_the_lines_already_skipped():
    _, said = read(HEAD + BODY + "Mean,5,22\nthe end\n", skip_lines=-1)
    assert "skip_lines=[-1, 5]" in said


@pytest.mark.parametrize(
    "text",
    [
        "state,t\nNC,2\nND,4\nSC,7\nSD,5\n",
        "name,t\nAnn,2\nBo,4\nMin,7\nMax,5\n",
        "rating,t\ngood,2\npoor,4\naverage,7\ngood,5\npoor,1\n",
        "resection,t\npartial,2\npartial,4\ntotal,6\ntotal,5\npartial,1\ntotal,8\npartial,1\n",
        "name,t,died\nAnn,2,0\nBo,9,1\nCy,7,0\nMax,5,1\n",
        "rating,n\ngood,2\npoor,4\naverage,7\nfair,1\n",
        "l,r\n1,2\n2,3\n3,4\n2,\n",
    ],
)
def test_data_that_only_resemble_summaries(text):
    rows, said = read(text)
    assert (len(rows), said) == (text.count("\n") - 1, "")


def test_one_row_under_the_units_is_enough_and_its_use_does_not_call_them_missing():
    assert "row of units" in read("l,r\nyears,years\n1,2\n")[1]
    with pytest.raises(bc.DataError, match="holds units") as error:
        bc.npmle({"t": ["years", "1"]}, bc.Exact("t"))
    assert "missing" not in str(error.value)
    assert "missing='unknown'" in read("id,t\na,unknown\nb,1\nc,2\n")[1]


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "text",
    [
        "# exported by the lab, on Monday; all of it\n#\n" + HEAD + BODY,
        "# line\n" * 300 + HEAD + BODY,
        "// exported by the lab, on Monday, in full, again\n" + HEAD + BODY,
        "# a b\n" + HEAD + BODY,
        HEAD + "# the first wave\n" + BODY + '#done, "all\n',
        HEAD + BODY.replace("\nb", "\n  # second wave\n\nb"),
    ],
)
def test_comments_are_skipped(text, separator):
    assert read(re.sub(",(?! )", separator, text)) == (ROWS, "")


def test_lines_that_may_be_comments_or_data():
    assert read("# l r\n1 2\n3 4\n") == ([(1, 2), (3, 4)], "")
    assert read("#id,t\n#1,2\n#2,4\n") == ([("#1", 2), ("#2", 4)], "")
    assert read("#a,b,c\n#d,e,f\n#g,h,i\nl r\n1 2\n") == ([(1, 2)], "")
    assert read("id,t\n#1,2\n# note\n#2,4\n") == ([("#1", 2), ("#2", 4)], "")
    assert read('a,b\n#N/A,"x\n# y"\n1,z\n') == ([(None, "x\n# y"), (1, "z")], "")
    assert read("a\tb\n#\t1\n2\t3\n4\t5\n", missing="#")[0] == [(None, 1), (2, 3), (4, 5)]
    assert "Line 3" in read("item,level\nage,low,\n# of kids,high,\npay,low,\n")[1]
    rows, said = read(HEAD + BODY + "# d,1,1\n")
    assert rows == ROWS and "Line 5" in said and "left out" in said
    rows, said = read(HEAD + BODY + "#d,1,1\n")
    assert rows == [*ROWS, ("#d", 1, 1)] and "Line 5" in said and "read as data" in said
