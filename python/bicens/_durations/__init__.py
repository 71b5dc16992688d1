"""This package holds what follows any regression on durations, from predictions to plots."""
