"""No value of an option that is given twice is lost in silence."""

import argparse
import json

import pytest

import bicens as bc
from bicens._cli.main import _build_parser

ICREG = "icreg eyes.csv --time left,right --baseline weibull --json"


@pytest.fixture(autouse=True)
def eyes(shell):
    bc.simulate.eyes(100)[0].write_csv("eyes.csv")


def test_every_constraint_holds(shell):
    _, printed, message = shell(f"{ICREG} --formula x+z+eye --constraints x=0.4 --constraints z=0")
    estimates = {row["term"]: row["estimate"] for row in json.loads(printed)["coefficients"]}
    assert (estimates["x"], estimates["z"]) == pytest.approx((0.4, 0))
    assert message == ""


@pytest.mark.parametrize(
    ("start", "flag"),
    [
        ("gmoph f", "--constraints"),
        ("gmm f g --formula y~x", "--constraints"),
        ("tobit f --formula y~x", "--constraints"),
        ("gmoph f", "--breaks"),
        ("copula f", "--at"),
        ("icreg f", "--replicate-scale"),
        ("cumulative_incidence f --cause c", "--at"),
        ("predict f g", "--at"),
        ("predict f g", "--first"),
        ("predict f g", "--second"),
        ("intervals f --time t --id i", "--occurred"),
        ("intervals f --time t --occurred o", "--id"),
    ],
)
def test_lists_accumulate(start, flag):
    parse = _build_parser().parse_args
    assert parse(f"{start} {flag} 1,2 {flag} 3".split()) == parse(f"{start} {flag} 1,2,3".split())


@pytest.mark.parametrize(
    ("flag", "first", "last"),
    [("--formula", "x", "z"), ("--level", "0.95", "0.9"), ("--encoding", "cp1251", "utf-8")],
)
def test_a_single_value_is_the_last_with_a_warning(flag, first, last, shell):
    status, printed, message = shell(f"{ICREG} {flag} {first} {flag} {last}")
    assert f"{flag} {last} is used, and not {flag} {first}." in message
    assert shell(f"{ICREG} {flag} {last} {flag} {last}") == (status, printed, "")


def test_no_command_has_an_option_that_forgets_its_values():
    (commands,) = _build_parser()._subparsers._group_actions
    for command in commands.choices.values():
        assert not any(isinstance(action, argparse._StoreAction) for action in command._actions)
