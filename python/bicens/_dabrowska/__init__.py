"""This package holds Dabrowska's estimator of the joint survival of right-censored pairs."""
