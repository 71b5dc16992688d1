"""Baselines that are any increasing step function, fitted by the full likelihood."""
