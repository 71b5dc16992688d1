"""This package holds what follows any likelihood: parameters, errors, ratio tests and findings."""
