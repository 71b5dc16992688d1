"""This package fits regressions to a pair of censored times, joined by a copula.

The joint survival is C(S₁, S₂), for a copula C in the sense of Sklar (1959). `families.py` names
the families and their sources.
"""
