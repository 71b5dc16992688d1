"""This package fits Cox's (1972) regression to times that are exact or right-censored.

It maximises the partial likelihood, with tied events as in Efron (1977) or Breslow (1974).
"""
