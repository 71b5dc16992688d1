"""What model-free curves share: grids, bounds, intervals, marginals and plots."""
