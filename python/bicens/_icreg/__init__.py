"""This package holds `icreg`, the regression on one censored time."""
