"""What MkDocs needs for this manual: mathematics as MathML, and docstrings' examples as code."""

import html
import re
from typing import Any

import griffe
from latex2mathml.converter import convert

_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# The converter sets these with no space around them.
_FUNCTION = re.compile("<mi>(log|exp)</mi>")


def on_page_content(page_html: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""

    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _FUNCTION.sub(
        r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', _MATHEMATICS.sub(mathml, page_html)
    )


class Examples(griffe.Extension):
    """Griffe takes prompts for code only under the plural heading."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
