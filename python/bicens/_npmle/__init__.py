"""This package holds the nonparametric MLE of a joint distribution, and its tests of groups."""
