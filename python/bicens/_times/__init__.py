"""This package describes censored times, reads their limits, and keeps their scales."""
