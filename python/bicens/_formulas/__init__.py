"""This package turns a formula such as "x + C(g)" into a matrix of covariates.

`parsing` and `algebra` expand the formula into terms, each a product of factors. A factor is a
column or a piece of code, which `row_wise` checks and `factors` computes. `building` learns the
levels and transforms from the fitted rows, and the resulting `Coding` gives the same columns for
any other rows.
"""
