"""The conversion of any table to typed columns, and rows that remember where they came from."""
