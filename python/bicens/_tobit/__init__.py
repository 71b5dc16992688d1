"""This package fits tobit: a regression with normal errors and a censored or truncated outcome."""
