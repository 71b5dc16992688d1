"""This package estimates a model from a censored or truncated sample and a clean one.

The method is the GMM of Devereux and Tripathi (2005), and numbers such as (4.7) are those of their
equations. `estimate` has the public function, and `fitting` the steps of a fit. `stack` assembles
the moments from a model and from `reweighting`, and `solve` minimises their distance from zero.
"""
