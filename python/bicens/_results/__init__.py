"""Fits, summaries, tables, groups and storage."""
