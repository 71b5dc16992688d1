"""This package holds what model-free fits share: grids, bounds, intervals, marginals and plots."""
