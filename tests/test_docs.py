"""The README and the manual run as written, and every public name is documented."""

import inspect
import re
import runpy
import shutil
from functools import cached_property
from pathlib import Path

import pytest

import bicens as bc
from bicens._cli.main import main

ROOT = Path(__file__).resolve().parents[1]
examples = runpy.run_path(str(ROOT / "docs" / "examples.py"))
blocks, run = examples["blocks"], examples["run"]
PAGES = [page for page in examples["pages"]() if any(b.language == "python" for b in blocks(page))]


def run_commands(page, capsys):
    """Runs the commands whose first file the page has written, or the repository holds."""
    for block in blocks(page):
        for arguments in block.commands():
            if len(arguments) < 2:
                continue
            file = Path(arguments[1])
            if not file.exists() and (ROOT / file).is_file():
                file.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / file, file)
            if file.is_file():
                capsys.readouterr()
                assert (main(arguments), capsys.readouterr().err) == (0, ""), arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for block, printed in list(run(page)):
        if block.shown is not None:
            assert block.shows(printed), f"{page}:{block.line} prints\n{printed}"
    run_commands(page, capsys)


def test_the_runner_notices_wrong_output_warnings_and_failed_commands(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 1\n```\n\n```python\nprint(x + 1)\n```\n\n```text\n3\n```\n")
    _, (block, printed) = run(page)
    assert (block.line, printed, block.shows(printed)) == (6, "2\n", False)

    page.write_text("```python\nimport warnings\nwarnings.warn('unseen')\n```\n")
    with pytest.raises(UserWarning, match="unseen"):
        list(run(page))

    Path("rows.csv").write_text("a,b\n1,2\n")
    page.write_text("```sh\nbicens npmle rows.csv \\\n  --time a,c\n```\n")
    with pytest.raises(AssertionError, match="a,c"):
        run_commands(page, capsys)


def public_objects():
    for module in (bc, bc.datasets, bc.simulate):
        for name in set(module.__all__) - {"__version__"}:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", value
            if inspect.isclass(value):
                yield from ((f"bicens.{name}.{each}", member) for each, member in members(value))


def members(cls):
    """The methods and properties that bicens defines. An override needs its own docstring."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("bicens"):
            found |= vars(base)
    for name, member in found.items():
        is_property = isinstance(member, property | cached_property)
        if not name.startswith("_") and (is_property or inspect.isroutine(member)):
            yield name, member


def test_every_public_name_has_a_docstring():
    def lacks_one(value):
        # A dataclass without a docstring is given its signature as one.
        return not value.__doc__ or (
            inspect.isclass(value) and value.__doc__.startswith(f"{value.__name__}(")
        )

    assert sorted(name for name, value in public_objects() if lacks_one(value)) == []


def test_every_public_function_class_and_method_has_an_example():
    callables = {name: value for name, value in public_objects() if callable(value)}
    assert {"bicens.gmm", "bicens.GmmFit.wald_test", "bicens.simulate.census"} <= set(callables)
    assert (
        sorted(name for name, value in callables.items() if ">>>" not in (value.__doc__ or ""))
        == []
    )


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = re.findall(r"^::: bicens\.(\w+)$", text, re.MULTILINE)
    assert sorted(listed) == sorted(set(bc.__all__) - {"__version__"})


def test_every_page_is_in_the_navigation():
    listed = re.findall(r": (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    docs = ROOT / "docs"
    assert sorted(listed) == sorted(it.relative_to(docs).as_posix() for it in docs.rglob("*.md"))


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_the_pages_outside_the_site_link_to_files_that_exist(name):
    links = re.findall(r"\]\((?!https://)([^)#]+)", (ROOT / name).read_text(encoding="utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []
