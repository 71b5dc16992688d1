"""Runs the manual's examples. As a script, it remakes their shown output and their pictures."""

import doctest
import io
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib
import polars as pl
from PIL import Image

import bicens

DOCS = Path(__file__).resolve().parent

_BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```$(?:\n\n```text\n(?P<shown>.*?)^```$)?",
    re.DOTALL | re.MULTILINE,
)
_PICTURE = re.compile(r"images/([\w-]+\.png)")


@dataclass(frozen=True)
class Block:
    language: str
    code: str
    line: int
    shown: str | None
    """The text block that follows, if any."""
    place: tuple[int, int]
    """Where `shown` lies in the page."""

    def shows(self, printed: str) -> bool:
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        return doctest.OutputChecker().check_output(self.shown or "", printed, flags)

    def commands(self) -> list[list[str]]:
        """The arguments of each `bicens` command, up to any pipe or redirection."""
        lines = self.code.replace("\\\n", " ").splitlines()
        ours = (shlex.split(line, comments=True) for line in lines if line.startswith("bicens "))
        return [list(takewhile(lambda word: word not in ("|", ">"), words[1:])) for words in ours]


def pages() -> list[Path]:
    return [DOCS.parent / "README.md", DOCS.parent / "DESCRIPTION.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page: Path) -> list[Block]:
    text = page.read_text(encoding="utf-8")
    return [
        Block(
            found["language"],
            found["code"],
            text.count("\n", 0, found.start("code")) + 1,
            found["shown"],
            found.span("shown"),
        )
        for found in _BLOCK.finditer(text)
    ]


def run(page: Path) -> Iterator[tuple[Block, str]]:
    """Each Python block in turn, with what it prints, in the current folder."""
    names = {"__name__": "__main__"}
    with pl.Config(restore_defaults=True), matplotlib.rc_context():
        for block in blocks(page):
            if block.language == "python":
                yield block, _printed(block, page, names)


def _printed(block: Block, page: Path, names: dict[str, str]) -> str:
    """A warning is an error, unless it is one of ours in a block that shows its output."""
    # Blank lines give a traceback the page's own line numbers.
    code = compile("\n" * (block.line - 1) + block.code, page, "exec")
    with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("error")
        if block.shown is not None:
            warnings.simplefilter("always", bicens.DataWarning)
            warnings.showwarning = lambda text, kind, *_: print(f"{kind.__name__}: {text}")
        exec(code, names)
    return printed.getvalue()


def remake(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with TemporaryDirectory() as folder, chdir(folder):
        for block, printed in reversed(list(run(page))):
            if block.shown is not None and not block.shows(printed):
                start, end = block.place
                text = text[:start] + printed.rstrip() + "\n" + text[end:]
        for name in _PICTURE.findall(text):
            if Path(name).exists():
                # A palette makes the file a third of the size.
                with Image.open(name) as picture:
                    picture.convert("RGB").quantize().save(DOCS / "images" / name, optimize=True)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("agg")
    for path in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        remake(path)
