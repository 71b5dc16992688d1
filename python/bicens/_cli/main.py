"""Parse the command line, run one command, and turn its errors and warnings into messages."""

import argparse
import warnings
from collections.abc import Sequence

import bicens
from bicens._cli import (
    compare_groups,
    copula,
    dabrowska,
    gmm,
    gmoph,
    icreg,
    incidence,
    intervals,
    npmle,
    predict,
    tobit,
)
from bicens._cli.groups import add_group_option
from bicens._cli.output import GroupReports, add_output_options, check_output, deliver, group_name
from bicens._cli.parser import CommandParser
from bicens._cli.repeats import warn_of_repeats
from bicens._cli.terminal import print_message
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
# These make a table and no fit, so they have nothing to plot, to save, or to fit by group.
_TABLE_COMMANDS = {"compare_groups": compare_groups, "predict": predict, "intervals": intervals}

# Scripts abbreviate flags, and a new flag must not make an abbreviation ambiguous. So these give
# way to the others: --ri is --right-censored, and only --ris is --risk-table.
_YIELDING_FLAGS = (
    "--quantiles",
    "--restricted-mean",
    "--risk-table",
    "--save",
    "--no-rows",
    "--contrast",
    "--scan-id",
)
_YIELDING_FLAGS_OF_COMMAND = {"gmoph": ("--level",), "gmm": ("--constraints",)}

# These are the exit statuses. argparse itself exits with 2 on wrong usage.
_FAILED = 1
_NOT_CONVERGED = 3
_GROUP_FAILED = 4
# A shell gives these two for a program that SIGINT or SIGPIPE has ended.
_INTERRUPTED = 130
_PIPE_CLOSED = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, by default the program's own, and return the exit status."""
    try:
        options = _build_parser().parse_args(arguments)
        with warnings.catch_warnings(), command_line():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: print_message("warning", message)
            warn_of_repeats(options)
            check_output(options)
            if options.command in _COMMANDS:
                check_fraction("level", options.level)
            command = (_COMMANDS | _TABLE_COMMANDS)[options.command]
            report = command.run(options)
            deliver(report, options)
    except BrokenPipeError:
        return _PIPE_CLOSED
    except MemoryError:
        print_message("error", "There is not enough memory. Use fewer rows, terms or times.")
        return _FAILED
    except (BicensError, OSError) as error:
        print_message("error", error)
        return _FAILED
    except KeyboardInterrupt:
        print_message("error", "Interrupted.")
        return _INTERRUPTED
    if isinstance(report, GroupReports) and report.failures:
        for key, failure in report.failures.items():
            print_message("error", f"{group_name(report.keys.columns, key)}: {failure}")
        return _GROUP_FAILED
    return 0 if report.converged else _NOT_CONVERGED


def _build_parser() -> argparse.ArgumentParser:
    """Build the parser of `bicens`, with a subcommand for each module of a command."""
    parser = CommandParser(prog="bicens", description=bicens.__doc__)
    parser.add_argument("--version", action="version", version=f"bicens {bicens.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in (_COMMANDS | _TABLE_COMMANDS).items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.yielding_flags = (*_YIELDING_FLAGS, *_YIELDING_FLAGS_OF_COMMAND.get(name, ()))
        module.add_options(command)
        if name in _COMMANDS:
            add_group_option(command)
            add_output_options(command)
    return parser
