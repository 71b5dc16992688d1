"""Turn a row per visit into a row per subject, with the limits of the event's time."""

import argparse

from bicens._cli import options as shared
from bicens._cli.columns import rows_with_code
from bicens._cli.output import TableReport, add_table_options
from bicens._cli.time_options import add_reversals_option
from bicens._frames.tables import Column, as_expression, find_column
from bicens._times.visits import intervals


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `bicens intervals` to its parser."""
    shared.add_file_options(parser, "file")
    for flag, text in {
        "--id": "the columns that identify the subject",
        "--occurred": "whether each event had happened; RESULT=CODE names the code that says so",
    }.items():
        parser.add_argument(
            flag,
            required=True,
            action="extend",
            type=shared.column_list,
            metavar="COLUMN,...",
            help=text,
        )
    parser.add_argument(
        "--time", dest="visit", required=True, metavar="COLUMN", help="when the visit took place"
    )
    add_reversals_option(parser)
    add_table_options(parser, "print no table, and write it as", "CSV")


def run(options: argparse.Namespace) -> TableReport:
    """Read the visits, and report a table with each subject's interval for each event."""
    visits = shared.load(options.file, options)
    occurred: list[Column] = []
    for argument in options.occurred:
        name, is_coded, code = (part.strip() for part in argument.partition("="))
        if is_coded:
            name = find_column(name, visits.columns)
            visits = visits.with_columns(rows_with_code(visits, name, code, "--occurred"))
            # As an expression, a column whose code was given is not judged by its name.
            occurred.append(as_expression(name, visits.columns).alias(name))
        else:
            occurred.append(name)
    table = intervals(
        visits,
        id=options.id,
        time=options.visit,
        occurred=occurred,
        reversals=options.reversals or "error",
    )
    return TableReport("intervals", table, options.out)
