"""What the site needs: mathematics as MathML, and docstrings' examples as code."""

import html
import re
from typing import Any

import griffe
from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# The converter sets these with no space around them.
_FUNCTION = re.compile("<mi>(log|exp)</mi>")


class MathML(Extension):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""

    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Converter(md), "mathml", 0)


class _Converter(Postprocessor):
    def run(self, text: str) -> str:
        return _FUNCTION.sub(
            r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', _MATHEMATICS.sub(_mathml, text)
        )


def _mathml(match: re.Match[str]) -> str:
    return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")


class Examples(griffe.Extension):
    """Griffe takes prompts for code only under the plural heading."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
