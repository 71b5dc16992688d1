"""Parses the command line, runs one command, and turns errors and warnings into messages."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import bicens
from bicens._cli import copula, dabrowska, gmm, gmoph, icreg, incidence, intervals, npmle, tobit
from bicens._cli.groups import add_group_option
from bicens._cli.output import GroupReports, add_output_options, check_output, deliver, group_name
from bicens._cli.terminal import say, show
from bicens._errors import BicensError
from bicens._runtime.options import check_fraction, command_line

_COMMANDS = {
    "npmle": npmle,
    "dabrowska": dabrowska,
    "cumulative_incidence": incidence,
    "icreg": icreg,
    "copula": copula,
    "gmoph": gmoph,
    "gmm": gmm,
    "tobit": tobit,
}
# These make a table and no fit, so they have no groups and no plot.
_TABLE_COMMANDS = {"intervals": intervals}
_FAILED, _NOT_CONVERGED, _GROUP_FAILED, _INTERRUPTED, _PIPE_CLOSED = 1, 3, 4, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        options = _parser().parse_args(arguments)
        with warnings.catch_warnings(), command_line():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: say("warning", message)
            check_output(options)
            if options.command in _COMMANDS:
                check_fraction("level", options.level)
            report = (_COMMANDS | _TABLE_COMMANDS)[options.command].run(options)
            deliver(report, options)
    except BrokenPipeError:
        return _PIPE_CLOSED
    except MemoryError:
        say("error", "There is not enough memory. Use fewer rows, terms or times.")
        return _FAILED
    except (BicensError, OSError) as error:
        say("error", error)
        return _FAILED
    except KeyboardInterrupt:
        say("error", "Interrupted.")
        return _INTERRUPTED
    if isinstance(report, GroupReports) and report.failures:
        for key, failure in report.failures.items():
            say("error", f"{group_name(report.keys.columns, key)}: {failure}")
        return _GROUP_FAILED
    return 0 if report.converged else _NOT_CONVERGED


class _CommandParser(argparse.ArgumentParser):
    def _print_message(self, message: str, file: Any = None) -> None:
        """argparse's own hides a failure to write the help, and stops at a character like ±."""
        if file is sys.stdout:
            show(message)
        else:
            super()._print_message(message, file)


def _parser() -> argparse.ArgumentParser:
    parser = _CommandParser(prog="bicens", description=bicens.__doc__)
    parser.add_argument("--version", action="version", version=f"bicens {bicens.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in (_COMMANDS | _TABLE_COMMANDS).items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_options(command)
        if name in _COMMANDS:
            add_group_option(command)
            add_output_options(command)
    return parser
