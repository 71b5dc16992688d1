"""An abbreviation that a script may hold keeps its meaning when a command gains a flag."""

import pytest

from bicens._cli.main import _build_parser

TIMES = "f --exact t"
AGES = "a b --formula y~x"


@pytest.mark.parametrize(
    ("start", "short", "full"),
    [
        ("npmle f", "--ri t,d", "--right-censored t,d"),
        ("dabrowska f", "--ri=t,d", "--right-censored t,d"),
        ("cumulative_incidence f --cause c", "--ri t,d", "--right-censored t,d"),
        (f"npmle {TIMES}", "--ris 1", "--risk-table 1"),
        (f"gmoph {TIMES}", "--le 0.9", "--level 0.9"),
        (f"gmm {AGES}", "--co", "--compare"),
        (f"gmm {AGES}", "--con x", "--constraints x"),
        (f"gmm {AGES}", "--sa", "--same-population"),
        (f"icreg {TIMES}", "--sc g", "--scan g"),
        (f"icreg {TIMES}", "--n 5", "--n-boot 5"),
        (f"dabrowska {TIMES}", "--co", "--completed"),
    ],
)
def test_an_abbreviation_means_its_flag(start, short, full):
    parse = _build_parser().parse_args
    assert parse(f"{start} {short}".split()) == parse(f"{start} {full}".split())


def test_an_ambiguous_abbreviation_is_refused(shell):
    status, _, message = shell(f"npmle {TIMES} --re 1")
    assert (status, "ambiguous" in message) == (2, True)
