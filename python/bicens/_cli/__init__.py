"""This package is the `bicens` command.

Each subcommand has a module, whose docstring is its help. The module's `add_options` declares the
options, its `run` reads the data and fits, and its `report` gathers the tables of one fit.
`main` chooses the subcommand, and `output` prints and writes what it reports.
"""
