"""Censored normal regression: the usual estimate from a master sample alone."""
