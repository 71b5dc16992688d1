"""Censored times and their scales."""
