"""Pictures of a nonparametric fit."""
