"""This package writes and reads the files of `save` and `load`, which are safe to open.

`archive` handles the zip and its limits. `writing` turns a fit into a list of entries, and
`reading` builds it again from them. Nothing that an entry can build is callable, and what
could lead to code or to a crash is checked first: a polars expression by `expression_trees`, and
a formula's term or the arrays that go to the Rust core by `checks`.
"""
