"""This package has what all results share: fits, summaries, tables, groups and storage."""
