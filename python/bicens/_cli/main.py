"""Parses the command line, runs one command, and turns errors and warnings into messages."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import bicens
from bicens._cli import gmm, gmoph, npmle
from bicens._cli.output import add_output_options, check_output, deliver
from bicens._errors import BicensError
from bicens._input.options import command_line

_COMMANDS = {"npmle": npmle, "gmoph": gmoph, "gmm": gmm}
_FAILED, _NOT_CONVERGED, _INTERRUPTED = 1, 3, 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(), command_line():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: _say("warning", message)
            check_output(options)
            report = _COMMANDS[options.command].run(options)
            deliver(report, options)
    except (BicensError, OSError) as error:
        _say("error", error)
        return _FAILED
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return _INTERRUPTED
    return 0 if report.fit.converged else _NOT_CONVERGED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bicens", description=bicens.__doc__)
    parser.add_argument("--version", action="version", version=f"bicens {bicens.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_options(command)
        add_output_options(command)
    return parser


def _say(kind: str, message: object) -> None:
    print(f"bicens: {kind}: {message}", file=sys.stderr)
