"""This package fits censored normal regression, the usual estimate from a master sample alone."""
