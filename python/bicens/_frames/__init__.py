"""This package turns any table into typed columns, and rows that remember where they came from."""
