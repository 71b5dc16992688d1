"""This package fits smooth baselines, which are monotone splines in log time, and chooses knots."""
