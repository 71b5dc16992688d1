"""Smooth baselines: monotone splines in log time, and the choice of their knots."""
