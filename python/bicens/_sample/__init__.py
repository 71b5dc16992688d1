"""This package is the one way from a table to validated arrays and their sampling design.

An estimator says what it needs in a `Request`. A `Reader` takes the usable rows and counts those
that it leaves out, and a `Design` records the rows' weights, clusters, strata and replicates.
"""
