"""Covariates: from a formula to its matrices."""
