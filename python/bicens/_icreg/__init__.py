"""Regression on one censored time."""
