import argparse
import io
import sys
from datetime import date

import numpy as np
import pytest

import bicens as bc
from bicens._cli import options as shared
from bicens._runtime.options import command_line
from bicens._times.intervals import read_intervals

INF = np.inf
EYES = "id,eye,l,r,status,n\n1,R,1,2,2,5\n1,L,3,Inf,1,5\n2,R,4,4,1,7\n"


@pytest.fixture
def axes(monkeypatch):
    """The limits that a command would fit, for a file on standard input."""

    def run(content, *arguments):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content.encode())))
        parser = argparse.ArgumentParser()
        shared.add_file_options(parser, "file")
        shared.add_time_options(parser)
        assert "--pair-by" in parser.format_help()
        options = parser.parse_args(["-", *" ".join(arguments).split()])
        with command_line():
            return read_intervals(shared.load(options.file, options), shared.times(options))

    return run


def rows(axes):
    return [list(zip(axis.left.tolist(), axis.right.tolist(), strict=True)) for axis in axes]


def test_axes_come_in_the_order_given(axes):
    found = axes(
        "t,e,u\n1,yes,5\n2,NO,6\n", "--current-status t,e --time T,u --exact u --right-censored t,e"
    )
    assert rows(found) == [
        [(-INF, 1), (2, INF)],
        [(1, 5), (2, 6)],
        [(5, 5), (6, 6)],
        [(1, 1), (2, INF)],
    ]


def test_a_long_file_gives_an_axis_per_member(axes):
    expected = [[(3, INF), (-INF, INF)], [(1, 2), (4, 4)]]
    assert rows(axes(EYES, "--pair-by id,eye --time l,r")) == expected
    assert rows(axes(EYES, "--pair-by ID,n,Eye --time l_R,r_R --time l_L,r_L")) == expected[::-1]


def test_a_code_for_the_event(axes):
    found = axes(EYES, "--pair-by id,eye --right-censored l,status=2")
    assert rows(found) == [[(3, INF), (-INF, INF)], [(1, 1), (4, INF)]]
    found = axes("t,s\n1,Dead\n2,alive\n", "--right-censored t,s=dead --exact t")
    assert rows(found)[0] == [(1, 1), (2, INF)]


def test_entry_closed_and_infinity(axes):
    (found,) = axes("l,r,e\n2,99,1\n", "--time l,r --entry e --closed both --infinity 99")
    assert (found.right[0], found.entry[0], found.closed) == (INF, 1, "both")
    (found,) = axes("l,r\n2020-01-01,9999-12-31\n", "--time l,r --infinity 9999-12-31")
    assert (found.scale.to_values(found.left[0]), found.right[0]) == (date(2020, 1, 1), INF)


def test_every_override_reaches_the_reader(axes):
    found = axes(
        "x:y\nl:r\nyears:years\n1,200:-99\n1:?\nend\n",
        "--time l,r --format csv --encoding ascii --separator : --decimal , --header-line 2",
        "--skip-lines 3 --skip-lines -1 --missing -99 --missing ?",
    )
    assert rows(found) == [[(1.2, INF), (1, INF)]]
    assert rows(axes("t\n01/02/1970\n", "--exact t --dates dmy")) == [[(31, 31)]]


def test_each_of_two_files_can_have_its_own_overrides(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("a,b\n1,9\n2,8\n")
    parser = argparse.ArgumentParser()
    shared.add_file_options(parser, "master", "refreshment")

    def load(arguments):
        options = parser.parse_args([str(path), str(path), *arguments.split()])
        return [shared.load(file, options).rows() for file in (options.master, options.refreshment)]

    assert load("--missing 8 --missing refreshment:9 --skip-lines master:2") == [
        [(2, None)],
        [(1, None), (2, None)],
    ]
    with pytest.raises(bc.DataError, match="--skip-lines master:2 or --skip-lines refreshment:2"):
        load("--skip-lines 2")
    path.write_text("a,b\n1,9\nend\n")
    with pytest.raises(bc.DataError, match="--skip-lines master:3"):
        load("")


def test_a_name_with_a_comma_goes_in_quotes():
    assert shared.column_list('"age, left", right ') == ["age, left", "right"]


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (EYES, "", "at least one time"),
        (EYES, "--right-censored l,status", "1/2 coding.*status=2"),
        (EYES, "--right-censored l,status=3", r"no row .* is '3'.*\[1, 2\]"),
        (EYES, "--pair-by id --time l,r", "--pair-by id,eye"),
        (EYES, "--pair-by id,n --time l,r", "row 1 .* repeats id = 1, n = 5"),
        (EYES + "2,L,9,8,1,7", "--pair-by id,eye --time l,r", "'l' and 'r', row 3"),
        (EYES, "--exact l --exact n --entry id", "--entry works with one time"),
        (EYES, "--exact l --infinity 9", "only to --time"),
        (EYES, "--time l,r --skip-lines x", "--skip-lines takes line numbers"),
        (EYES, "--time l,r --decimal x", "--decimal must be"),
        (EYES, "--time l,r --infinity lots", "--infinity must be"),
        ("t\n01/02/1970\n", "--exact t", "--dates dmy .* --dates mdy"),
        ("t;u\n1.200;1\n", "--exact t", "--decimal . .* --decimal ,"),
        ("t,u\n1,2\n3\n", "--exact t", "Line 3 of standard input.*--skip-lines 3"),
    ],
)
def test_messages_name_the_option(axes, content, arguments, message):
    with pytest.raises(bc.DataError, match=message):
        axes(content, arguments)


def test_the_wrong_number_of_columns_is_a_usage_error(axes, capsys):
    with pytest.raises(SystemExit):
        axes(EYES, "--time l")
    assert "--time takes the column names LEFT,RIGHT" in capsys.readouterr().err
