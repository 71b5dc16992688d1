"""This package fits baselines that are any increasing step function, by the full likelihood."""
