"""This package holds what gmm and tobit share: samples that are censored or truncated at limits.

`regions` sorts the rows into kinds by their limits, and `source` reads the samples as pieces of one
kind each. `terms`, `matrices` and `regression` turn a formula into the matrices of a piece.
"""
