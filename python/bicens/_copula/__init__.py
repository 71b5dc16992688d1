"""Regression on a pair of censored times, joined by a copula."""
