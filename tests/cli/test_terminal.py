import errno
import io
import os
import re
import sys
from pathlib import Path

import pytest

from bicens._cli import main as command_line
from bicens._cli.main import main

FIT = ["npmle", "data.csv", "--time", "l,r", "--out", "out.csv"]


class Full(io.StringIO):
    def flush(self):
        raise OSError(errno.ENOSPC, "No space left on device")


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.fixture(autouse=True)
def _with_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text("l,r\n1,2\n2,3\n")
    Path("out.csv").write_text("old")


@pytest.mark.parametrize("arguments", [FIT, ["--help"], ["--version"]])
@pytest.mark.parametrize("stream", [Full, closed, lambda: None])
def test_an_output_that_takes_nothing_is_an_ordinary_error(stream, arguments, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream())
        assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bicens: error: Cannot write to standard output")
    assert Path("out.csv").read_text() == "old"


def test_a_reader_that_leaves_ends_the_command_quietly_with_its_files(capsys, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    # Closing flushes, as the interpreter does when it exits.
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main(FIT) == 141
    assert capsys.readouterr().err == ""
    assert Path("out.csv").read_text() != "old"


@pytest.mark.parametrize("stream", [Full, closed, lambda: None])
def test_without_standard_error_the_status_still_tells(stream, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream())
        assert main(["npmle", "absent.csv", "--time", "l,r"]) == 1
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("command", command_line._COMMANDS)
def test_help_prints_on_an_ascii_terminal(command, monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert b"--json" in terminal.buffer.getvalue()
    assert not re.search(rb"\\[xu][0-9a-f]{2}", terminal.buffer.getvalue())


def test_a_closed_standard_input_is_an_ordinary_error(capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)
    assert main(["npmle", "-", "--time", "l,r"]) == 1
    assert "Standard input is closed" in capsys.readouterr().err
