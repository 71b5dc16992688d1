"""Dabrowska's estimator for right-censored pairs."""
