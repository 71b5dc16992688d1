"""This package fits the generalised Marshall–Olkin proportional hazards model of An (1996).

Marshall and Olkin (1967) let three independent shocks end the first of two durations, the second,
or both at once. An gives each shock its own baseline hazard and covariates.
"""
