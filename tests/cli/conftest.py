import shlex

import pytest

from bicens._cli.main import main


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """Run a line of arguments in an empty folder, and return its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def shell(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return shell
