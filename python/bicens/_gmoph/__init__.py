"""The Marshall–Olkin proportional hazards model of An (1996)."""
